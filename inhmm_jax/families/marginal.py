"""One response's distribution in many states and steps, by SciPy.

SciPy needs no compiling, works in float64, and is accurate for counts in the millions.
"""

import concurrent.futures
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from inhmm_jax.numerics.cores import num_cores

Values = Float[np.ndarray, "steps components"]
Indices = Int[np.ndarray, " queries"]
Points = Float[np.ndarray, " queries"]


class Column(NamedTuple):
    """One column of a site whose arrays lead with `shape`."""

    place: int
    shape: tuple[int, ...]

    def of(self, parameter: ArrayLike) -> Values:
        """The column's value of a parameter, which all columns may share."""
        flat = np.asarray(parameter, float).reshape(*self.shape, -1)
        return flat[..., self.place % flat.shape[-1]]


class Marginal:
    """A distribution of `scipy.stats`, and its parameters. A query is a step and a point."""

    def __init__(self, distribution: Any, *parameters: Values) -> None:
        self.distribution, self.parameters = distribution, parameters

    def mean(self) -> Values:
        return self.distribution.mean(*self.parameters)

    def cdf(self, step: Indices, point: Points) -> Float[np.ndarray, "queries components"]:
        def of_some(part: np.ndarray) -> np.ndarray:
            parameters = (values[step[part]] for values in self.parameters)
            return self.distribution.cdf(point[part, None], *parameters)

        # A quantile takes ten of these, and SciPy's special functions release the GIL.
        parts = np.array_split(np.arange(len(step)), min(num_cores(), max(len(step), 1)))
        with concurrent.futures.ThreadPoolExecutor(len(parts)) as pool:
            return np.concatenate(list(pool.map(of_some, parts)))

    def density(self, step: Indices, point: Points) -> Float[np.ndarray, "queries components"]:
        function = getattr(self.distribution, "pmf", None) or self.distribution.pdf
        return function(point[:, None], *(values[step] for values in self.parameters))
