"""Reading a model and its data into a `Problem`: all that the sampler needs."""

import dataclasses
import functools
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from inhmm_jax.compilation import cache
from inhmm_jax.data.observations import Observations
from inhmm_jax.hmm.prior import StickPrior, filled_from
from inhmm_jax.hmm.scaling import PredictorScaling, plain_moments
from inhmm_jax.hmm.sticks import Steps
from inhmm_jax.program import evaluate, fixed_states, padding, primitives, responses
from inhmm_jax.program.inspection.findings import inspect_model
from inhmm_jax.program.recording import check_signature, record
from inhmm_jax.program.structure import FIX_THE_NUMBER, STATE_NUMBER, GibbsFn, Inputs, Program


@dataclasses.dataclass(frozen=True)
class Learned:
    """All that was learned from the training data."""

    constants: Mapping[str, Any]
    scaling: PredictorScaling | None
    is_robust: bool = True  # False if a checkpoint began with scales that wild values set


@dataclasses.dataclass(frozen=True)
class Problem:
    program: Program
    data: Observations
    learned: Learned
    inputs: Inputs
    steps: Steps
    predictors: Float[np.ndarray, "time predictors"] | None  # as the model passes them on
    predictors_are_x: bool  # the model passes x to `hidden_states` as it received it
    standardized_from: tuple[tuple[str, str], ...]  # each standardised input, and its source
    optional_constants: tuple[str, ...]
    random_effect_ids: tuple[
        Hashable, ...
    ]  # the ids of the sequences that have parameters of their own
    term_names: Mapping[str, tuple[str, ...]]  # by site

    def with_unset_from(self, recorded: StickPrior) -> "Problem":
        """What the model's prior leaves unset is taken from the one that a file recorded."""
        prior = filled_from(self.program.prior, recorded)
        return dataclasses.replace(self, program=dataclasses.replace(self.program, prior=prior))

    def without_constants(self, names: Collection[str]) -> "Problem":
        if not names:
            return self
        kept = {name: value for name, value in self.learned.constants.items() if name not in names}
        return self.read_again(self.data, dataclasses.replace(self.learned, constants=kept))

    def with_plain_scales(self) -> "Problem":
        """As checkpoints that do not say otherwise began: every sequence at step 0, too."""
        with plain_moments():
            problem = self.read_again(dataclasses.replace(self.data, first_steps={}), None)
        learned = dataclasses.replace(problem.learned, is_robust=False)
        return dataclasses.replace(problem, learned=learned)

    def read_again(self, data: Observations, learned: Learned | None) -> "Problem":
        program = self.program
        return read_problem(
            program.model,
            data,
            learned=learned,
            gibbs_fn=program.gibbs_fn,
            gibbs_sites=[site.name for site in program.sites if site.update == "user"],
            expect_gaps=program.has_gaps,
        )

    @property
    def y_loc_and_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """y as given is loc + scale times what the sites observe."""
        name, width = self.program.y_standardized_as, len(self.data.y_names)
        if name is None:
            return np.zeros(width), np.ones(width)
        constants = self.learned.constants
        return np.ravel(constants[f"{name}_loc"]), np.ravel(constants[f"{name}_scale"])

    @property
    def log_jacobian(self) -> float:
        """What to subtract from the sites' log likelihood to have that of y as given."""
        return float(self.log_jacobians.sum())

    @functools.cached_property
    def log_jacobians(self) -> Float[np.ndarray, " time"]:
        """The same, by row. A probability is the same in any units."""
        program, is_density = self.program, self.is_scored
        if program.y_standardized_as and any(one.has_masses for one in program.responses):
            is_mass = cache.call(evaluate.masses, (program,), self.inputs)
            is_density = is_density & ~np.asarray(is_mass)[: len(is_density)]
        return is_density @ np.log(self.y_loc_and_scale[1])

    @property
    def is_scored(self) -> Bool[np.ndarray, "time responses"]:
        """The cells that are observed, and not taken as given."""
        is_given = self.inputs.is_given
        seen = ~np.isnan(self.data.y_columns)
        return seen if is_given is None else seen & ~np.asarray(is_given)[: len(seen), None]


def read_problem(
    model: primitives.Model,
    data: Observations,
    *,
    learned: Learned | None = None,
    gibbs_fn: GibbsFn | None = None,
    gibbs_sites: Sequence[str] = (),
    expect_gaps: bool = False,
) -> Problem:
    """With `learned`, the model replays those values and learns nothing from `data`.

    With `expect_gaps`, a series without gaps shares the compiled code of those that have some.
    """
    model = functools.partial(model, **data.scalars) if data.scalars and callable(model) else model
    check_signature(model, data)  # which the rewritten model would hide
    options = (data, learned, gibbs_fn, gibbs_sites, expect_gaps)
    try:
        return _read(model, *options)
    except (ValueError, TypeError, IndexError) as error:
        count = fixed_states.num_sticks_of(model, data, learned and learned.constants)
        if count is None:
            if "broadcast" in str(error):
                error.add_note(f"If each state is to have a prior of its own: {FIX_THE_NUMBER}")
            raise
    return _read(fixed_states.with_fixed_states(model, count), *options)


def _read(
    model: primitives.Model,
    data: Observations,
    learned: Learned | None,
    gibbs_fn: GibbsFn | None,
    gibbs_sites: Sequence[str],
    expect_gaps: bool,
) -> Problem:
    recording = record(model, data, None if learned is None else learned.constants)
    observed_sites, standardized_as = responses.match_responses(recording)
    if (counted := responses.without_masked(data, recording, observed_sites)) is not data:
        problem = _read(model, counted, learned, gibbs_fn, gibbs_sites, expect_gaps)
        responses.check_may_mask(problem.program)
        return problem
    y = padding.working_y(recording, standardized_as)
    has_partial_rows = responses.check_responses(recording, observed_sites, y)
    responses.check_precision(recording, y, y)
    if learned is None:
        learned = Learned(recording.constants, padding.learn_predictor_scaling(recording))
    length = padding.padded_length(len(data))
    random_effect_ids = data.sequence_ids if recording.tells_sequences_apart else ()
    inputs = padding.inputs_of(recording, y, length, data.sequence if random_effect_ids else None)
    inputs = padding.canonical(inputs)
    program = Program(
        model=model,
        path_name=str(recording.path_name),
        prior=recording.prior,
        y_is_vector=data.y.ndim == 2,
        y_standardized_as=standardized_as,
        whole_numbers=tuple((k, v) for k, v in recording.constants.items() if isinstance(v, int)),
        responses=observed_sites,
        num_sticks=recording.prior.num_sticks,
        num_sequences=len(random_effect_ids),
        gibbs_fn=gibbs_fn,
    )
    program = inspect_model(program, recording, inputs, gibbs_sites)
    if STATE_NUMBER in recording.trace:
        states = fixed_states.find_fixed_states(program, inputs, data)
        program = dataclasses.replace(program, fixed_states=states)
    program = dataclasses.replace(
        program,
        has_gaps=(expect_gaps or bool(np.isnan(y).any())) and program.feeds_back,
        has_partial_rows=has_partial_rows,
    )
    steps = padding.steps_of(recording, learned.scaling, inputs)
    predictors = padding.predictors_of(recording)
    return Problem(
        program,
        data,
        learned,
        inputs,
        steps,
        predictors,
        recording.predictors is data.x,
        tuple(recording.standardized_from.items()),
        tuple(recording.optional),
        random_effect_ids,
        recording.term_names,
    )
