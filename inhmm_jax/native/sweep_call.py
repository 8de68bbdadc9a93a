"""Calling the native kernel from traced code. native/call.h is the other side."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import PriorNumbers
from inhmm_jax.moves.slices import Beam
from inhmm_jax.native import library
from inhmm_jax.numerics.streams import Stream

TALLIED = ("accept_centre", "accept_effect", "accept_reflection", "accept_stick", "accept_swap")
_NO_LAST_STICK = 2**30


class Part(enum.IntFlag):
    """What a call is to run, in this order. A chain that has stopped asks for nothing."""

    REFRESH = enum.auto()
    PATH = enum.auto()
    REFLECTION = enum.auto()
    SWAP = enum.auto()  # this and the next two need the reflection's weights
    EFFECT = enum.auto()
    BUMP = enum.auto()
    OFFSETS = enum.auto()
    POOLING = enum.auto()
    SLICES = enum.auto()  # of the next sweep if a path was drawn, and otherwise of this one
    LOG_PATH = enum.auto()


WHOLE_SWEEP = ~Part.LOG_PATH


class KernelOutput(NamedTuple):
    hidden: st.Hidden
    beam: Beam
    tally: dict[str, Float[Array, " 2"]]
    log_path: Float[Array, ""]
    fault: Int[Array, ""]


def run(
    parts: ArrayLike,
    stream: Stream,
    hidden: st.Hidden,
    steps: st.Steps,
    prior: PriorNumbers,
    beam: Beam | None = None,
    log_likelihood: Float[Array, "slots time"] | None = None,
) -> KernelOutput:
    """The kernel checks every shape and index, and XLA raises what it refuses."""
    (path, label, sticks, pooling), real = hidden, hidden.sticks.alpha.dtype
    (num_sticks, num_rows), zero = sticks.alpha.shape, np.int32(0)
    beam = beam or Beam(label, label, zero, zero, None, label)  # type: ignore[arg-type]

    def given(value: Array | None, *shape: int, dtype: np.dtype | type = real) -> ArrayLike:
        return np.zeros(shape, dtype) if value is None else value

    changed = (
        path,
        label,
        *sticks[:4],
        given(sticks.slope, num_sticks, num_rows, 0),
        given(sticks.slope_mean, num_sticks, 0),
        given(sticks.offset, num_sticks, 2, 0),
        *pooling[:2],
        given(pooling.effects, 3, 0),
        given(pooling.offset_scale),
        beam.label,
        beam.slots,
        beam.anchor,
        beam.num_slots,
        beam.depth,
    )
    read = (
        jnp.asarray(parts, jnp.int32),
        stream.key if len(stream.key) == 2 else jnp.tile(stream.key, 2),
        stream.sweep,
        given(log_likelihood, 0),
        *steps[:4],
        given(steps.is_known, 0, dtype=bool),
        given(steps.sequence, 0, dtype=np.int32),
        np.int32(_NO_LAST_STICK) if steps.last_stick is None else steps.last_stick,
        jnp.array(prior, real),
    )
    kernel = library.kernel(real.name)
    sizes = (len(path), len(label), num_sticks, *steps.grid.shape, sticks.beta.shape[1])
    sizes += (np.shape(changed[7])[1], np.shape(changed[8])[2])
    written = (
        jax.ShapeDtypeStruct((len(TALLIED), 2), real),
        jax.ShapeDtypeStruct((), real),
        jax.ShapeDtypeStruct((), np.int32),
        jax.ShapeDtypeStruct((kernel.workspace_bytes(sizes),), np.uint8),
    )
    *after, tally, log_path, fault, _ = jax.ffi.ffi_call(
        kernel.target,
        (*map(jax.typeof, changed), *written),
        input_output_aliases={place: place for place in range(len(changed))},
        vmap_method="broadcast_all",
    )(*changed, *read)

    before = (path, label, *sticks, *pooling)
    kept = [None if old is None else new for old, new in zip(before, after, strict=False)]
    hidden = st.Hidden(kept[0], kept[1], st.Sticks(*kept[2:9]), st.Pooling(*kept[9:]))  # type: ignore[arg-type]
    open_label, slots, anchor, num_slots, depth = after[len(before) :]
    beam = Beam(open_label, slots, num_slots, depth, None, anchor)
    return KernelOutput(hidden, beam, dict(zip(TALLIED, tally, strict=True)), log_path, fault)
