"""Forward filtering and backward sampling on bare arrays.

`weight[t, k, j]` is the weight of being in k at step t after j: transition times likelihood. At
step 0, and wherever else a sequence starts, it must not depend on j.
"""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from inhmm_jax.process import variates


def propose_path(
    u: Float[Array, " time"], u_accept: Float[Array, ""], weight: Float[Array, "time width width"]
) -> tuple[Int[Array, " time"], Bool[Array, ""]]:
    """A path drawn in probability space, and whether it stands. Weights must be at most 1.

    This is a rejection sampler. Its envelope raises every weight to a level at which no message can
    underflow, and a path that used a raised weight is accepted with the ratio of true to raised.
    An accepted path is therefore an exact draw. On rejection, call `draw_path_in_log_space`.
    """
    length, width, _ = weight.shape
    level = jnp.finfo(weight.dtype).tiny / jnp.finfo(weight.dtype).eps / 0.1

    def forward(message: Array, step_weight: Array) -> tuple[Array, Array]:
        return (jnp.maximum(step_weight, level) * (message / message.sum())).sum(1), message

    last, before = lax.scan(forward, jnp.ones(width, weight.dtype), weight)
    before /= before.sum(1, keepdims=True)

    def pick(u_step: Array, mass: Array) -> Array:
        total = jnp.cumsum(mass)
        return (total < u_step * total[-1]).sum(dtype=jnp.int32)

    def backward(state: Array, t: Array) -> tuple[Array, Array]:
        return pick(u[t], jnp.maximum(weight[t, state], level) * before[t]), state

    # Step 0 has no predecessor to draw, so its uniform picks the last state.
    times = jnp.arange(length)
    _, path = lax.scan(backward, pick(u[0], last / last.sum()), times, reverse=True)
    used = weight[times, path, jnp.roll(path, 1)]
    return path, u_accept < jnp.prod(jnp.where(used >= level, 1, used / level))


def draw_path_in_log_space(
    u: Float[Array, " time"], log_weight: Float[Array, "time width width"]
) -> tuple[Int[Array, " time"], Bool[Array, ""]]:
    """An exact path at any scale of weights, and whether any path has a finite, positive weight."""
    length, width, _ = log_weight.shape

    def forward(message: Array, step_weight: Array) -> tuple[Array, Array]:
        following = logsumexp(step_weight + message, axis=1)
        return following - following.max(), message

    last, before = lax.scan(forward, jnp.zeros(width, log_weight.dtype), log_weight)

    def backward(state: Array, t: Array) -> tuple[Array, Array]:
        return variates.categorical(u[t], log_weight[t, state] + before[t]), state

    _, path = lax.scan(backward, variates.categorical(u[0], last), jnp.arange(length), reverse=True)
    return path, ~jnp.isnan(last).any()
