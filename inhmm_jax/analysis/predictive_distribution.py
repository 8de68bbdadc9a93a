"""A forecast, as its user reads it."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from inhmm_jax.analysis.epidemic_years import epidemic_years
from inhmm_jax.analysis.mixture import AngleMixture, Mixture, wrap
from inhmm_jax.analysis.notebook import titled_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)


class Forecast:
    """The predictive distribution of each step ahead, on the scale of y as given.

    `inhmm.forecast` makes one. If y had several columns, every array gains a last axis of
    responses, and `forecast[name]` or `forecast[position]` is the forecast of one of them.

    For angles, `mean` is the mean direction. Quantiles and the CDF run from that less π to that
    plus π, so an interval is one arc, and its ends may lie beyond ±π.

    Attributes:
        paths: (draws, horizon), one jointly drawn future for each posterior draw.
        index: the time of each step ahead.
        history: the responses that the model was fitted to.
    """

    def __init__(
        self,
        mixtures: Mapping[str, Mixture],
        paths: Float[np.ndarray, "draws horizon *responses"],
        index: pd.Index,
        history: pd.DataFrame,
    ) -> None:
        self._mixtures, self.paths, self.index, self.history = dict(mixtures), paths, index, history

    @property
    def horizon(self) -> int:
        return len(self.index)

    def mean(self) -> Float[np.ndarray, "horizon *responses"]:
        """The mean of each step ahead."""
        return self._each(lambda mixture: mixture.mean())

    def quantile(self, q: ArrayLike) -> Float[np.ndarray, "horizon q *responses"]:
        """Quantiles at the levels `q`, strictly between 0 and 1; whole numbers for counts."""
        levels = _vector("q", q)
        if ((levels <= 0) | (levels >= 1)).any():
            raise ValueError(f"q must be strictly between 0 and 1, such as 0.95, but it is {q!r}.")
        return self._each(lambda mixture: mixture.quantile(levels))

    def density(self, grid: ArrayLike) -> Float[np.ndarray, "horizon grid *responses"]:
        """The density at each point of `grid`; for counts, the probability."""
        return self._each(lambda mixture: mixture.density(_vector("grid", grid)))

    def cdf(self, grid: ArrayLike) -> Float[np.ndarray, "horizon grid *responses"]:
        """P(y ≤ v) at each step, for each v of `grid`."""
        return self._each(lambda mixture: mixture.cdf(_vector("grid", grid)))

    def exceedance(self, level: ArrayLike) -> Float[np.ndarray, "horizon *responses"]:
        """P(y > level) at each step. `level` is a number, or one for each step."""
        levels = _vector("level", level)
        if len(levels) not in (1, self.horizon):
            raise ValueError(
                f"level must be one number, or one for each of the {self.horizon} steps."
            )
        return self._each(lambda mixture: 1 - mixture.cdf(levels[:, None])[:, 0])

    def epidemic_years(self, *, q: float = 0.75, period: int | None = None) -> pd.DataFrame:
        """For each year that the forecast completes, the `probability` that its total passes the
        `threshold`, which is the quantile `q` of the totals of the past years that have no gap.

        The table also has the total `so_far`, and the `median` of the year's total. Years are
        calendar years; or with `period`, runs of that many steps from the first row.
        """
        if self.paths.ndim == 3:
            raise ValueError("Choose one response first, as in forecast[name].epidemic_years().")
        return epidemic_years(self.history.iloc[:, 0], self.paths, self.index, q, period)

    def to_dataframe(self, q: Sequence[float] = LEVELS) -> pd.DataFrame:
        """The mean and quantiles `q`: a row for each step, and for each response if several."""
        if self.paths.ndim == 3:
            return pd.concat(
                {name: self[name].to_dataframe(q) for name in self._mixtures}, names=["response"]
            )
        table = pd.DataFrame(self.quantile(q), self.index, [f"{100 * level:g}%" for level in q])
        table.insert(0, "mean", self.mean())
        return table

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        observed: ArrayLike | None = None,
        history: int | None = None,
        response: str | int = 0,
    ) -> "Axes":
        """Draw a fan chart. `plots.forecast` describes the arguments."""
        from inhmm_jax.graphics import fan_chart  # Matplotlib is slow to import

        one, shown = self[response], max(48, 4 * self.horizon) if history is None else history
        past, quantiles = one.history.iloc[:, 0].tail(shown), one.quantile(fan_chart.LEVELS).T
        if isinstance(one._mixture, AngleMixture):
            # Add whole turns, so that the fan is unbroken and each angle is drawn nearest to it.
            centre = np.unwrap(one.mean())
            quantiles = quantiles + centre - one.mean()
            past = centre[0] + wrap(past - centre[0])
            observed = None if observed is None else centre + wrap(np.asarray(observed) - centre)
        return fan_chart.fan(ax, past, self.index, quantiles, observed)

    def __getitem__(self, response: str | int) -> "Forecast":
        names = list(self._mixtures)
        name = response if isinstance(response, str) else names[response]
        if name not in names:
            raise KeyError(f"There is no response {name!r}. The responses are {names}.")
        paths = self.paths if self.paths.ndim == 2 else self.paths[..., names.index(name)]
        return Forecast({name: self._mixtures[name]}, paths, self.index, self.history[[name]])

    def __repr__(self) -> str:
        names = ", ".join(self._mixtures)
        return f"<Forecast of {names}: {self.horizon} steps, {len(self.paths)} draws>"

    def _repr_html_(self) -> str:
        return titled_table(repr(self)[1:-1], self.to_dataframe())

    @property
    def _mixture(self) -> Mixture:
        (only,) = self._mixtures.values()
        return only

    def _each(self, summary: Callable[[Mixture], np.ndarray]) -> np.ndarray:
        results = np.stack([summary(mixture) for mixture in self._mixtures.values()], axis=-1)
        return results if self.paths.ndim == 3 else results[..., 0]


def _vector(name: str, values: ArrayLike) -> Float[np.ndarray, " values"]:
    vector = np.atleast_1d(np.asarray(values, float))
    if vector.ndim != 1 or np.isnan(vector).any():
        raise ValueError(f"{name} must be a number or a flat list of numbers, with no NaN.")
    return vector
