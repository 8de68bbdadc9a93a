"""The forms in which users may give their data."""

from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# A value for each row, or several: a list, an array, or pandas' objects, whose index is read.
RowsLike: TypeAlias = ArrayLike | pd.Series | pd.DataFrame
# The same, once it is known to have a length.
SizedRows: TypeAlias = np.ndarray | Sequence[object] | pd.Series | pd.DataFrame
# An id for each row or for each sequence, one id, or the name of a level of the index.
Ids: TypeAlias = RowsLike | Sequence[Hashable] | Hashable | None
Lengths: TypeAlias = Sequence[int] | ArrayLike | None
