"""JAX keys that cost nothing to split.

Each split of one of JAX's own keys is a hash, which XLA compiles as ten small programs: a third of
all those in a sweep. Here a key is part of Philox's counter, so a split need only give another one,
and the hash is left to the draw.
"""

import math

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray, UInt32

from inhmm_jax.numerics.streams import philox

_ODD = np.uint32(0x9E3779B1), np.uint32(0x85EBCA6B)


def key_data(rng: np.random.Generator) -> UInt32[np.ndarray, " 2"]:
    """The raw words of a random key, made without compiling anything."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


def as_key(words: UInt32[ArrayLike, " words"], sweep: ArrayLike = -1) -> PRNGKeyArray:
    """From one word or two. No two sweeps share a number, however their keys are split."""
    first, last = jnp.asarray(words)[0], jnp.asarray(words)[-1]
    data = jnp.stack([first, last, jnp.asarray(sweep).astype(jnp.uint32)])
    return jax.random.wrap_key_data(data, impl=_IMPLEMENTATION)


def _fold_in(key: UInt32[Array, " 3"], number: ArrayLike) -> UInt32[Array, "*numbers 3"]:
    """The first word sums the history of the second, so two keys meet once in 2⁶⁴."""
    mixed = (key[1] + jnp.asarray(number).astype(jnp.uint32) + 1) * _ODD[0]
    mixed ^= mixed >> 15
    return jnp.stack(jnp.broadcast_arrays(key[0] * _ODD[1] + mixed, mixed, key[2]), -1)


def _numbers(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def _bits(key: UInt32[Array, " 3"], width: int, shape: tuple[int, ...]) -> Array:
    zero = np.uint32(0)
    high, low, *_ = philox(zero, zero, *jnp.broadcast_arrays(*key, _numbers(shape)))
    if width == 64:
        return high.astype(np.uint64) << 32 | low.astype(np.uint64)
    return high.astype(f"uint{width}")


_IMPLEMENTATION = jax.extend.random.define_prng_impl(
    key_shape=(3,),
    seed=lambda seed: jnp.full(3, seed).astype(jnp.uint32),
    split=lambda key, shape: _fold_in(key, _numbers(tuple(shape))),
    random_bits=_bits,
    fold_in=_fold_in,
    name="inhmm_philox",
    tag="inhmm",
)
