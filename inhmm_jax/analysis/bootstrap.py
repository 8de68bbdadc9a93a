"""Drawing predictors that are not known ahead, by a seasonal block bootstrap.

Each column is a seasonal mean, plus a seasonal spread times an anomaly. The anomalies follow an
autoregression, whose residuals a path takes from one stretch of the past at the same season. All
columns use that stretch, which keeps their links. Factors, and the exact zeros of a column such as
rain, are copied from it, so it is chosen among those that begin as the path stands.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inhmm_jax.hmm.scaling import without_wild_values

USUAL_PERIODS = (4, 7, 12, 24, 52, 52.18, 365.25)
_MAX_HARMONICS, _MAX_SEASONS = 6, 24
_FEWEST_STRETCHES = 40  # the same season is widened to hold so many
_MAX_LEVELS = 12
_SIGNIFICANT = 0.01

Table = Float[np.ndarray, "rows columns"]


class History(NamedTuple):
    """Rows of one or more sequences."""

    values: Table
    step: Int[np.ndarray, " rows"]  # on the calendar
    position: Int[np.ndarray, " rows"]  # within the sequence


def draw_ahead(
    past: "Past",
    ahead: Float[np.ndarray, "paths horizon columns"],
    first_step: int,
    rng: np.random.Generator,
    *,
    last_row: int | None = -1,
) -> Float[np.ndarray, "paths horizon columns"]:
    """`ahead`, with a draw for each NaN. It follows `last_row` of the past, or else no row."""
    drawn, continues = ahead.copy(), last_row is not None
    count, horizon = ahead.shape[:2]
    source = np.full(count, -1)
    before = np.full(count, (last_row or 0) % len(past.step))
    recent, kind = past.anomalies_up_to(before), past.kinds[before]
    for row in range(horizon):
        step, given = first_step + row, ahead[:, row]
        if not continues and row == 0:
            kind = np.full_like(kind, np.nan)
        source = past.go_on(source, kind, past.kinds_of(given), step, rng.random((count,)))
        if not continues and row == 0:
            recent = past.anomalies_up_to(np.maximum(source - 1, 0))
        now = np.where(np.isnan(given) & past.is_discrete, past.values[source], given)
        is_known = ~np.isnan(now).any(0)
        coefficients, residuals = past.regression(tuple(np.ravel(is_known)))
        regressors = _regressors(recent, np.nan_to_num(past.season.anomaly(now, step)))
        values = past.season.value(regressors @ coefficients + residuals[source], step)
        values = past.within_bounds(values, source, horizon)
        drawn[:, row] = now = np.where(np.isnan(now), values, now)
        recent = np.stack([past.season.anomaly(now, step), recent[:, 0]], 1)
        kind = past.kinds_of(now)
    return drawn


class _Season:
    """Each column's mean and spread through the cycle."""

    def __init__(self, history: History, periods: Sequence[float]) -> None:
        from scipy import stats  # slow to import

        values, step = history.values, history.step
        gains = {p: _gain_of_harmonics(history, p) for p in periods if 2 <= p <= len(step) / 2}
        self.period = max(gains, key=lambda period: gains[period].max(0).sum(), default=1)
        self.harmonics = gains[self.period].argmax(0) if gains else np.zeros(values.shape[1], int)
        waves = _waves(step, self.period)
        self.coefficients = np.zeros((waves.shape[1], values.shape[1]))
        for column in np.flatnonzero(self.harmonics):
            size = 2 * self.harmonics[column]
            # Without the trend beside them, the waves would take a sawtooth from it.
            design = np.column_stack([waves[:, :size], np.ones(len(step)), step - step.mean()])
            self.coefficients[:size, column] = np.linalg.lstsq(design, values[:, column])[0][:size]
        rest = values - waves @ self.coefficients
        self.mean, rest = rest.mean(0), rest - rest.mean(0)
        overall = np.maximum(rest.std(0), 1e-6 * values.std(0) + 1e-300)
        self.count = max(1, min(round(self.period), _MAX_SEASONS, len(step) // 8))
        self.spread, part = np.tile(overall, (self.count, 1)), self._part(step)
        parts = [np.abs(rest[part == number]) / overall for number in range(self.count)]
        if self.count > 1 and min(map(len, parts)) > 1:
            for column in np.flatnonzero(self.harmonics * rest.std(0) > 1e-6 * values.std(0)):
                sizes = [one[:, column] for one in parts]
                if np.ptp(np.concatenate(sizes)) and stats.kruskal(*sizes).pvalue < _SIGNIFICANT:
                    self.spread[:, column] *= np.sqrt([np.mean(one**2) + 1e-6 for one in sizes])

    def anomaly(self, values: Table, step: int | np.ndarray) -> Table:
        return (values - self._centre(step)) / self.spread[self._part(step)]

    def value(self, anomaly: Table, step: int) -> Table:
        return self._centre(step) + self.spread[self._part(step)] * anomaly

    def distance(self, steps: Int[np.ndarray, " rows"], step: int) -> Float[np.ndarray, " rows"]:
        """Around the cycle."""
        period = self.period if self.harmonics.any() else 1
        return np.abs((steps - step + period / 2) % period - period / 2)

    def _centre(self, step: int | np.ndarray) -> Table:
        return self.mean + _waves(np.atleast_1d(step), self.period) @ self.coefficients

    def _part(self, step: int | np.ndarray) -> np.ndarray:
        return ((np.asarray(step) + 0.5) % self.period / self.period * self.count).astype(int)


class Past:
    """The stretches to draw from. The season has the best of `periods`, or there is none."""

    def __init__(self, history: History, periods: Sequence[float]) -> None:
        self.values, self.step, self.position = history
        distinct = np.array([len(np.unique(column)) for column in self.values.T])
        self.is_whole = (self.values % 1 == 0).all(0)
        are_levels = self.is_whole & (distinct <= min(_MAX_LEVELS, len(self.step) / 5))
        self.is_discrete = (distinct <= 2) | are_levels
        self.values = np.where(self.is_discrete, self.values, without_wild_values(self.values))
        self.low, self.high = self.values.min(0), self.values.max(0)
        self.has_zeros = (self.low == 0) & ((self.values == 0).mean(0) > 0.1) & ~self.is_discrete
        self.kinds = self.kinds_of(self.values)
        self.season = _Season(history._replace(values=self.values), periods)
        self.anomalies = self.season.anomaly(self.values, self.step)
        # A sequence's first row has none before it to regress on, unless most rows are such.
        self.is_usable = self.position >= min(2, np.median(self.position) // 2)
        follows = np.flatnonzero(self.position > 0)
        pairs = zip(self.kinds[follows - 1].T, self.kinds[follows].T, strict=True)
        self.persists = np.array([_are_dependent(*pair) for pair in pairs])
        self.regression = functools.cache(self._regression)

    def kinds_of(self, values: Table) -> Table:
        """What a stretch must match: a level, or whether the value is 0. NaN matches anything."""
        kinds = np.where(self.is_discrete, values, self.has_zeros & (values == 0))
        return np.where(np.isnan(values), np.nan, kinds)

    def anomalies_up_to(self, row: np.ndarray) -> Float[np.ndarray, "rows 2 columns"]:
        return self.anomalies[np.column_stack([row, row - (self.position[row] > 0)])]

    def go_on(
        self, source: np.ndarray, before: Table, now: Table, step: int, uniform: np.ndarray
    ) -> Int[np.ndarray, " paths"]:
        """Each path's next row of the past: that of its stretch, or else the start of another."""
        before, following = np.where(self.persists, before, np.nan), (source + 1) % len(self.step)
        fits = (source >= 0) & (self.position[following] > 0) & self.is_usable[following]
        fits &= _match(self.kinds[source], before) & _match(self.kinds[following], now)
        wanted = np.column_stack([before, now])
        groups, group = np.unique(np.nan_to_num(wanted, nan=np.inf), axis=0, return_inverse=True)
        for number in np.unique(group[~fits]):
            paths = ~fits & (group == number)
            one = np.where(np.isinf(groups[number]), np.nan, groups[number])
            rows = self._starts(one[: now.shape[1]], one[now.shape[1] :], step)
            following[paths] = rows[(uniform[paths] * len(rows)).astype(int)]
        return following

    def within_bounds(self, values: Table, source: np.ndarray, horizon: int) -> Table:
        """A column keeps its sign, and a path goes no further than the past's own trend would."""
        reach = (self.high - self.low) * (1 + horizon / len(self.step))
        low = np.where(self.low >= 0, np.maximum(self.low / 2, self.low - reach), self.low - reach)
        own = self.values[source]
        values = np.where(self.has_zeros & ((own == 0) | (values <= 0)), own, values)
        values = values.clip(low, self.high + reach)
        return np.where(self.is_whole, np.maximum(values.round(), np.ceil(low)), values)

    def _starts(self, before: np.ndarray, now: np.ndarray, step: int) -> Int[np.ndarray, " rows"]:
        as_now = self.is_usable & _match(self.kinds, now)
        as_both = as_now & _match(np.roll(self.kinds, 1, 0), before)
        rows = next(np.flatnonzero(one) for one in (as_both, as_now, self.is_usable) if one.any())
        distance = self.season.distance(self.step[rows], step)
        # Levels that follow the season cannot be borrowed from its neighbours.
        is_tied = (self.season.harmonics * (self.is_discrete | self.has_zeros)).any()
        enough = np.sort(distance)[min(1 if is_tied else _FEWEST_STRETCHES, len(rows)) - 1]
        return rows[distance <= max(enough, 0.5, self.season.period / 50) + 1e-9]

    def _regression(self, is_known: tuple[bool, ...]) -> tuple[Table, Table]:
        """Of each column on two earlier rows and the known columns, or on fewer if BIC prefers.

        The residuals are from fits that leave their own row out, so they hold the fit's error too.
        """
        rows, width = np.flatnonzero(self.is_usable), len(is_known)
        design = _regressors(self.anomalies_up_to(np.maximum(rows - 1, 0)), self.anomalies[rows])
        coefficients, residuals = np.zeros((design.shape[1], width)), np.zeros(self.values.shape)
        known, has_lags = 1 + 2 * width + np.flatnonzero(is_known), self.position[rows].min() > 0
        for column in np.flatnonzero(~np.array(is_known)):
            own = [[1 + column], [1 + column, 1 + width + column]]
            lags = [*own, range(1, 1 + width), range(1, 1 + 2 * width)] if has_lags else []
            choices = [np.r_[0, some].astype(int) for some in [known[:0], *lags]]
            choices += [np.append(terms, known) for terms in choices]
            y = self.anomalies[rows, column]
            chosen = min(choices, key=lambda terms: _bic(design[:, terms], y))
            inverse = np.linalg.pinv(design[:, chosen], rcond=1e-9)
            coefficients[chosen, column] = inverse @ y
            leverage = (design[:, chosen] * inverse.T).sum(1) + (
                2 * self.season.harmonics[column] / len(rows)
            )
            errors = y - design @ coefficients[:, column]
            residuals[rows, column] = errors / (1 - leverage).clip(0.2)
        return coefficients, residuals


def _regressors(recent: Float[np.ndarray, "rows 2 columns"], now: Table) -> Table:
    return np.column_stack([np.ones(len(now)), recent[:, 0], recent[:, 1], now])


def _match(kinds: Table, wanted: np.ndarray) -> Bool[np.ndarray, " rows"]:
    return ((kinds == wanted) | np.isnan(wanted)).all(-1)


def _are_dependent(one: np.ndarray, other: np.ndarray) -> bool:
    from scipy.stats import contingency  # slow to import

    return len(one) > 0 and bool(
        contingency.chi2_contingency(contingency.crosstab(one, other).count).pvalue < _SIGNIFICANT
    )


def _waves(step: Int[np.ndarray, " rows"], period: float) -> Table:
    multiples = np.arange(1, min(int(period // 2), _MAX_HARMONICS) + 1)
    angle = 2 * np.pi * (step % period / period)[:, None] * multiples
    return np.stack([np.cos(angle), np.sin(angle).round(12)], 2).reshape(len(step), -1)


def _gain_of_harmonics(history: History, period: float) -> Float[np.ndarray, "harmonics+1 columns"]:
    """By BIC, of each number from 0. The row before is a regressor, or any drift would count."""
    values, step, position = history
    rows = np.flatnonzero(position >= min(1, position.max()))
    waves, gains = _waves(step[rows], period), []
    for column in (values - values.mean(0)).T:
        base = np.column_stack([np.ones(len(rows)), column[rows - 1] * (position[rows] > 0)])
        sizes = range(0, waves.shape[1] + 1, 2)
        bic = np.array([_bic(np.column_stack([base, waves[:, :n]]), column[rows]) for n in sizes])
        gains.append(bic[0] - bic)
    return np.transpose(gains)


def _bic(design: Table, y: Float[np.ndarray, " rows"]) -> float:
    if design.shape[1] > max(2, len(y) / 2):
        return np.inf
    errors = y - design @ np.linalg.lstsq(design, y)[0]
    variance = np.mean(errors**2) + 1e-12 * np.mean(y**2) + 1e-300
    return len(y) * np.log(variance) + design.shape[1] * np.log(max(len(y), 3))
