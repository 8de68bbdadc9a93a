"""The multinomial draw of one coordinate of x* given W."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from inhmm_jax.numerics import variates


def draw_centre(
    u: Float[Array, " sticks"],
    centre: Int[Array, " sticks"],
    beta: Float[Array, " sticks"],
    x: Float[Array, " time"],
    grid: Float[Array, " grid"],
    residual: Float[Array, "time sticks"],
    reached: Float[Array, "time sticks"],
    grid_size: int | Int[Array, ""],
) -> Int[Array, " sticks"]:
    """`residual` is W - η at the current `centre`, and 0 where `reached` is 0.

    Power sums make the cost time + grid, not time × grid. They are taken about the mean of the
    steps that reach the stick, and compare with the current centre, so little cancels in float32.
    """
    count = reached.sum(0)
    middle = (reached * x[:, None]).sum(0) / count.clip(1)
    deviation = reached * (x[:, None] - middle)
    # A move to each grid point adds `level - tilt·deviation` to every residual.
    tilt = 2 * beta * (grid[:, None] - grid[centre])
    level = tilt * ((grid[:, None] + grid[centre]) / 2 - middle)
    log_weight = (
        tilt * (residual * deviation).sum(0)
        - level * residual.sum(0)
        - (count * level**2 + tilt**2 * (deviation**2).sum(0)) / 2
    )
    return variates.categorical(
        u, jnp.where(jnp.arange(len(grid)) < grid_size, log_weight.T, -jnp.inf)
    )
