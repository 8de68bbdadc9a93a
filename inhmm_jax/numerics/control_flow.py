"""Control flow and reductions that stay cheap both alone on a CPU and under `vmap` on a GPU."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

Tree = TypeVar("Tree")


def when(condition: Bool[Array, ""], change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`change(value)` if `condition`, else `value`. Under `vmap` it runs only if some chain needs
    it, where `lax.cond` would always run it."""
    branches = (lambda old: select(condition, change(old), old), lambda old: old)
    return lax.cond(_in_any_chain(condition), *branches, value)


@jax.custom_batching.custom_vmap
def _in_any_chain(condition: Array) -> Array:
    return condition


@_in_any_chain.def_vmap
def _over_chains(_size: int, _is_batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_any_chain(condition.any()), False


def select(condition: Bool[Array, "..."], chosen: Tree, other: Tree) -> Tree:
    """`where` over two trees, with `condition` along the leading axes of every leaf."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(
            condition.reshape(condition.shape + (1,) * (a.ndim - condition.ndim)), a, b
        )

    return jax.tree.map(pick, chosen, other)


def sum_by(
    group: Int[Array, " time"], values: Float[Array, "time *shape"], num_groups: int
) -> Float[Array, "groups *shape"]:
    """The sum of `values` in each group."""

    def scatter() -> Array:
        total = jnp.zeros((num_groups, *values.shape[1:]), values.dtype)
        return total.at[group].add(values, mode="drop", wrap_negative_indices=False)

    def multiply() -> Array:
        # A GPU scatters with atomic adds, whose order, and so rounding, varies from run to run.
        members = jax.nn.one_hot(group, num_groups, dtype=values.dtype, axis=0)
        return jnp.tensordot(members, values, 1, precision="highest")

    return lax.platform_dependent(cpu=scatter, default=multiply)


def materialize(value: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """`value`, computed once and stored.

    XLA would otherwise fuse its whole computation into each consumer, and repeat it for every
    element that a gather reads, or round a decision one way here and the other way there. It drops
    `optimization_barrier` before it fuses, but it never fuses a scatter, and this one changes
    nothing.
    """
    if value.size == 0:
        return value
    # The second is out of bounds. Were the two alike, XLA would compile a program to fill them in.
    places, additions = np.array([0, value.size]), np.array([0, 2], value.dtype)
    flat = value.ravel().at[places].add(additions, mode="drop", wrap_negative_indices=False)
    return flat.reshape(value.shape)


def materialize_on_cpu(value: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """Where that only saves time. A GPU would rather compute again than read its memory."""
    return lax.platform_dependent(value, cpu=materialize, default=lambda same: same)
