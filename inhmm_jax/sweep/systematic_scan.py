"""One sweep: its two halves, in order.

The half of the transitions knows nothing of the user's model but a table of likelihoods, and the
half of the emissions nothing of the sticks. So one native kernel serves every model.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import PriorNumbers, learns_effects, numbers_of
from inhmm_jax.moves import slices
from inhmm_jax.numerics.control_flow import select
from inhmm_jax.numerics.streams import Stream
from inhmm_jax.program import evaluate, padding
from inhmm_jax.program.reading import Problem
from inhmm_jax.program.structure import Inputs, Program
from inhmm_jax.sweep import chain_state as chain
from inhmm_jax.sweep import emission_half, transition_half
from inhmm_jax.sweep.transition_half import Backend, Sampler, TransitionSampler

FIRST_CAPACITY = {"default": chain.Capacity(24, 128), "paper": chain.Capacity(64, 128)}
_GRID_STEP = 128  # grids are padded to a multiple, so that their size is not compiled


class Sweeper(NamedTuple):
    """What a sweep is compiled for."""

    program: Program
    sampler: Sampler
    backend: Backend
    vectorized: bool = False
    in_lockstep: bool = False

    @property
    def moves(self) -> TransitionSampler:
        return TransitionSampler(self.sampler, self.backend, self.vectorized, self.in_lockstep)


class SweepResult(NamedTuple):
    state: chain.ChainState
    beam: slices.Beam  # of the next sweep
    tally: chain.Tally
    log_path: Float[Array, ""]  # 0 unless it was asked for


def tally_names(program: Program, sampler: Sampler, num_predictors: int) -> list[str]:
    learns = learns_effects(program.prior, num_predictors)
    of_transitions = transition_half.tally_names(sampler, num_predictors, learns)
    return of_transitions + emission_half.tally_names(program)


class SweepInputs(NamedTuple):
    inputs: Inputs
    steps: st.Steps
    prior: PriorNumbers


def data_of(problem: Problem) -> SweepInputs:
    grid: Any = problem.steps.grid
    grid = np.pad(grid, ((0, 0), (0, -grid.shape[1] % _GRID_STEP)))
    prior = padding.canonical(numbers_of(problem.program.prior))
    return SweepInputs(problem.inputs, problem.steps._replace(grid=grid), prior)  # type: ignore[arg-type]


def plan(sweeper: Sweeper, state: chain.ChainState, data: SweepInputs) -> slices.Beam:
    """The next sweep's beam. The room that it needs does not depend on the room there is."""
    stream = Stream(state.key, state.sweep)
    return transition_half.plan(sweeper.moves, stream, state.hidden, data.steps, data.prior)


def sweep(
    sweeper: Sweeper,
    state: chain.ChainState,
    beam: slices.Beam,
    data: SweepInputs,
    num_warmup: Int[Array, ""],
    *,
    is_running: Bool[Array, ""],
    with_log_path: Bool[Array, ""],
) -> SweepResult:
    """The beam must fit the state's slots and sticks."""
    program, (inputs, steps, prior) = sweeper.program, data
    values = emission_half.EmissionState(state.params, state.y, state.tuning)
    before = emission_half.Occupancy.of(state.key, state.sweep, state.hidden, steps)
    offered, table = emission_half.offer(
        program, values, before, beam, inputs, all_slots=sweeper.in_lockstep
    )
    hidden, beam, tally, log_path, fault = transition_half.move(
        sweeper.moves,
        Stream(state.key, state.sweep),
        state.hidden,
        beam,
        table,
        steps,
        prior,
        is_running=is_running,
        with_log_path=with_log_path,
    )
    after = emission_half.Occupancy.of(state.key, state.sweep + 1, hidden, steps)
    values = values._replace(params=offered)
    moved, more, site_fault = emission_half.move(
        program, sweeper.sampler == "default", values, after, inputs, num_warmup
    )
    # After a fault in the likelihood, keep the values that caused it, so that it can be named.
    is_sound = fault == chain.NO_FAULT
    params, y = select(is_sound, moved[:2], values[:2])
    fault = jnp.where(is_sound, site_fault, fault)
    state = chain.ChainState(state.key, after.sweep, hidden, params, y, moved.tuning, fault)
    return SweepResult(state, beam, tally | more, log_path)


def log_emission(sweeper: Sweeper, state: chain.ChainState, data: SweepInputs) -> Float[Array, ""]:
    """The log likelihood of what was observed, given the path."""
    completed = emission_half.completed_inputs(state.y, data.inputs, data.steps.active)
    trace = evaluate.run(sweeper.program, state.params, state.hidden.path, completed)
    seen = completed._replace(observed=data.inputs.observed)
    return evaluate.log_likelihoods(sweeper.program, trace, seen).sum().astype(float)
