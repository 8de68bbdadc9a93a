"""Rows of data, as the model of a fit reads them once sampling is over."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from inhmm_jax.data.observations import Observations
from inhmm_jax.data.sequence_ids import end_to_end, find_sequence
from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.program import padding, responses
from inhmm_jax.program.inspection.findings import inspect_model
from inhmm_jax.program.reading import Problem
from inhmm_jax.program.recording import record
from inhmm_jax.program.structure import ModelError, Program

_ROOM = 256  # rows beyond the padded fit, so that most horizons share their compiled code


@dataclasses.dataclass(frozen=True)
class ModelOnRows:
    problem: Problem
    inspected_on: Observations | None = None  # earlier rows, if `with_rows` has added to them

    @property
    def program(self) -> Program:
        return self.problem.program

    @property
    def prior(self) -> StickPrior:
        return self.program.prior

    @property
    def padded_length(self) -> int:
        return len(self.problem.inputs.y)

    def __len__(self) -> int:
        return len(self.problem.data)

    @functools.cached_property
    def is_gap(self) -> Bool[np.ndarray, "padded responses"]:
        missing = np.isnan(self.problem.data.y_columns)
        return np.pad(missing, ((0, self.padded_length - len(self)), (0, 0)))

    def y_of(
        self, imputed: Float[np.ndarray, "draws gaps"], first: int, count: int
    ) -> Float[np.ndarray, "draws count responses"]:
        """Rows of y as the sites observe it, with each draw's own values in the first gaps."""
        rows = np.arange(first, first + count).clip(0, self.padded_length - 1)
        y, gap = np.tile(self.problem.inputs.y[rows], (len(imputed), 1, 1)), self._gap[rows]
        known = self.is_gap[rows] & (gap < imputed.shape[1])
        y[:, known] = imputed[:, gap[known]]
        return y

    def with_rows(self, data: Observations) -> "ModelOnRows":
        """Other rows. If they have room, what was found of the model at this length still holds."""
        self.check_model_is_unchanged()
        problem, length = self.problem, self.padded_length
        if newcomers := with_sequences(problem, data.sequence_ids).random_effect_ids[
            len(problem.random_effect_ids) :
        ]:
            raise ValueError(
                f"Each sequence has parameters of its own, and the fit has none for "
                f"{newcomers[0]!r}. Add its first rows with inhmm.update, and monitor that fit."
            )
        if len(data) >= length:
            return _with_room(problem, data, padding.padded_length(len(data)) + _ROOM)
        if data.sequence.any() and not problem.data.sequence.any():
            return _read(problem, data, length)
        return ModelOnRows(_read(problem, data, length, inspect=False).problem, self._inspected)

    def check(self, data: Observations) -> None:
        """Let the model refuse these rows, as it would in a fit."""
        record(self.program.model, data, self.problem.learned.constants)

    def check_model_is_unchanged(self) -> None:
        """A series that is kept, as a monitor's is, can outlive a global that its model reads."""
        now = _read(self.problem, self._inspected, self.padded_length).program
        if now.fingerprint != self.program.fingerprint:
            raise ValueError(
                "The model no longer computes what it did when it was fitted: a variable that it "
                "reads has changed. Set that back, or fit the changed model."
            )

    def unobserved(self) -> "ModelOnRows":
        """The same rows, with every response still to be drawn."""
        inputs: Any = self.problem.inputs
        inputs = inputs._replace(observed=np.zeros_like(inputs.observed))
        return ModelOnRows(dataclasses.replace(self.problem, inputs=inputs))

    def as_given(self, y: np.ndarray) -> np.ndarray:
        """From the scale that the sites observe to that of y as given."""
        loc, scale = self.problem.y_loc_and_scale
        return loc + scale * y

    @property
    def _inspected(self) -> Observations:
        return self.problem.data if self.inspected_on is None else self.inspected_on

    @functools.cached_property
    def _gap(self) -> Int[np.ndarray, "padded responses"]:
        return (self.is_gap.cumsum() - 1).reshape(self.is_gap.shape)


def with_sequences(fitted: Problem, ids: Iterable[Hashable]) -> Problem:
    """With a place for each of these sequences, if the model tells them apart."""
    if not fitted.random_effect_ids:
        return fitted
    random_effect_ids = (
        *fitted.random_effect_ids,
        *(name for name in ids if _place_of(fitted, name) is None),
    )
    program = dataclasses.replace(fitted.program, num_sequences=len(random_effect_ids))
    return dataclasses.replace(fitted, program=program, random_effect_ids=random_effect_ids)


def with_anonymous_sequences(fitted: Problem) -> Problem:
    """For rows that came with no ids, whose made-up ones must not be taken for the fit's."""
    return dataclasses.replace(
        fitted, random_effect_ids=tuple(object() for _ in fitted.random_effect_ids)
    )


