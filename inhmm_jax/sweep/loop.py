"""Many sweeps in one compiled call, which writes down the draws that are kept.

A chain waits at its stop, after a fault, before a sweep that needs more room than it has, and once
its draws fill their buffer. So chains that wait can share a `vmap` with chains that run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from inhmm_jax.kernels.slices import Beam
from inhmm_jax.process import sticks as st
from inhmm_jax.results.draws import Draws
from inhmm_jax.sweep import chain_state as chain
from inhmm_jax.sweep import order

STICKS_PER_DRAW = 8  # on average; deeper draws fill the buffer sooner


class Schedule(NamedTuple):
    num_warmup: Any
    thinning: Any

    def num_kept(self, sweep: int) -> int:
        """The draws that so many sweeps have given."""
        return max(sweep - self.num_warmup, 0) // self.thinning

    def sweep_of(self, num_kept: int) -> int:
        return self.num_warmup + num_kept * self.thinning


class Position(NamedTuple):
    """What one call hands to the next, in the same buffers."""

    state: chain.ChainState
    tally: Float[Array, "statistics 2"]  # since the last draw


class Report(NamedTuple):
    sweep: Int[Array, ""]
    fault: Int[Array, ""]
    need: chain.Capacity  # of the next sweep
    # Slots are in their own order, the sticks in use lie end to end, and `stats` is one array: the
    # tally's rates, `log_path` and `log_emission`.
    draws: Draws


class _Carry(NamedTuple):
    state: chain.ChainState
    beam: Beam
    counts: Float[Array, "statistics 2"]
    log_path: Float[Array, ""]


def advance(
    sweeper: order.Sweeper,
    room: int,
    position: Position,
    data: order.Data,
    schedule: Schedule,
    stop: Int[Array, ""],
    num_rounds: Int[Array, ""],
) -> tuple[Position, Report]:
    """Sweep towards `stop`. Each round ends at a draw or there, and there is `room` for so many."""
    names = order.tally_names(sweeper.program, sweeper.sampler, len(data.steps.x))
    capacity = chain.capacity_of(position.state)

    def may_sweep(carry: _Carry, end: Array) -> Bool[Array, ""]:
        fits = capacity.holds(sweeper.moves.need_of(carry.beam))
        return (carry.state.sweep < end) & (carry.state.fault == chain.NO_FAULT) & fits

    def sweep(carry: _Carry, end: Array, next_draw: Array) -> _Carry:
        done = carry.state.sweep
        state, beam, tally, log_path = order.sweep(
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
        return _Carry(state, beam, counts, log_path)

    def draw_of(carry: _Carry) -> Draws:
        state, rates = carry.state, carry.counts[:, 0] / carry.counts[:, 1].clip(1)
        path, label, sticks, pooling = state.hidden
        per_state = {site.name for site in sweeper.program.state_sites}
        logs = jnp.stack([carry.log_path, order.log_emission(sweeper, state, data)])
        return Draws(
            shared={name: value for name, value in state.params.items() if name not in per_state},
            by_slot={name: value for name, value in state.params.items() if name in per_state},
            label=label,
            sticks=sticks,
            pooling=pooling,
            path=path.astype(jnp.int8 if capacity.slots < 128 else jnp.int16),
            imputed=state.y,
            stats=jnp.concatenate([rates, logs]),  # type: ignore[arg-type]
        )

    def one_round(_: Array, so_far: tuple[_Carry, Draws, Array, Array]) -> tuple[Any, ...]:
        carry, draws, num_draws, num_sticks = so_far
        next_draw = first_draw + num_draws * schedule.thinning
        end = jnp.minimum(next_draw, stop) * (num_sticks <= stick_room)
        carry = lax.while_loop(
            lambda now: may_sweep(now, end), lambda now: sweep(now, end, next_draw), carry
        )
        # What is no draw is written too, where the next draw will replace it.
        draws = _written(draws, draw_of(carry), num_draws, num_sticks)
        is_draw, depth = carry.state.sweep == next_draw, st.depth_of(carry.state.hidden.label)
        return carry, draws, num_draws + is_draw, num_sticks + is_draw * depth

    state, stick_room = position.state, room * STICKS_PER_DRAW
    since_warmup = jnp.maximum(state.sweep - schedule.num_warmup, 0)
    first_draw = (
        schedule.num_warmup + (lax.div(since_warmup, schedule.thinning) + 1) * schedule.thinning
    )
    carry = _Carry(state, order.plan(sweeper, state, data), position.tally, jnp.zeros(()))
    blank = _blank(jax.eval_shape(draw_of, carry), room, stick_room + 2 * capacity.sticks)
    start = (carry, blank, jnp.int32(0), jnp.int32(0))
    carry, draws, _, _ = lax.fori_loop(0, num_rounds, one_round, start)
    state, need = carry.state, sweeper.moves.need_of(carry.beam)
    return Position(state, carry.counts), Report(state.sweep, state.fault, need, draws)


def _blank(draw: Any, num_draws: int, num_sticks: int) -> Draws:
    blank = jax.tree.map(lambda one: jnp.zeros((num_draws, *one.shape), one.dtype), draw)
    return blank._replace(
        sticks=jax.tree.map(
            lambda field: jnp.zeros((num_sticks, *field.shape[1:]), field.dtype), draw.sticks
        )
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
