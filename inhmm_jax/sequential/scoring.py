"""Scores of one forecast against what happened, on the scale of y or of log(1 + y)."""

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats
import scoringrules
from jaxtyping import Float

from inhmm_jax.analysis.mixture import AngleMixture, Mixture, wrap
from inhmm_jax.data.user_types import RowsLike

Scale = Literal["linear", "log1p"]
RowsAhead = Float[np.ndarray, " horizon"]

_INTERVALS = {"in_50": (0.25, 0.75), "in_95": (0.025, 0.975)}
_LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
_EVEN = (np.arange(2000)[:, None] + 0.5) / 2000  # the quantiles that stand for a forecast


class Scorer(NamedTuple):
    """CRPS is on `scale`. The log score is minus the log density, or probability, of y as given."""

    scale: Scale
    is_discrete: bool
    rng: np.random.Generator
    is_circular: bool = False
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of the response's support

    def to_scale(self, y: RowsLike) -> Any:
        return np.log1p(y) if self.scale == "log1p" else y

    def of_mixture(
        self, mixture: Mixture, paths: Float[np.ndarray, "draws horizon"], y: RowsAhead
    ) -> pd.DataFrame:
        is_circular = isinstance(mixture, AngleMixture)
        if self.scale == "log1p" and is_circular:
            raise ValueError(
                "The model forecasts angles, so scale='log1p' cannot score it. Use 'linear'."
            )
        if self.scale == "log1p" and (paths <= -1).any():
            raise ValueError(
                "The model forecasts values of -1 or less, so scale='log1p' "
                "cannot score it. Use 'linear'."
            )
        points = np.nan_to_num(y)[:, None]
        score = _crps_of_angles if is_circular else scoringrules.crps_ensemble
        crps, below = score(self.to_scale(y), self.to_scale(paths.T)), mixture.below(points)[:, 0]
        with np.errstate(divide="ignore"):
            log_density = np.log(mixture.density(points)[:, 0])
        up_to, near = mixture.cdf(points)[:, 0], mixture.near(y[:, None])[:, 0]
        table = self._table(near, crps, log_density, below, up_to, mixture.quantile(_LEVELS))
        return table.assign(observed=y, median=wrap(table["median"])) if is_circular else table

    def of_normal(self, mean: RowsAhead, spread: RowsAhead, y: RowsAhead) -> pd.DataFrame:
        """A forecast that is normal on `scale`, and is then brought onto the response's support.

        Counts are rounded and held within their bounds, amounts are truncated to theirs, and angles
        are wrapped around the circle.
        """
        if self.is_circular:
            return self._of_wrapped_normal(mean, spread, y)
        normal, seen = scipy.stats.norm(mean, spread), self.to_scale(y)
        with np.errstate(divide="ignore"):
            ends = self.to_scale(np.maximum(self.bounds, -1 if self.scale == "log1p" else -np.inf))
        is_cut = np.isfinite(ends).any() and not self.is_discrete
        if is_cut:
            normal = scipy.stats.truncnorm(*((end - mean) / spread for end in ends), mean, spread)

        def quantiles_at(levels: np.ndarray) -> np.ndarray:
            values = normal.ppf(levels).T
            values = np.expm1(values) if self.scale == "log1p" else values
            return values.round().clip(*self.bounds) if self.is_discrete else values

        quantiles, crps = (
            quantiles_at(_LEVELS[:, None]),
            scoringrules.crps_normal(seen, mean, spread),
        )
        if is_cut or self.is_discrete:
            crps = scoringrules.crps_ensemble(seen, self.to_scale(quantiles_at(_EVEN)))
        if not self.is_discrete:
            log_density = normal.logpdf(seen) - (seen if self.scale == "log1p" else 0)
            return self._table(y, crps, log_density, normal.cdf(seen), normal.cdf(seen), quantiles)
        low = np.where(y > self.bounds[0], self.to_scale(y - 0.5), -np.inf)
        high = np.where(y < self.bounds[1], self.to_scale(y + 0.5), np.inf)
        mass = np.where(
            low > mean, normal.sf(low) - normal.sf(high), normal.cdf(high) - normal.cdf(low)
        )
        with np.errstate(divide="ignore"):
            return self._table(y, crps, np.log(mass), normal.cdf(low), normal.cdf(high), quantiles)

    def _of_wrapped_normal(self, mean: RowsAhead, spread: RowsAhead, y: RowsAhead) -> pd.DataFrame:
        # At a spread of 10 it is uniform to the last digit, and these turns hold all of its mass.
        normal = scipy.stats.norm(0, np.minimum(spread, 10))
        turns, error = 2 * np.pi * np.arange(-14, 15)[:, None], wrap(y - mean)

        def cdf(angle: np.ndarray) -> np.ndarray:
            return (normal.cdf(angle + turns) - normal.cdf(turns - np.pi)).sum(0)

        angles = wrap(normal.ppf(_EVEN)).T
        quantiles = np.quantile(angles, _LEVELS, axis=1).T
        log_density = scipy.special.logsumexp(normal.logpdf(error + turns), 0)
        crps = _crps_of_angles(error, angles)
        table = self._table(error, crps, log_density, cdf(error), cdf(error), quantiles)
        return table.assign(observed=y, median=wrap(mean))

    def _table(
        self,
        y: RowsAhead,
        crps: np.ndarray,
        log_density: RowsAhead,
        below: RowsAhead,
        up_to: RowsAhead,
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


def _crps_of_angles(y: RowsAhead, angles: Float[np.ndarray, "horizon draws"]) -> RowsAhead:
    """The CRPS, with distances measured around the circle."""
    spread = [np.mean([np.abs(wrap(row - one)).mean() for one in row]) for row in angles]
    return np.abs(wrap(angles - y[:, None])).mean(1) - np.array(spread) / 2


def seasonal_naive(
    past: Float[np.ndarray, " time"], horizon: int, period: int, is_circular: bool = False
) -> tuple[RowsAhead, RowsAhead]:
    """The last value of the same season, give or take the past changes from one
    cycle to the next."""
    changes = past[period:] - past[:-period]
    change = _on_circle(changes, 0) if is_circular else np.sqrt(np.nanmean(changes**2))
    means, cycles = [], []
    for target in range(len(past), len(past) + horizon):
        season = np.arange(target % period, len(past), period)
        known = season[~np.isnan(past[season])]
        means.append(past[known[-1]] if len(known) else np.nan)
        cycles.append((target - known[-1]) / period if len(known) else np.nan)
    return np.array(means), change * np.sqrt(cycles)


def climatology(
    past: Float[np.ndarray, " time"], horizon: int, period: int, is_circular: bool = False
) -> tuple[RowsAhead, RowsAhead]:
    """The mean and standard deviation of all past values of the same season."""
    groups = pd.Series(past).groupby(np.arange(len(past)) % period)
    mean, spread = groups.mean(), groups.std()
    if is_circular:
        mean = groups.agg(lambda season: np.arctan2(np.sin(season).mean(), np.cos(season).mean()))
        spread = groups.agg(lambda season: _on_circle(season, mean[season.index[0] % period]))
    targets = (len(past) + np.arange(horizon)) % period
    return mean.to_numpy()[targets], spread.to_numpy()[targets]


def _on_circle(angles: np.ndarray | pd.Series, centre: float) -> float:
    """The spread of the wrapped normal at `centre` whose mean cosine is that of `angles`."""
    cosine = pd.Series(np.cos(angles - centre)).mean()
    return np.inf if cosine <= 0 else np.sqrt(-2 * np.log(cosine))
