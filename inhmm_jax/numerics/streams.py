"""Uniforms that are a function of their address: the chain, the sweep, a purpose, a stick and an
index. The generator is Philox 4x32-10 (Salmon et al., 2011).

No draw depends on which others are made, or in what order. So the JAX kernels, which work on blocks
of sticks, and the native ones, which skip all that they can, see the same numbers.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, UInt32

from inhmm_jax.numerics.control_flow import materialize

SHARED_ENTRY = -1  # the index of a stick's μ and shared slopes; a row has its own number
_LOW_BITS = 128  # marks the words that fill up a double


class Purpose(enum.IntEnum):
    """In the order of native/numerics/streams.h. A move of your own may take 64 to 127."""

    FREE_LABELS = 0
    NEW_COLUMN = enum.auto()
    NEW_BUMP = enum.auto()
    NEW_OFFSET = enum.auto()
    PATH = enum.auto()
    PATH_ACCEPTANCE = enum.auto()
    PATH_IN_LOG_SPACE = enum.auto()
    SELECTION = enum.auto()
    REFLECTION = enum.auto()
    SWAP_NOISE = enum.auto()
    SWAP_MIRROR = enum.auto()
    EFFECT = enum.auto()
    BETA = enum.auto()
    CENTRE = enum.auto()
    ACCEPTANCE = enum.auto()
    LATENT = enum.auto()
    OFFSET = enum.auto()
    OFFSET_SHIFT = enum.auto()
    OFFSET_SCALE = enum.auto()
    OFFSET_STRETCH = enum.auto()
    STICKINESS = enum.auto()
    VARIANCE = enum.auto()
    STEP_SLICES = enum.auto()  # the paper's sampler alone


class Stream(NamedTuple):
    key: UInt32[Array, " words"]  # one word or two
    sweep: Int[Array, ""]

    def uniforms(
        self,
        purpose: int,
        count: int,
        stick: ArrayLike = 0,
        index: ArrayLike = 0,
        group: ArrayLike = 0,
    ) -> Float[Array, "count *addresses"]:
        """So many at each address, strictly between 0 and 1. `stick`, `index` and `group`
        broadcast. A group has four numbers, and further ones come from the groups that follow."""
        stick, index, group = (jnp.asarray(n).astype(jnp.uint32) for n in (stick, index, group))
        shape = jnp.broadcast_shapes(stick.shape, index.shape, group.shape)
        groups = group + lax.broadcasted_iota(jnp.uint32, (-(-count // 4), *shape), 0)

        def words(place: Array) -> Array:
            counter = jnp.broadcast_arrays(self.sweep.astype(jnp.uint32), place, index, groups)
            found = philox(self.key[0], self.key[-1], *counter)[:count]
            return jnp.stack(found, 1).reshape(len(found) * len(groups), *shape)[:count]

        place = stick << 8 | int(purpose)
        if jax.dtypes.canonicalize_dtype(float) == np.float32:
            return materialize(((words(place) >> 9).astype(float) + 0.5) * 2.0**-23)
        high, low = words(place).astype(float), (words(place | _LOW_BITS) >> 12).astype(float)
        return materialize((high * 2.0**20 + low + 0.5) * 2.0**-52)


@jax.jit
def philox(key0: Array, key1: Array, a: Array, b: Array, c: Array, d: Array) -> tuple[Array, ...]:
    first, second = np.uint32(0xD2511F53), np.uint32(0xCD9E8D57)
    for _ in range(10):
        a, b, c, d = (
            _high_word(second, c) ^ b ^ key0,
            second * c,
            _high_word(first, a) ^ d ^ key1,
            first * a,
        )
        key0, key1 = key0 + np.uint32(0x9E3779B9), key1 + np.uint32(0xBB67AE85)
    return a, b, c, d


def _high_word(factor: np.uint32, word: Array) -> Array:
    """Of the product. Before 0.12 jaxlib cannot shard `mulhi`, so it is made of 16-bit halves."""
    if jax.device_count() == 1 or jax.__version_info__ >= (0, 12):
        return lax.mulhi(factor, word)
    a, b, c, d = factor >> 16, factor & 0xFFFF, word >> 16, word & 0xFFFF
    middle = d * a + (d * b >> 16)
    return c * a + (middle >> 16) + (c * b + (middle & 0xFFFF) >> 16)


def entries(num_rows: int) -> Int[np.ndarray, " entries"]:
    """The indices of a column's rows, and last that of its shared entry."""
    return np.append(np.arange(num_rows), SHARED_ENTRY).astype(np.int32)
