"""What a user passes as x, y, covariates and sequences, checked and turned into arrays."""

import dataclasses
import hashlib
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from inhmm_jax.data import filling, layouts, notices, ordering, spacing, user_series
from inhmm_jax.data.factors import (
    Factors,
    find_factors,
    given_columns,
    indicator_names,
    with_indicators,
)
from inhmm_jax.data.known_states import UNKNOWN, read_known_states
from inhmm_jax.data.timeline import on_clock_of, period_of
from inhmm_jax.data.user_series import (
    as_numbers,
    column_names,
    names_of,
    read_covariates,
    read_scalars,
)
from inhmm_jax.data.user_types import Ids, Lengths, RowsLike, SizedRows


@dataclasses.dataclass(frozen=True)
class Observations:
    """One data set on the host, in time order, in float64 and in the model's shapes."""

    x: Float[np.ndarray, "time *predictors"] | None
    y: Float[np.ndarray, "time *responses"]  # NaN where missing
    covariates: dict[str, Shaped[np.ndarray, "time *rest"]]
    sequence: Int[np.ndarray, " time"]  # numbered from 0, in order of appearance
    index: pd.Index
    x_names: tuple[str, ...]
    y_names: tuple[str, ...]
    sequence_ids: tuple[Hashable, ...] = (0,)
    # Of "x", "y" and each covariate, the names of its columns, if the user named them.
    given_names: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    factors: Factors = dataclasses.field(default_factory=dict)  # x holds their indicators
    fill_period: int | None = None  # how gaps in x are filled; None if they are refused
    known: Int[np.ndarray, " time"] | None = None  # the number of each step's label, if it has one
    known_labels: tuple[Hashable, ...] = ()
    state_labels: tuple[Hashable, ...] = ()  # the names of a fit's first states
    y_is_pandas: bool = False
    level: str | None = None  # the name of the level of the index that holds the sequences' ids
    # By id, where each sequence begins on the calendar of them all. One that is absent begins at 0.
    first_steps: Mapping[Hashable, int] = dataclasses.field(default_factory=dict)
    scalars: Mapping[str, float] = dataclasses.field(default_factory=dict)  # among the covariates

    def __len__(self) -> int:
        return len(self.y)

    @property
    def position(self) -> Int[np.ndarray, " time"]:
        """The number of steps since each step's sequence began."""
        return np.arange(len(self)) - np.searchsorted(self.sequence, self.sequence)

    @property
    def sequence_ends(self) -> Int[np.ndarray, " sequences"]:
        """The last row of each sequence."""
        return np.flatnonzero(np.diff(self.sequence, append=-1))

    @property
    def calendar_steps(self) -> Int[np.ndarray, " time"]:
        """Each row's step on the calendar that all sequences share."""
        first = np.array([self.first_steps.get(name, 0) for name in self.sequence_ids], int)
        return first[self.sequence] + self.position

    @property
    def calendar(self) -> spacing.Calendar | None:
        return spacing.calendar_of(ordering.times_of(self.index), self.sequence)

    @property
    def y_columns(self) -> Float[np.ndarray, "time responses"]:
        return self.y if self.y.ndim == 2 else self.y[:, None]

    @property
    def predictors_as_given(self) -> tuple[str, ...]:
        return given_columns(self.x_names, self.factors)

    @property
    def first_known_rows(self) -> Int[np.ndarray, " labels"]:
        numbers = range(0 if self.known is None else len(self.known_labels))
        return np.array([np.argmax(self.known == number) for number in numbers], int)

    @property
    def digest(self) -> str:
        arrays = {"x": self.x, "y": self.y, "sequence": self.sequence, "known states": self.known}
        hasher = hashlib.sha256()
        for name, array in sorted({**arrays, **self.covariates, **self.scalars}.items()):
            if array is not None:
                values = np.where(np.isnan(array), np.nan, array).astype("<f8")  # NaNs differ
                hasher.update(f"{name}{values.shape}".encode() + values.tobytes())
        return hasher.hexdigest()

    def filled(
        self, trained_on: "Observations | None" = None, warn: notices.Warn = notices.warn
    ) -> "Observations":
        """With no gap in x. A factor takes its last level, whatever the season."""
        if self.x is None or self.fill_period is None or not np.isnan(self.x).any():
            return self
        x, old = self.x.reshape(len(self), -1), None if trained_on is None else trained_on.x
        means = None if old is None else old.mean(0).reshape(-1)
        by_season, previous = (
            filling.from_earlier_rows(x, self.sequence, period, means)
            for period in (self.fill_period, 1)
        )
        indicators = [one for name in self.factors for one in indicator_names(name, self.factors)]
        filled = np.where(np.isin(self.x_names, indicators), previous, by_season)
        listing = []
        for name in self.predictors_as_given:
            gaps = np.isnan(x[:, self.x_names.index(indicator_names(name, self.factors)[0])])
            if gaps.all() and means is None:
                raise ValueError(f"The predictor {name!r} has no value to fill from. Drop it.")
            if gaps.any():
                listing.append(f"{gaps.sum()} in {name!r}, from {self.describe_row(gaps.argmax())}")
        warn(f"Gaps in predictors took {filling.describe(self.fill_period)}: {'; '.join(listing)}.")
        return dataclasses.replace(self, x=filled.reshape(self.x.shape))

    def describe_row(self, row: int) -> str:
        return user_series.describe_row(self.index, row)

    def rows(self, chosen: slice | Int[np.ndarray, " rows"]) -> "Observations":
        present, sequence = np.unique(self.sequence[chosen], return_inverse=True)
        return dataclasses.replace(
            self,
            x=None if self.x is None else self.x[chosen],
            y=self.y[chosen],
            covariates={name: values[chosen] for name, values in self.covariates.items()},
            sequence=sequence,
            sequence_ids=tuple(self.sequence_ids[number] for number in present),
            index=self.index[chosen],
            known=None if self.known is None else self.known[chosen],
        )


