"""Each forecast path's own predictors and covariates, where those are not known for certain."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from inhmm_jax.analysis import bootstrap
from inhmm_jax.data import ordering
from inhmm_jax.data.forecast_steps import Future
from inhmm_jax.data.observations import Observations
from inhmm_jax.data.timeline import period_of
from inhmm_jax.data.user_series import in_type_of

_OWN_HISTORY = 30  # rows; a shorter sequence draws on all the others too


class PathInputs(NamedTuple):
    """Every array leads with paths and steps ahead."""

    x: np.ndarray | None
    covariates: dict[str, np.ndarray]

    def placed_in(self, data: Observations, rows: Callable[..., object]) -> Observations:
        """`data`, whose last rows are `rows` of each array."""

        def ending(whole: np.ndarray, paths: np.ndarray) -> np.ndarray:
            return np.concatenate([whole[: -paths.shape[1]].astype(paths.dtype), rows(paths)])

        x = None if data.x is None or self.x is None else ending(data.x, self.x)
        extra = {name: ending(old, self.covariates[name]) for name, old in data.covariates.items()}
        return dataclasses.replace(data, x=x, covariates=extra)


def inputs_by_path(
    whole: Observations,
    futures: Iterable[Future],
    count: int,
    seed: Sequence[int],
    period: float | None,
) -> list[PathInputs | None]:
    """None where all is known. With one seed, sequences of one date take the same stretches."""

    @functools.cache
    def past_of(number: int | None) -> bootstrap.Past:
        rows = slice(None) if number is None else whole.sequence == number
        history = (_as_table(whole)[rows], whole.calendar_steps[rows], whole.position[rows])
        periods = periods_of(whole.index[whole.sequence == 0], period)
        return bootstrap.Past(bootstrap.History(*history), periods)

    return [_inputs_of(whole, future, count, seed, past_of) for future in futures]


def _inputs_of(
    whole: Observations,
    future: Future,
    count: int,
    seed: Sequence[int],
    past_of: Callable[[int | None], bootstrap.Past],
) -> PathInputs | None:
    first, extended, rng = len(future.past), future.extended, np.random.default_rng([*seed, 2])
    given = _as_table(extended)[first:]
    if future.members is None and not np.isnan(given).any():
        return None
    ahead = np.tile(given, (count, 1, 1))
    if (members := future.members) is not None:
        ahead[..., : members.shape[2]] = members[np.resize(rng.permutation(len(members)), count)]
    if np.isnan(ahead).any():
        number = whole.sequence_ids.index(future.past.sequence_ids[-1]) if first else -1
        own, step = np.flatnonzero(whole.sequence == number), int(extended.calendar_steps[first])
        if len(own) >= _OWN_HISTORY:
            ahead = bootstrap.draw_ahead(past_of(number), ahead, step, rng)
        else:
            last_row = int(own[-1]) if first else None
            ahead = bootstrap.draw_ahead(past_of(None), ahead, step, rng, last_row=last_row)
    series = _series(whole)
    parts = np.split(ahead, np.cumsum([old[0].size for old in series.values()])[:-1], 2)
    drawn = {
        name: in_type_of(old, part.reshape(*part.shape[:2], *old.shape[1:]))
        for (name, old), part in zip(series.items(), parts, strict=True)
    }
    return PathInputs(drawn.pop("x", None), drawn)


def periods_of(index: pd.Index, period: float | None) -> tuple[float, ...]:
    """The cycles that predictors may follow: those of the dates, or else the usual ones."""
    times = ordering.times_of(index)
    by_dates = 1 if times is None else period_of(times)
    longer = {7: (365.25,), 5: (252, 260.9), 24: (168,)}.get(round(by_dates), ())
    found = (by_dates, *longer) if isinstance(times, ordering.DATED) else bootstrap.USUAL_PERIODS
    return found if period is None else (period, *found)


def _series(data: Observations) -> dict[str, np.ndarray]:
    return ({} if data.x is None else {"x": data.x}) | data.covariates


def _as_table(data: Observations) -> Float[np.ndarray, "time columns"]:
    columns = [values.reshape(len(data), -1) for values in _series(data).values()]
    return np.column_stack([np.zeros((len(data), 0)), *columns])
