"""Many sweeps in one compiled call, which writes down the draws that are kept.

A chain waits at its stop, after a fault, before a sweep that needs more room than it has, and once
its draws fill their buffer. So chains that wait can share a `vmap` with chains that run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from inhmm_jax.hmm import sticks as st
from inhmm_jax.moves.slices import Beam
from inhmm_jax.program.structure import Program
from inhmm_jax.results.draws import Draws
from inhmm_jax.sweep import chain_state as chain
from inhmm_jax.sweep import systematic_scan

STICKS_PER_DRAW = 8  # on average; deeper draws fill the buffer sooner


class Schedule(NamedTuple):
    num_warmup: Any
    thinning: Any

    def num_kept(self, sweep: np.ndarray | int) -> Any:
        """The draws that so many sweeps have given."""
        return np.maximum(sweep - self.num_warmup, 0) // self.thinning


class Buffers(NamedTuple):
    """What one call hands to the next, in the same buffers."""

    state: chain.ChainState
    tally: Float[Array, "statistics 2"]  # since the last draw
    # Slots are in their own order, the sticks in use lie end to end, and `stats` is one array: the
    # tally's rates, `log_path` and `log_emission`.
    draws: Draws
    filled: Int[Array, " 2"]  # the draws and the sticks that have been written


class Report(NamedTuple):
    sweep: Int[Array, ""]
    fault: Int[Array, ""]
    need: chain.Capacity  # of the next sweep
    is_full: Bool[Array, ""]


class _LoopState(NamedTuple):
    state: chain.ChainState
    beam: Beam
    counts: Float[Array, "statistics 2"]
    log_path: Float[Array, ""]


def advance(
    sweeper: systematic_scan.Sweeper,
    position: Buffers,
    data: systematic_scan.SweepInputs,
    schedule: Schedule,
    stop: Int[Array, ""],
    num_rounds: Int[Array, ""],
) -> tuple[Buffers, Report]:
    """Sweep towards `stop`. Each round ends at a draw or there."""
    names = systematic_scan.tally_names(sweeper.program, sweeper.sampler, len(data.steps.x))
    capacity = chain.capacity_of(position.state)

    def may_sweep(carry: _LoopState, end: Array) -> Bool[Array, ""]:
        fits = capacity.holds(sweeper.moves.need_of(carry.beam))
        return (carry.state.sweep < end) & (carry.state.fault == chain.NO_FAULT) & fits

    def sweep(carry: _LoopState, end: Array, next_draw: Array) -> _LoopState:
        done = carry.state.sweep
        state, beam, tally, log_path = systematic_scan.sweep(
            sweeper,
            carry.state,
            carry.beam,
            data,
            schedule.num_warmup,
            is_running=may_sweep(carry, end) if sweeper.vectorized else jnp.array(True),
            with_log_path=done + 1 == next_draw,
        )
        starts_afresh = (done <= schedule.num_warmup) | (done == next_draw - schedule.thinning)
        counts = jnp.where(starts_afresh, 0, carry.counts) + jnp.array(
            [tally[name] for name in names], float
        ).reshape(-1, 2)
        return _LoopState(state, beam, counts, log_path)

    def is_full(filled: Array) -> Bool[Array, ""]:
        draws = position.draws
        return (filled[0] == len(draws.label) - 1) | (
            filled[1] > len(draws.sticks.mean) - 2 * capacity.sticks
        )

    def one_round(
        _: Array, so_far: tuple[_LoopState, Draws, Array]
    ) -> tuple[_LoopState, Draws, Array]:
        carry, draws, filled = so_far
        since_warmup = jnp.maximum(carry.state.sweep - schedule.num_warmup, 0)
        count = lax.div(since_warmup, schedule.thinning) + 1
        next_draw = schedule.num_warmup + count * schedule.thinning
        end = jnp.minimum(next_draw, stop) * ~is_full(filled)
        carry = lax.while_loop(
            lambda now: may_sweep(now, end), lambda now: sweep(now, end, next_draw), carry
        )
        state, rates = carry.state, carry.counts[:, 0] / carry.counts[:, 1].clip(1)
        logs = jnp.stack([carry.log_path, systematic_scan.log_emission(sweeper, state, data)])
        draw = draw_of(sweeper.program, state, jnp.concatenate([rates, logs]))
        # What is no draw is written too, where the next draw will replace it.
        sizes = jnp.stack([jnp.int32(1), st.depth_of(state.hidden.label)])
        return carry, _written(draws, draw, *filled), filled + (state.sweep == next_draw) * sizes

    state = position.state
    carry = _LoopState(
        state, systematic_scan.plan(sweeper, state, data), position.tally, jnp.zeros(())
    )
    carry, draws, filled = lax.fori_loop(0, num_rounds, one_round, (carry, *position[2:]))
    state, need = carry.state, sweeper.moves.need_of(carry.beam)
    report = Report(state.sweep, state.fault, need, is_full(filled))
    return Buffers(state, carry.counts, draws, filled), report


def blank_draws(
    sweeper: systematic_scan.Sweeper, state: chain.ChainState, num_rates: int, room: int
) -> Draws:
    """A buffer for `room` draws, on the host."""
    num_sticks, dtype = len(state.hidden.sticks.mean), state.hidden.sticks.mean.dtype
    draw = draw_of(sweeper.program, state, np.zeros(num_rates + 2, dtype))
    length = room * (num_sticks if sweeper.in_lockstep else STICKS_PER_DRAW) + 2 * num_sticks
    blank = jax.tree.map(lambda one: np.zeros((room + 1, *one.shape), one.dtype), draw)
    sticks = jax.tree.map(lambda one: np.zeros((length, *one.shape[1:]), one.dtype), draw.sticks)
    return blank._replace(sticks=sticks)


def draw_of(program: Program, state: chain.ChainState, stats: Any) -> Draws:
    path, label, sticks, pooling = state.hidden
    per_state = {site.name for site in program.state_sites}
    return Draws(
        shared={name: value for name, value in state.params.items() if name not in per_state},
        by_slot={name: value for name, value in state.params.items() if name in per_state},
        label=label,
        sticks=sticks,
        pooling=pooling,
        path=path.astype(jnp.int8 if len(label) < 128 else jnp.int16),
        imputed=state.y,
        stats=stats,
    )


def _written(draws: Draws, draw: Draws, place: Array, first_stick: Array) -> Draws:
    def put(whole: Any, part: Any, start: Array) -> Any:
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(
                a, b, start, 0, allow_negative_indices=False
            ),
            whole,
            part,
        )

    row = jax.tree.map(lambda leaf: leaf[None], draw._replace(sticks=None))  # type: ignore[arg-type]
    rest = put(draws._replace(sticks=None), row, place)  # type: ignore[arg-type]
    return rest._replace(sticks=put(draws.sticks, draw.sticks, first_stick))