def read_observations(
    x: RowsLike | None,
    y: RowsLike,
    covariates: Mapping[str, RowsLike] | pd.DataFrame | None = None,
    sequences: Ids = None,
    *,
    lengths: Lengths = None,
    known_states: RowsLike | None = None,
    fill: filling.Fill | None = None,
    warn: notices.Warn = notices.warn,
) -> Observations:
    if y is None:
        raise ValueError("y is None. Pass the observed series; x may be None, but y may not.")
    rows = layouts.Rows(x, y, covariates, sequences, known_states)
    x, y, covariates, sequences, known_states = layouts.as_one_table(rows, lengths)
    response = as_numbers("y", y, missing_allowed=True)
    if np.isnan(response).all(0).any():
        raise ValueError(
            "y has a response with no observed value. Drop it, or check how it was read."
        )
    if isinstance(sequences, str):
        raise ValueError(
            f"sequences is {sequences!r}, but the index has no level of that name. Name a level, "
            "or pass an id for each row."
        )
    factors, x_as_given = find_factors(x), x
    x = with_indicators(x, factors)
    predictors = (
        None if x is None else as_numbers("x", x, missing_allowed=fill is not None, is_x=True)
    )
    known, labels = read_known_states(known_states)
    extra, scalars = read_covariates(covariates), read_scalars(covariates)
    given = {"y": y, "x": x, **dict({} if covariates is None else covariates)}
    given = {
        name: values for name, values in given.items() if values is not None and name not in scalars
    }
    by_row = {"sequences": sequences, "known_states": known_states}
    by_row = {f"the argument {k}" if k in given else k: v for k, v in by_row.items()}
    by_row |= {"x": x_as_given}
    index = layouts.common_index(given | {name: v for name, v in by_row.items() if v is not None})
    sequence, ids = number_sequences(sequences, len(response))
    named = {name: names for name, values in given.items() if (names := names_of(values))}
    data = Observations(
        x=predictors,
        y=response,
        covariates=extra,
        sequence=sequence,
        index=pd.RangeIndex(len(response)) if index is None else index,
        x_names=() if predictors is None else column_names(x, predictors, "x"),
        y_names=column_names(y, response, "y"),
        sequence_ids=ids,
        given_names=named,
        factors=factors,
        known=known,
        known_labels=labels,
        y_is_pandas=isinstance(y, pd.Series | pd.DataFrame),
        level=layouts.level_named_by(rows),
        scalars=scalars,
    )
    data = data.rows(ordering.time_order(data.index, sequence, warn))
    data = on_the_calendar(data, fills=fill is not None)
    if fill is None:
        return data
    longest = data.index[data.sequence == np.bincount(data.sequence).argmax()]
    times = ordering.times_of(longest)
    period = filling.period_for(fill, 1 if times is None else period_of(times))
    return dataclasses.replace(data, fill_period=period).filled(warn=warn)