def _place_of(fitted: Problem, name: Hashable) -> int | None:
    return find_sequence(
        dataclasses.replace(fitted.data, sequence_ids=fitted.random_effect_ids), name
    )


def series_of_each(fitted: Problem, parts: Sequence[Observations]) -> Iterator[ModelOnRows]:
    """Of sequences that stand alone, at one length. The model is read on all of them at once."""
    usual, longest = int(fitted.data.position.max()) + 1, max(parts, key=len)
    room = padding.padded_length(max(len(longest), usual + 12))
    short = _with_room(fitted, longest, room)
    if len(parts) == 1:
        return iter([short])
    try:
        joined = _read(short.problem, end_to_end(parts), sum(map(len, parts)), inspect=False)
    except ValueError:  # so that the error names the row within its sequence
        return (_with_room(fitted, part, room) for part in parts)
    firsts = np.cumsum([0, *map(len, parts[:-1])])
    return (
        _cut(joined.problem, part, first + padding.pad(np.arange(len(part)), short.padded_length))
        for part, first in zip(parts, firsts, strict=True)
    )


def _cut(joined: Problem, part: Observations, rows: Int[np.ndarray, " padded"]) -> ModelOnRows:
    steps: Any = joined.steps
    steps = steps._replace(
        x=steps.x[:, rows],
        starts=steps.starts[rows],
        active=np.arange(len(rows)) < len(part),
        sequence=None if steps.sequence is None else steps.sequence[rows],
    )
    inputs = joined.inputs.by_row(lambda series: series[rows])
    x = None if joined.predictors is None else joined.predictors[rows[: len(part)]]
    return ModelOnRows(
        dataclasses.replace(joined, data=part, inputs=inputs, steps=steps, predictors=x)
    )


def series_of(fitted: Problem, data: Observations | None = None) -> ModelOnRows:
    """The model of `fitted` on its own data or on other rows, with nothing learned anew.

    The model is read again, at the length that it will run at: a long lag, or a constant that is
    cut to the length of x, may show there only. Values outside the support are refused.
    """
    data = fitted.data if data is None else data
    roomy = len(fitted.inputs.y) + _ROOM
    return _with_room(
        fitted, data, roomy if len(data) <= roomy else padding.padded_length(len(data))
    )


def _with_room(fitted: Problem, data: Observations, room: int) -> ModelOnRows:
    fitted = with_sequences(fitted, data.sequence_ids)
    sizes = {size for site in fitted.program.sites for size in site.shape}
    sizes |= {len(data.y_names), len(fitted.random_effect_ids)}

    def beyond(rows: int) -> int:
        """The axis of time is known by its size."""
        return next(length for length in itertools.count(rows + 1) if length not in sizes)

    try:
        return _read(fitted, data, beyond(room))
    except ModelError:  # a constant that is cut to the length of x may not reach so far
        return _read(fitted, data, beyond(len(data)))


def _read(fitted: Problem, data: Observations, length: int, *, inspect: bool = True) -> ModelOnRows:
    program = fitted.program
    # JAX keeps what it traces at each new length, and a monitor's rows have one at every step.
    rows = data if inspect else data.rows(padding.pad(np.arange(len(data)), length))
    recording = record(program.model, rows, fitted.learned.constants)
    if (counted := responses.without_masked(data, recording, program.responses)) is not data:
        responses.check_may_mask(program)
        return _read(fitted, counted, length, inspect=inspect)
    y = padding.working_y(recording, program.y_standardized_as)
    has_partial_rows = responses.check_responses(recording, program.responses, y)
    if not inspect:
        recording, y = recording.without_padding(data), y[: len(data)]
    responses.check_precision(recording, y, np.asarray(fitted.inputs.y)[: len(fitted.data)])
    sequence = None
    if fitted.random_effect_ids:
        sequence = np.array([_place_of(fitted, name) for name in data.sequence_ids])[data.sequence]
    inputs: Any = padding.inputs_of(recording, y, length, sequence)
    inputs = inputs._replace(
        y=np.where(np.isnan(inputs.y), np.nan_to_num(fitted.inputs.y[0]), inputs.y)
    )
    inputs = padding.canonical(inputs)
    program = dataclasses.replace(program, has_gaps=False, has_partial_rows=False, gibbs_fn=None)
    if inspect:
        own = [site.name for site in program.sites if site.update == "user"]
        program = inspect_model(program, recording, inputs, own)
    problem = dataclasses.replace(
        fitted,
        program=dataclasses.replace(program, has_partial_rows=has_partial_rows),
        data=data,
        inputs=inputs,
        steps=padding.steps_of(recording, fitted.learned.scaling, inputs),
        predictors=padding.predictors_of(recording),
    )
    return ModelOnRows(problem)
