"""NumPyro's distributions, with their fields in an order that is the same in every process.

NumPyro takes them from a set. Code that follows that order differs from one process to the next,
and JAX's cache on disk never finds it again.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np
import numpyro.distributions as dist


def parts_of(tree: Any) -> Iterator[Any]:
    """The tree and all that is in it."""
    yield tree
    if jax.tree_util.all_leaves([tree]):
        return
    children = jax.tree.leaves(tree, is_leaf=lambda part: part is not tree)
    if getattr(type(tree), "tree_flatten", None) is dist.Distribution.tree_flatten:
        children = [children[n] for n in np.argsort(tree.gather_pytree_data_fields())]
    for child in children:
        yield from parts_of(child)


def leaves_of(tree: dist.Distribution) -> list[Any]:
    return [part for part in parts_of(tree) if jax.tree_util.all_leaves([part])]


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Ordered:
    """For a distribution that JAX is to flatten, as it does the result of `jit` or `vmap`."""

    fn: Any

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, tuple[int, ...]]]:
        leaves, structure = jax.tree.flatten(self.fn)
        order = tuple(leaves_of(jax.tree.unflatten(structure, range(len(leaves)))))
        return [leaves[number] for number in order], (structure, order)

    @classmethod
    def tree_unflatten(cls, layout: tuple[Any, tuple[int, ...]], leaves: Sequence[object]) -> Self:
        structure, order = layout
        return cls(structure.unflatten([leaves[place] for place in np.argsort(order)]))
