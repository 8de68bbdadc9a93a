"""The half of a sweep that moves the path, the labels and the sticks, on either back end.

`_move_in_jax` defines it. native/sweep.cc makes the same moves from the same random numbers.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import PriorNumbers
from inhmm_jax.moves import slices
from inhmm_jax.moves.beam_path import draw_path
from inhmm_jax.moves.collapsed import move_collapsed
from inhmm_jax.moves.hyperparameters import update_pooling
from inhmm_jax.moves.offsets import update_offsets
from inhmm_jax.moves.paper_gibbs import update_sticks
from inhmm_jax.moves.prior_redraw import redraw_unused
from inhmm_jax.native import sweep_call as native
from inhmm_jax.numerics.control_flow import when
from inhmm_jax.numerics.streams import Stream
from inhmm_jax.sweep import chain_state as chain

Sampler = Literal["default", "paper"]
Backend = Literal["native", "jax"]
Update = Callable[[Stream, st.Hidden, st.Steps, PriorNumbers], st.Hidden]

# The moves that end a sweep, in order; `kUpdates` in native/sweep.cc has their twins. Each may
# leave stale what the path does not touch, since that is redrawn before the next path.
UPDATES: list[Update] = [update_offsets, update_pooling]


class TransitionSampler(NamedTuple):
    """What this half is compiled for."""

    sampler: Sampler
    backend: Backend
    vectorized: bool = False  # under `vmap`, a choice among widths would run them all
    in_lockstep: bool = False  # every chain works on all its slots and sticks, in use or not

    @property
    def spare_sticks(self) -> int:
        """A swap can take the deepest label one stick deeper."""
        return 1 if self.sampler == "default" else 0

    def widths(self, num_slots: int) -> tuple[int, ...]:
        """At which JAX draws the path quickly. Each costs a tenth of the compile time."""
        if self.vectorized:
            return (num_slots,)
        return (8, 16) if num_slots <= 24 else (16, num_slots // 2)

    def need_of(self, beam: slices.Beam) -> chain.Capacity:
        overhang = 0 if self.in_lockstep else st.BLOCK
        return chain.Capacity(beam.num_slots, beam.depth + self.spare_sticks + overhang)


class TransitionResult(NamedTuple):
    hidden: st.Hidden
    beam: slices.Beam  # of the next sweep
    tally: chain.Tally
    log_path: Float[Array, ""]  # 0 unless it was asked for
    fault: Int[Array, ""]


def tally_names(sampler: Sampler, num_predictors: int, learns_effects: bool) -> list[str]:
    is_default = sampler == "default"
    counted = {
        "accept_centre": is_default and num_predictors,
        "accept_effect": learns_effects,
        "accept_reflection": is_default,
        "accept_stick": is_default,
        "accept_swap": is_default,
    }
    return [name for name, is_counted in counted.items() if is_counted]


def plan(
    moves: TransitionSampler,
    stream: Stream,
    hidden: st.Hidden,
    steps: st.Steps,
    prior: PriorNumbers,
) -> slices.Beam:
    """The slices of the stream's sweep."""
    if moves.backend == "native":
        return native.run(native.Part.SLICES, stream, hidden, steps, prior).beam
    steps = steps._replace(in_lockstep=moves.in_lockstep)
    draw = slices.slice_by_state if moves.sampler == "default" else slices.slice_by_step
    return draw(stream, hidden, steps)


def move(
    moves: TransitionSampler,
    stream: Stream,
    hidden: st.Hidden,
    beam: slices.Beam,
    log_likelihood: Float[Array, "slots time"],
    steps: st.Steps,
    prior: PriorNumbers,
    *,
    is_running: Bool[Array, ""],
    with_log_path: Bool[Array, ""],
) -> TransitionResult:
    """Under `vmap` this is called for stopped chains too, whose result is then thrown away."""
    if moves.backend == "native":
        parts = int(native.WHOLE_SWEEP) + with_log_path * int(native.Part.LOG_PATH)
        parts = jnp.where(is_running, parts, 0)
        return TransitionResult(
            *native.run(parts, stream, hidden, steps, prior, beam, log_likelihood)
        )
    steps = steps._replace(in_lockstep=moves.in_lockstep)
    hidden, tally, fault = _move_in_jax(
        moves, stream, hidden, beam, log_likelihood, steps, prior, is_running
    )
    beam = plan(moves, stream._replace(sweep=stream.sweep + 1), hidden, steps, prior)
    log_path = when(with_log_path, lambda _: st.log_path(hidden, steps), jnp.zeros(()))
    return TransitionResult(hidden, beam, tally, log_path, fault)


def _move_in_jax(
    moves: TransitionSampler,
    stream: Stream,
    hidden: st.Hidden,
    beam: slices.Beam,
    log_likelihood: Float[Array, "slots time"],
    steps: st.Steps,
    prior: PriorNumbers,
    is_running: Bool[Array, ""],
) -> tuple[st.Hidden, chain.Tally, Int[Array, ""]]:
    depth, widths = beam.depth + moves.spare_sticks, moves.widths(len(hidden.label))
    hidden = redraw_unused(stream, hidden, beam.label, depth, steps, prior)
    hidden, info = draw_path(stream, hidden, beam, steps, log_likelihood, widths, is_running)
    is_default, tally = moves.sampler == "default", dict[str, Array]()
    if not is_default:
        hidden = update_sticks(chain.sweep_keys(*stream).sticks, hidden, steps, prior)
    if is_default or hidden.pooling.effects is not None:  # the paper has no move of slopes
        hidden, tally = move_collapsed(stream, hidden, steps, prior, swaps=is_default)
    for update in UPDATES:
        hidden = update(stream, hidden, steps, prior)
    numbers = jax.tree.leaves((hidden.sticks._replace(centre=None), hidden.pooling))  # type: ignore[arg-type]
    is_finite = jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in numbers])).all()
    fault = jnp.where(is_finite, chain.NO_FAULT, chain.STICK_FAULT)
    return hidden, tally, jnp.where(info.valid, fault, chain.LIKELIHOOD_FAULT).astype(jnp.int32)
