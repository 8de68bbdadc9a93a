"""Slice variables (Walker, 2007; Kalli, Griffin and Walker, 2011), which leave the next path
finitely many labels, as in the beam sampler of Van Gael and others (2008).

Both schemes return a `Beam`, whose size is known before the sweep that uses it begins.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from inhmm_jax.hmm.sticks import NO_LABEL, Hidden, Steps, depth_of
from inhmm_jax.numerics.streams import Purpose, Stream

_ALWAYS_FREE = 4
_NEVER_FREE = 3
_FREE_DECAYS = (0.5, 0.2)  # of the geometric labels that are free as well; depth costs time


class Beam(NamedTuple):
    """The states open to the next path. Valid only if `num_slots` is within the capacity."""

    label: Int[Array, " slots"]  # the occupied slots' labels, and new ones in empty slots
    slots: Int[Array, " slots"]  # every slot, with those that have a label first
    num_slots: Int[Array, ""]
    depth: Int[Array, ""]
    limit: Int[Array, " time"] | None  # slices by step: the deepest label that each step may take
    anchor: Int[Array, " slots"] | None  # slices by state: each fixed first visit, or -1


def slice_by_step(stream: Stream, hidden: Hidden, steps: Steps) -> Beam:
    """A Gibbs draw from the paper's (3.2) and (3.6): u_t uniform below ξ_{z_t}, with ξ_k = 2^-k."""
    u = stream.uniforms(Purpose.STEP_SLICES, len(hidden.path))
    limit = hidden.label[hidden.path] + jnp.floor(-jnp.log2(u)).astype(jnp.int32)
    depth = jnp.where(steps.active, limit, 0).max() + 1
    candidates = jnp.arange(hidden.label.shape[0], dtype=jnp.int32)
    label, _ = _seat(hidden.label, candidates, candidates < depth)
    return Beam(label, _open_first(label), depth, depth, limit, None)


def slice_by_state(stream: Stream, hidden: Hidden, steps: Steps) -> Beam:
    """Free a few labels, drawn without looking at the path; other states keep their first visit.

    The slice is the set of free labels. Its distribution is fixed, so it needs no acceptance.
    All paths that this leaves open have the same occupied labels outside the free ones and the same
    first visits to them. So they share one beam, and a draw among them is a plain Gibbs step.
    """
    u = stream.uniforms(Purpose.FREE_LABELS, len(_FREE_DECAYS))
    deep = _ALWAYS_FREE + jnp.floor(jnp.log(u) / jnp.log1p(-jnp.array(_FREE_DECAYS))).astype(
        jnp.int32
    )
    free = jnp.concatenate([jnp.arange(_ALWAYS_FREE, dtype=jnp.int32), deep])
    if steps.last_stick is not None:
        free = jnp.minimum(free, steps.last_stick)
    if steps.in_lockstep:  # a state goes deeper by swaps, and many states are given more slots
        free = jnp.minimum(free, len(hidden.label) - _NEVER_FREE - 1)
    repeated = jnp.tril(free[:, None] == free, -1).any(1)
    label, num_slots = _seat(hidden.label, free, ~repeated)

    length = hidden.path.shape[0]
    times = jnp.where(steps.active, jnp.arange(length, dtype=jnp.int32), length)
    first_visit = jnp.full_like(label, length).at[hidden.path].min(times)
    anchored = (hidden.label != NO_LABEL) & (hidden.label[:, None] != free).all(1)
    depth = jnp.maximum(depth_of(hidden.label), depth_of(free))
    return Beam(
        label, _open_first(label), num_slots, depth, None, jnp.where(anchored, first_visit, -1)
    )


def _open_first(label: Int[Array, " slots"]) -> Int[Array, " slots"]:
    return jnp.argsort(label == NO_LABEL).astype(jnp.int32)


def log_beam_weight(
    beam: Beam, slots: Int[Array, " width"], first: Int[Array, ""], size: int
) -> Float[Array, "width chunk"]:
    """The slices' factor in (3.1) and (3.3), for each slot at `size` steps; -inf if closed."""
    label = beam.label[slots, None]
    if beam.limit is not None:
        limit = lax.dynamic_slice_in_dim(beam.limit, first, size)
        is_open = (label != NO_LABEL) & (label <= limit)
        return jnp.where(is_open, (label - limit) * math.log(2), -jnp.inf)
    assert beam.anchor is not None
    anchor, times = beam.anchor[slots, None], first + jnp.arange(size)
    forced = anchor == times
    is_open = (label != NO_LABEL) & (times >= anchor) & (forced | ~forced.any(0))
    return jnp.where(is_open, 0.0, -jnp.inf)


def _seat(
    label: Int[Array, " slots"], candidates: Int[Array, " count"], wanted: Bool[Array, " count"]
) -> tuple[Int[Array, " slots"], Int[Array, ""]]:
    """Give each wanted label that has no slot an empty one, and count the slots needed."""
    homeless = wanted & (candidates[:, None] != label).all(1)
    empty = label == NO_LABEL
    match = empty[:, None] & homeless & (jnp.cumsum(empty)[:, None] == jnp.cumsum(homeless))
    seated = jnp.maximum(label, jnp.where(match, candidates, NO_LABEL).max(1))
    return seated, ((~empty).sum() + homeless.sum()).astype(jnp.int32)
