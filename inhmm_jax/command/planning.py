"""From the rows of a table to what a fit and its forecast take. Nothing here needs JAX."""

import numbers
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from inhmm_jax.command.tables import header
from inhmm_jax.command.tables.messages import MAX_ROWS, note, option, quote
from inhmm_jax.data import factors, features, filling, ordering
from inhmm_jax.data.timeline import continue_index, period_of

MAX_PREDICTORS = 50
MAX_HORIZON = 1000
MAX_GROUPS = 5000
MIN_RESPONSES = 10
_HORIZON = 3


class _TooShort(ValueError):
    pass


class Request(NamedTuple):
    horizon: int | None
    lag: int
    window: int
    period: float | None
    fill: filling.Fill | None = None
    looks_ahead: bool = True

    def check(self, num_predictors: int) -> None:
        horizon = 1 if self.horizon is None else self.horizon
        for name, value, least, most in (
            ("horizon", horizon, 1, MAX_HORIZON),
            ("lag", self.lag, 0, MAX_ROWS),
            ("window", self.window, 1, MAX_ROWS),
            ("number of predictors", num_predictors, 0, MAX_PREDICTORS),
        ):
            if not isinstance(value, numbers.Integral) or not least <= value <= most:
                raise ValueError(
                    f"The {name} must be a whole number from {least} to the limit of {most}, but "
                    f"it is {value!r}."
                )
        if not num_predictors and (self.lag or self.window > 1):
            raise ValueError("A lag or a window acts on predictors. Name one with --predictor.")
        if self.period is not None and not 1 <= self.period <= MAX_ROWS:
            raise ValueError(f"The period must be 1 or more steps, but it is {self.period!r}.")


class Plan(NamedTuple):
    """One series, ready to fit."""

    x: pd.Series | pd.DataFrame | None
    y: pd.Series | pd.DataFrame
    # The predictors, lagged but not yet summed, to the end of the horizon; NaN where not known.
    lagged: pd.DataFrame
    horizon: int
    notes: list[str]


def plan_groups(
    table: pd.DataFrame,
    response: str | Sequence[str],
    predictors: Sequence[str],
    group: str | None,
    request: Request,
) -> tuple[dict[Hashable, Plan], float]:
    """A plan for each group, or one under the key None; and the steps in a seasonal cycle."""
    request.check(len(predictors))
    names = [str(name) for name in table.columns]
    responses = list(response) if pd.api.types.is_list_like(response) else [response]
    if not (width := len(responses)):
        raise ValueError("There is no response. Name the column to model.")
    values = table.iloc[:, [header.position(name, names) for name in (*responses, *predictors)]]
    levels = [name for name, column in values.iloc[:, width:].items() if factors.is_factor(column)]
    amounts = values.drop(columns=levels)
    if not values.columns.is_unique or not amounts.select_dtypes(["number", "bool"]).equals(
        amounts
    ):
        raise ValueError(
            "The response and the predictors must be distinct columns of numbers. For a factor, "
            "make the column a pandas Categorical."
        )
    request.check(amounts.shape[1] - width)
    parts: dict[Hashable, pd.DataFrame] = {None: values}
    if group is not None:
        groups = table.iloc[:, header.position(group, names)]
        if groups.isna().any():
            raise ValueError(f"Column {quote(group)} has an empty cell. Give every row a group.")
        if (count := groups.nunique()) > MAX_GROUPS:
            raise ValueError(
                f"Column {quote(group)} has {count:,} groups, and the limit is {MAX_GROUPS:,}. "
                "Check that it is the right column, or choose some groups with --only."
            )
        parts = dict(iter(values.groupby(groups.to_numpy())))
    parts = {name: _oldest_first(rows) for name, rows in parts.items()}
    period, plans = request.period or period_of(max(parts.values(), key=len).index), {}
    fill_period = filling.period_for(request.fill, period)
    short: dict[Hashable, _TooShort] = {}
    for name, rows in parts.items():
        try:
            measured = rows.drop(columns=levels).astype(float)
            plan = _plan(measured, width, request, round(period), fill_period)
            plans[name] = _with_factors(plan, rows, levels, request)
        except ValueError as error:
            if isinstance(error, _TooShort) and len(short) + 1 < len(parts):
                short[name] = error
                continue
            raise ValueError(
                f"{'' if group is None else f'In group {quote(name)}: '}{error}"
            ) from None
    if short:
        listing = ", ".join(map(quote, short))
        next(iter(plans.values())).notes.append(
            f"These groups were left out: {listing}. In the first: {next(iter(short.values()))}"
        )
    return plans, period


def check_pooling(plans: dict[Hashable, Plan], period: float, model: str) -> None:
    counts = pd.concat(plan.y for plan in plans.values())
    if counts.ndim > 1:
        raise ValueError("Pooling takes one response. Name one, or do not pool.")
    if None in plans:
        raise ValueError(f"Pooling joins groups. Name their column with {option('group', 'COL')}.")
    if model not in ("auto", "surveillance"):
        raise ValueError(f"Only surveillance pools groups, but the model is {model!r}. Omit it.")
    if period < 2:
        raise ValueError(f"Pooling needs the steps in a year. Pass {option('period', 'N')}.")
    if (counts < 0).any() or (counts % 1 > 0).any():
        raise ValueError(f"Pooling needs counts, which {quote(counts.name)} is not. Do not pool.")


def _oldest_first(rows: pd.DataFrame) -> pd.DataFrame:
    if not rows.index.is_unique:  # which `_plan` refuses
        return rows
    return rows.iloc[ordering.time_order(rows.index, np.zeros(len(rows), int), note)]