def on_the_calendar(
    data: Observations, fitted: Observations | None = None, first: int = 0, *, fills: bool
) -> Observations:
    """With a row for each absent step, and the step at which each sequence begins.

    Only the sequences from number `first` on are new. Those of a fit go by its calendar.
    """
    times, reference = ordering.times_of(data.index), data if fitted is None else fitted
    known, calendar = ordering.times_of(reference.index), reference.calendar
    if times is not None and known is not None and fitted is not None:
        times = on_clock_of(known, times)
    if times is None or known is None or calendar is None:
        return data
    starts = calendar.clock(times[data.position == 0])
    origin = starts.min()
    if fitted is not None:
        origin = calendar.clock(known[:1])[0] - fitted.calendar_steps[0]
        _check_step(times[data.sequence >= first], data.sequence[data.sequence >= first], calendar)
    if isinstance(times, ordering.DATED) or times.name is not None:
        steps = zip(data.sequence_ids, (starts - origin).round().astype(int).tolist(), strict=True)
        data = dataclasses.replace(data, first_steps={**data.first_steps, **dict([*steps][first:])})
    elif len(data.sequence_ids) > 1:  # they may number the rows of the table
        return data
    apart = np.where(data.sequence < first, -1 - np.arange(len(data)), data.sequence)
    counts = calendar.steps_between(times, apart)
    return data if (counts == 1).all() else _with_absent_rows(data, times, calendar, counts, fills)


def _check_step(
    times: pd.Index, sequence: Int[np.ndarray, " time"], calendar: spacing.Calendar
) -> None:
    lengths = np.diff(calendar.clock(times))[np.diff(sequence) == 0]
    if len(lengths) > 2 and not 0.5 < np.quantile(lengths, 0.3) < 2.5:
        raise ValueError(
            f"The rows go from {times[0]} to {times[1]}, which is not the step of the fit's rows. "
            "Resample them to the fit's step."
        )


def _with_absent_rows(
    data: Observations,
    times: pd.Index,
    calendar: spacing.Calendar,
    counts: Int[np.ndarray, " time-1"],
    fills: bool,
) -> Observations:
    """Their responses and predictors are missing, and their covariates those of the row before."""
    if not fills and (data.x is not None or data.covariates):
        row = int((counts > 1).argmax())
        raise ValueError(
            f"The index jumps from {data.index[row]} to {data.index[row + 1]}, and the steps "
            "between need predictors and covariates. Fit with fill='previous' or fill='seasonal', "
            "add those rows with NaN for y, or start a new sequence after the gap with sequences=."
        )
    source = np.arange(len(data)).repeat(np.append(counts, 1))
    longer, is_absent = data.rows(source), np.diff(source, prepend=-1) == 0
    for values, blank in ((longer.x, np.nan), (longer.y, np.nan), (longer.known, UNKNOWN)):
        if values is not None:
            values[is_absent] = blank
    return dataclasses.replace(longer, index=calendar.with_every_step(times, counts))


def number_sequences(
    sequences: SizedRows | None, length: int
) -> tuple[Int[np.ndarray, " time"], tuple[Hashable, ...]]:
    if sequences is None:
        return np.zeros(length, np.int64), (0,)
    if isinstance(sequences, pd.DataFrame):
        sequences = sequences.itertuples(index=False, name=None)
    try:
        codes, ids = pd.factorize(pd.Series(list(sequences), dtype=object))
    except TypeError as error:
        raise TypeError(
            "sequences must hold one id for each row, such as a number, a string or a tuple."
        ) from error
    if (codes < 0).any():
        raise ValueError(f"sequences has no id at row {np.argmax(codes < 0)}. Give every row one.")
    return codes, tuple(one.item() if isinstance(one, np.number | np.str_) else one for one in ids)
