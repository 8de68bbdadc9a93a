"""How a function of one chain is run: alone, or for many at once on an accelerator."""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from inhmm_jax.compilation import cache

_BY_CHAIN = PartitionSpec("chains")


class Alone:
    """One chain, with a thread of its own."""

    is_vectorized = False

    def place(self, by_chain: Sequence[Any]) -> Any:
        (only,) = by_chain
        return jax.device_put(only, may_alias=False)

    def of_chain(self, fetched: Any, number: int) -> Any:
        return fetched

    def compiled(
        self,
        function: Callable[..., Any],
        static: tuple[Hashable, ...],
        placed: tuple[Any, ...],
        common: tuple[Any, ...] = (),
        **options: bool,
    ) -> Callable[..., Any]:
        """`function(*static, *placed, *common)`, where only `placed` differs among chains."""
        return cache.compiled(function, static, *placed, *common, **options)


class Vectorized:
    """Many chains under `vmap`, sharded over devices. Spare places repeat a chain, so that a
    smaller group needs no new compilation."""

    is_vectorized = True

    def __init__(self, devices: Sequence[jax.Device]) -> None:
        self.mesh, self.width = Mesh(np.array(devices), ("chains",)), 0

    def place(self, by_chain: Sequence[Any]) -> Any:
        each = 1 << (-(-len(by_chain) // self.mesh.size) - 1).bit_length()
        self.width = max(self.width, each * self.mesh.size)
        padded = [*by_chain, *[by_chain[0]] * (self.width - len(by_chain))]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
        return jax.device_put(stacked, NamedSharding(self.mesh, _BY_CHAIN), may_alias=False)

    def of_chain(self, fetched: Any, number: int) -> Any:
        return jax.tree.map(operator.itemgetter((number, ...)), fetched)

    def compiled(
        self,
        function: Callable[..., Any],
        static: tuple[Hashable, ...],
        placed: tuple[Any, ...],
        common: tuple[Any, ...] = (),
        **options: bool,
    ) -> Callable[..., Any]:
        mapping = (function, static, self.mesh, len(placed))
        return cache.compiled(over_chains, mapping, *placed, *common, **options)


def over_chains(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    mesh: Mesh,
    num_placed: int,
    *arguments: Any,
) -> Any:
    """Devices never wait for one another."""
    axes = tuple(0 if place < num_placed else None for place in range(len(arguments)))
    specs = tuple(PartitionSpec() if axis is None else _BY_CHAIN for axis in axes)
    on_one_device = jax.vmap(functools.partial(function, *static), axes)
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=specs, out_specs=_BY_CHAIN, check_vma=False
    )(*arguments)