def _plan(
    rows: pd.DataFrame, width: int, request: Request, period: int, fill_period: int | None
) -> Plan:
    """The first `width` columns are the responses."""
    notes: list[str] = []
    if len(complete := np.flatnonzero(rows.notna().all(axis=1))) < MIN_RESPONSES:
        fewest = rows.count().idxmin()
        raise _TooShort(
            f"There are too few rows: {len(complete)} are complete, and a fit needs "
            f"{MIN_RESPONSES}. Column {quote(fewest)} has {rows[fewest].count()} values."
        )
    if continue_index(rows.index, 1) is None:
        raise ValueError("The rows are not evenly spaced and in time order. Use inhmm.read_table.")
    if first := rows.iloc[:, width:].notna().all(axis=1).argmax():
        notes.append(f"The rows before {_label(rows, first)} lack a predictor, and were left out.")
        rows = rows.iloc[first:]
    end = np.flatnonzero(rows.iloc[:, :width].notna().any(axis=1))[-1] + 1
    y, raw = rows.iloc[:end, slice(width) if width > 1 else 0], rows.iloc[:, width:]
    horizon = request.horizon or min(len(rows) - end, MAX_HORIZON) or _HORIZON
    times = y.index.append(continue_index(y.index, horizon))
    if raw.columns.empty:
        return Plan(None, y, pd.DataFrame(index=times), horizon, notes)
    if request.lag + request.window + MIN_RESPONSES > end + 1:
        raise _TooShort(f"There are too few rows, {end}, for this lag and window. Shorten them.")

    is_skipped = rows.isna().all(axis=1)
    is_due = np.arange(len(rows)) < end - request.lag
    if fill_period is None:
        _refuse_gaps(raw.isna()[is_due & ~is_skipped])
    elif (gaps := raw.isna()[is_due]).any(axis=None):
        earlier = filling.from_earlier_rows(raw.to_numpy(), np.zeros(len(raw), int), fill_period)
        raw, is_skipped = raw.mask(raw.isna() & is_due[:, None], earlier), is_skipped & ~is_due
        notes.append(_filled(gaps, fill_period))
    due = raw[is_due].to_numpy()
    period = period if _knows_every_season(raw[is_due], period, request.window) else 1
    average = "seasonal average" if period > 1 else "average"
    if is_skipped[is_due].any():
        notes.append(f"In periods with no values at all, predictors take their earlier {average}.")
    raw = raw.reindex(times)
    raw.iloc[: len(due)] = filling.by_season(due, period)
    lagged = raw.shift(request.lag)
    if request.looks_ahead and (unknown := lagged[end:].isna().any(axis=1)).any():
        notes.append(
            f"From step {unknown.argmax() + 1} ahead, predictors that are not known are drawn from "
            f"the past. To give your own, add rows with no response, or pass {option('lag', 'N')}."
        )
    x = features.accumulate(lagged.iloc[:end], request.window)
    if lost := request.lag + request.window - 1:
        notes.append(f"In the first {lost} rows, lagged predictors take the values of later ones.")
    x[:] = filling.by_season(x.to_numpy(), period)
    return Plan(x.iloc[:, 0] if x.shape[1] == 1 else x, y, lagged, horizon, notes)


def _with_factors(plan: Plan, rows: pd.DataFrame, names: list[Hashable], request: Request) -> Plan:
    if not names:
        return plan
    end, given = len(plan.y), rows[names].reindex(plan.lagged.index)
    gaps, is_skipped = given.iloc[:end].isna(), rows.isna().all(axis=1).loc[plan.y.index]
    if request.fill is None:
        _refuse_gaps(gaps[~is_skipped])
    if gaps.any(axis=None):
        plan.notes.append(_filled(gaps, 1))
    past, future = given.iloc[:end].ffill().bfill(), given.iloc[end:]
    for name, levels in factors.find_factors(past).items():
        if (factors.level_numbers(name, levels, future[name]) < 0).any() and request.looks_ahead:
            plan.notes.append(
                f"Where it is not known ahead, factor {quote(name)} is drawn from the past. To "
                "give your own, add rows with no response."
            )
    x, lagged = (
        pd.concat(parts, axis=1)[rows.columns[pd.DataFrame(plan.y).shape[1] :]]
        for parts in ([plan.x, past], [plan.lagged, pd.concat([past, future])])
    )
    return plan._replace(x=x, lagged=lagged)


def _refuse_gaps(gaps: pd.DataFrame) -> None:
    if gaps.any(axis=None):
        name = gaps.any().idxmax()
        raise ValueError(
            f"Predictor {quote(name)} has a gap at {_label(gaps, gaps[name].argmax())}. To fill "
            f"gaps from earlier rows, pass --fill previous or {option('fill', 'seasonal')}."
        )


def _filled(gaps: pd.DataFrame, period: int) -> str:
    listing = "; ".join(
        f"{column.sum()} in {quote(name)}, from {_label(gaps, column.argmax())}"
        for name, column in gaps.items()
        if column.any()
    )
    return f"Gaps in predictors took {filling.describe(period)}: {listing}."


def _knows_every_season(raw: pd.DataFrame, period: int, reach: int) -> bool:
    counts = raw.groupby(np.arange(len(raw)) % period).count()
    return len(raw) >= period + reach and bool((counts > 0).all(axis=None))


def _label(rows: pd.DataFrame, position: int) -> str:
    if rows.index.name is None and rows.index.dtype.kind == "i":
        return f"data row {rows.index[position] + 1}"
    return rows.index[[position]].astype(str)[0]
