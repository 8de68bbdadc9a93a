"""Forward filtering and backward sampling (Carter and Kohn, 1994; Chib, 1996), on bare arrays.

This is the paper's (3.7) and (3.8) with time reversed: it passes messages backward, and draws
forward.

`weight[k, j, t]` is the weight of being in k at step t after j: transition times likelihood. At
step 0, and wherever else a sequence starts, it must not depend on j.

The weights are asked for a chunk of time at once, and then forgotten, so a long series stays in the
processor's cache. That needs the backward draws to be made on the way forward: each step draws a
predecessor for every state, with one uniform, and the way back uses one of them.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from inhmm_jax.numerics import variates
from inhmm_jax.numerics.control_flow import materialize

# The weights of so many steps, from the given one on.
Weights = Callable[[Int[Array, ""], int], Float[Array, "width width chunk"]]
_LONGEST_CHUNK = 1024


def propose_path(
    u: Float[Array, " time"], u_accept: Float[Array, ""], weights: Weights, width: int
) -> tuple[Int[Array, " time"], Bool[Array, ""]]:
    """A path drawn in probability space, and whether it stands. Weights must be at most 1.

    This is a rejection sampler. Its envelope raises every weight to a level at which no message can
    underflow, and a path that used a raised weight is accepted with the ratio of true to raised.
    An accepted path is therefore an exact draw. On rejection, call `draw_path_in_log_space`.
    """
    level, size = jnp.finfo(u.dtype).tiny / jnp.finfo(u.dtype).eps / 0.1, _chunk_size(len(u))

    def forward(message: Array, step_weight: Array) -> tuple[Array, Array]:
        return (jnp.maximum(step_weight, level) * (message / message.sum())).sum(1), message

    def one_chunk(message: Array, chunk: tuple[Array, Array]) -> tuple[Array, Any]:
        weight = weights(chunk[0], size)
        message, before = lax.scan(forward, message, weight.transpose(2, 0, 1))
        before = materialize((before / before.sum(1, keepdims=True)).T)
        origin = _draw_origins(chunk[1], jnp.maximum(weight, level) * before)
        return message, (origin, jnp.take_along_axis(weight, origin[:, None], 1, mode="clip")[:, 0])

    last, (origin, weight) = lax.scan(one_chunk, jnp.ones(width, u.dtype), _chunks(u, size))
    path = _walk_back(variates.categorical(u[0], jnp.log(last)), origin)
    used = jnp.take_along_axis(weight, path.reshape(-1, 1, size), 1, mode="clip")
    is_sound = ~jnp.isnan(last).any()
    return path, is_sound & (u_accept < jnp.prod(jnp.where(used >= level, 1, used / level)))


def draw_path_in_log_space(
    u: Float[Array, " time"], log_weights: Weights, width: int
) -> tuple[Int[Array, " time"], Bool[Array, ""]]:
    """An exact path at any scale of weights, and whether any path has a finite, positive weight."""
    size = _chunk_size(len(u))

    def forward(message: Array, step_weight: Array) -> tuple[Array, Array]:
        following = logsumexp(step_weight + message, axis=1)
        return following - following.max(), message

    def one_chunk(message: Array, chunk: tuple[Array, Array]) -> tuple[Array, Array]:
        log_weight = log_weights(chunk[0], size)
        message, before = lax.scan(forward, message, log_weight.transpose(2, 0, 1))
        log_mass = log_weight + before.T
        return message, _draw_origins(chunk[1], jnp.exp(log_mass - log_mass.max(1, keepdims=True)))

    last, origin = lax.scan(one_chunk, jnp.zeros(width, u.dtype), _chunks(u, size))
    return _walk_back(variates.categorical(u[0], last), origin), ~jnp.isnan(last).any()


def _chunk_size(length: int) -> int:
    return length if length <= _LONGEST_CHUNK else math.gcd(length, _LONGEST_CHUNK // 2)


def _chunks(
    u: Float[Array, " time"], size: int
) -> tuple[Int[Array, " chunks"], Float[Array, "chunks chunk"]]:
    return jnp.arange(0, len(u), size, dtype=jnp.int32), u.reshape(-1, size)


def _draw_origins(
    u: Float[Array, " chunk"], mass: Float[Array, "width width chunk"]
) -> Int[Array, "width chunk"]:
    """For each k and t, a j in proportion to `mass`. Rounding never picks one that has none."""

    def consider(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, origin = carry
        return left - mass[:, j], jnp.where((left >= 0) & (mass[:, j] > 0), j, origin)

    left = u * mass.sum(1)
    start = (left, jnp.zeros(left.shape, jnp.int32))
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(mass)), consider, start)[1]


def _walk_back(
    last: Int[Array, ""], origin: Int[Array, "chunks width chunk"]
) -> Int[Array, " time"]:
    """Step 0 has no predecessor to draw, so its uniform is free to have picked `last`."""
    by_step = origin.swapaxes(1, 2).reshape(-1, origin.shape[1])
    return lax.scan(lambda state, own: (own[state], state), last, by_step, reverse=True)[1]
