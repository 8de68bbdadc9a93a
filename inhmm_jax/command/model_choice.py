"""Choosing a ready-made model for a series."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy.stats

from inhmm_jax import models
from inhmm_jax.command.model_names import FAMILY_NAMES, MODELS, PAPER_MODELS
from inhmm_jax.program.primitives import Model

_CYCLES = 3  # of history, before seasons are worth learning
_LEVEL = 0.01  # of the test for a season, over all the series
_SMOOTH = 0.8  # the correlation of successive values
_MANY_ZEROS = 0.05
Responses: TypeAlias = pd.Series | pd.DataFrame


class Choice(NamedTuple):
    model: Model
    code: str  # that makes the model again, for a stored fit


def choose_models(
    name: str, series: Mapping[Hashable, Responses], period: float, *, pool: bool = False
) -> dict[Hashable, Choice]:
    """By group. They share a family, and those that are long enough to show a season share that."""
    if name not in MODELS:
        raise ValueError(f"There is no model {name!r}. The models are {', '.join(MODELS)}.")
    is_one = next(iter(series.values())).ndim == 1
    if not is_one and name in ("surveillance", *PAPER_MODELS):
        raise ValueError(f"The model {name!r} takes one response. Name one, or choose a family.")
    if pool:
        return dict.fromkeys(series, _call("surveillance", period=period, pooled=True))
    if name in PAPER_MODELS:
        code = f"inhmm.models.standardized(inhmm.models.{name}())"
        return dict.fromkeys(series, Choice(models.standardized(getattr(models, name)()), code))
    if name == "surveillance":
        if period < 2:
            raise ValueError("surveillance needs the steps in a year. Pass --period (period=).")
        return dict.fromkeys(series, _call("surveillance", period=period))
    family = name if name in FAMILY_NAMES else _family_of(pd.concat(series.values()))
    long = {key: y for key, y in series.items() if period >= 2 and len(y) >= _CYCLES * period}
    tested = _columns(long.values())
    plain = seasonal = _call("switching", family=family, lags=1)
    if long and is_one and name == "auto" and family == "negative_binomial":
        seasonal = _call("surveillance", period=period)
    elif any(_p_of_no_season(y, round(period)) < _LEVEL / len(tested) for y in tested):
        seasonal = _call("switching", family=family, lags=1, period=period)
    return {key: seasonal if key in long else plain for key in series}


def choose_for_states(
    name: str, series: Sequence[Responses], period: float | None, lags: int | None
) -> Choice:
    """Student's t needs no state for outliers, and a lag none for the levels of a smooth series."""
    family = name if name in FAMILY_NAMES else _family_of(pd.concat(series))
    if lags is None:
        is_smooth = [y.nunique() > 1 and y.autocorr() > _SMOOTH for y in _columns(series)]
        lags = int(2 * sum(is_smooth) > len(is_smooth))
    family = "student_t" if name == "auto" and family == "normal" else family
    seasons = {"period": period} if period and period >= 2 else {}
    return _call("switching", family=family, lags=lags, **seasons)


def _call(function: str, **arguments: Any) -> Choice:
    listing = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
    return Choice(getattr(models, function)(**arguments), f"inhmm.models.{function}({listing})")


def _columns(series: Iterable[Responses]) -> list[pd.Series]:
    return [column for y in series for _, column in pd.DataFrame(y).items()]


def _family_of(y: Responses) -> str:
    found = {_family_of_column(column.dropna()) for column in _columns([y])}
    if y.ndim == 1 or "normal" not in found:
        return "negative_binomial" if len(found) > 1 else found.pop()
    has_zeros = not (y < 0).any(axis=None) and (y == 0).mean(axis=None) > _MANY_ZEROS
    return "hurdle_gamma" if has_zeros else "multivariate_normal"


def _family_of_column(values: pd.Series) -> str:
    if values.isin([0, 1]).all():
        return "bernoulli"
    # Whole numbers that vary less than Poisson counts are measurements, such as temperatures.
    is_count = (values >= 0).all() and (values % 1 == 0).all()
    is_count &= values.mean() < 10 or values.diff().var() > values.mean()
    return "negative_binomial" if is_count else "normal"


def _p_of_no_season(y: pd.Series, period: int) -> float:
    changes = y.diff().groupby(np.arange(len(y)) % period)
    seasons = [part.dropna() for _, part in changes if part.count()]
    if len(seasons) < 2 or pd.concat(seasons).nunique() < 2:
        return 1.0
    return float(scipy.stats.kruskal(*seasons).pvalue)
