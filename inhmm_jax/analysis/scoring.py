"""Scores of one forecast against what happened, on the scale of y or of log(1 + y)."""

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy.stats
import scoringrules
from jaxtyping import Float

from inhmm_jax.analysis.mixture import Mixture

Scale = Literal["linear", "log1p"]
Ahead = Float[np.ndarray, " horizon"]

_INTERVALS = {"in_50": (0.25, 0.75), "in_95": (0.025, 0.975)}
_LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


class Scorer(NamedTuple):
    """CRPS is on `scale`. The log score is minus the log density, or probability, of y as given."""

    scale: Scale
    is_discrete: bool
    rng: np.random.Generator

    def to_scale(self, y: Any) -> Any:
        return np.log1p(y) if self.scale == "log1p" else y

    def of_mixture(
        self, mixture: Mixture, paths: Float[np.ndarray, "draws horizon"], y: Ahead
    ) -> pd.DataFrame:
        if self.scale == "log1p" and (paths <= -1).any():
            raise ValueError(
                "The model forecasts values of -1 or less, so scale='log1p' "
                "cannot score it. Use 'linear'."
            )
        points = np.nan_to_num(y)[:, None]
        crps = scoringrules.crps_ensemble(self.to_scale(y), self.to_scale(paths.T), backend="numpy")
        below = mixture.cdf(points - self.is_discrete)[:, 0]
        with np.errstate(divide="ignore"):
            log_density = np.log(mixture.density(points)[:, 0])
        return self._table(
            y, crps, log_density, below, mixture.cdf(points)[:, 0], mixture.quantile(_LEVELS)
        )

    def of_normal(self, mean: Ahead, spread: Ahead, y: Ahead) -> pd.DataFrame:
        """A forecast that is normal on `scale`; for counts, it is then rounded and held at 0 or
        more."""
        normal, seen = scipy.stats.norm(mean, spread), self.to_scale(y)
        quantiles = normal.ppf(_LEVELS[:, None]).T
        quantiles = np.expm1(quantiles) if self.scale == "log1p" else quantiles
        crps = scoringrules.crps_normal(seen, mean, spread, backend="numpy")
        if not self.is_discrete:
            log_density = normal.logpdf(seen) - (seen if self.scale == "log1p" else 0)
            return self._table(y, crps, log_density, normal.cdf(seen), normal.cdf(seen), quantiles)
        low, high = np.where(y > 0, self.to_scale(y - 0.5), -np.inf), self.to_scale(y + 0.5)
        mass = np.where(
            low > mean, normal.sf(low) - normal.sf(high), normal.cdf(high) - normal.cdf(low)
        )
        with np.errstate(divide="ignore"):
            return self._table(
                y, crps, np.log(mass), normal.cdf(low), normal.cdf(high), quantiles.round().clip(0)
            )

    def _table(
        self,
        y: Ahead,
        crps: Any,
        log_density: Ahead,
        below: Ahead,
        up_to: Ahead,
        quantiles: Float[np.ndarray, "horizon 5"],
    ) -> pd.DataFrame:
        at = dict(zip(_LEVELS, quantiles.T, strict=True))
        table = pd.DataFrame(
            {
                "crps": crps,
                "log_score": -log_density,
                "pit": below + self.rng.random(len(y)) * (up_to - below),
            }
        )
        for name, (low, high) in _INTERVALS.items():
            table[name] = ((at[low] <= y) & (y <= at[high])) * 1.0
        table.loc[np.isnan(y)] = np.nan
        return table.assign(horizon=np.arange(1, len(y) + 1), observed=y, median=at[0.5])


def seasonal_naive(
    past: Float[np.ndarray, " time"], horizon: int, period: int
) -> tuple[Ahead, Ahead]:
    """The last value of the same season, give or take the past changes from one
    cycle to the next."""
    change = np.sqrt(np.nanmean((past[period:] - past[:-period]) ** 2))
    means, cycles = [], []
    for target in range(len(past), len(past) + horizon):
        season = np.arange(target % period, len(past), period)
        known = season[~np.isnan(past[season])]
        means.append(past[known[-1]] if len(known) else np.nan)
        cycles.append((target - known[-1]) / period if len(known) else np.nan)
    return np.array(means), change * np.sqrt(cycles)


def climatology(past: Float[np.ndarray, " time"], horizon: int, period: int) -> tuple[Ahead, Ahead]:
    """The mean and standard deviation of all past values of the same season."""
    seasons = pd.Series(past).groupby(np.arange(len(past)) % period).agg(["mean", "std"])
    targets = seasons.iloc[(len(past) + np.arange(horizon)) % period]
    return targets["mean"].to_numpy(), targets["std"].to_numpy()
