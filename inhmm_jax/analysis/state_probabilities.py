"""State probabilities and densities of rows, as their user reads them."""

import dataclasses
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from inhmm_jax.analysis.notebook import titled_table
from inhmm_jax.data.known_states import NEW, state_names
from inhmm_jax.data.observations import Observations
from inhmm_jax.program.reading import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Decoding:
    """What a fit makes of some rows. `inhmm.decode` and `Monitor.observe` make one.

    States are numbered as in `states(idata).table`. The last, "new", stands for all those that a
    posterior draw has not visited. Rows are in order of sequence, and of time within each.

    Attributes:
        filtered: the probability of each state, given the row and those before it.
        smoothed: the same, given the later rows too.
        viterbi: the most probable path as a whole. Its values are the names of those columns.
        log_density: the log of each row's predictive density given the rows before it, on the
            scale of y as given. Higher is better. It is NaN where y is missing.
        y: the responses.
        sequences: the id of each row's sequence.
    """

    filtered: pd.DataFrame
    smoothed: pd.DataFrame
    viterbi: pd.Series
    log_density: pd.Series
    y: pd.DataFrame
    sequences: pd.Series

    def plot(self, kind: Literal["smoothed", "filtered"] = "smoothed") -> "Figure":
        """Draw the probabilities beneath the series, in a panel for each sequence."""
        # Matplotlib is slow to import.
        from inhmm_jax.graphics.probability_bands import draw_probabilities

        if kind not in ("smoothed", "filtered"):
            raise ValueError(f"kind must be 'smoothed' or 'filtered', but it is {kind!r}.")
        return draw_probabilities(getattr(self, kind), self.y, self.sequences)

    def __repr__(self) -> str:
        return f"<{self._title}>"

    def _repr_html_(self) -> str:
        columns = {
            "share of rows": self.smoothed.mean(),
            "rows on the Viterbi path": [(self.viterbi == state).sum() for state in self.smoothed],
            "probability at the last row": self.filtered.iloc[-1],
        }
        return titled_table(self._title, pd.DataFrame(columns).round(3))

    @property
    def _title(self) -> str:
        rows, count = len(self.y), self.sequences.nunique()
        where = f" in {count} sequences" if count > 1 else ""
        density = f"mean log density {self.log_density.mean():.3f}"
        return f"Decoding of {rows} row{'s' * (rows > 1)}{where}: {density}"


def column_names(data: Observations, num_states: int) -> pd.Index:
    return pd.Index([*state_names(data.state_labels, num_states), NEW], name="state")


def decoding_of(
    problem: Problem,
    rows: Int[np.ndarray, " rows"],
    filtered: Float[np.ndarray, "rows states"],
    smoothed: Float[np.ndarray, "rows states"],
    path: Int[np.ndarray, " rows"],
    log_density: Float[np.ndarray, " rows"],
) -> Decoding:
    data, is_scored = problem.data, problem.is_scored[rows].any(1)
    index, names, y = (
        data.index[rows],
        column_names(data, filtered.shape[1] - 1),
        data.y_columns[rows],
    )
    ids = pd.Series(data.sequence_ids).to_numpy()
    return Decoding(
        pd.DataFrame(filtered, index, names),
        pd.DataFrame(smoothed, index, names),
        pd.Series(names[path], index).infer_objects().rename("state"),
        pd.Series(np.where(is_scored, log_density, np.nan), index, name="log_density"),
        pd.DataFrame(y, index, list(data.y_names)),
        pd.Series(ids[data.sequence[rows]], index, name="sequence"),
    )
