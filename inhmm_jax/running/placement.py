"""How a function of one chain is run: alone, or for many at once on an accelerator."""

import functools
import operator
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int

from inhmm_jax.compilation import cache
from inhmm_jax.running import memory

_BY_CHAIN = PartitionSpec("chains")
_MOST_SPARE = 128  # places on a device, which hardly slow it


class Alone:
    """One chain, with a thread of its own."""

    is_vectorized, most = False, 1

    def place(self, by_chain: Sequence[object]) -> Any:
        (only,) = by_chain
        return jax.device_put(only, may_alias=False)

    def place_array(self, by_chain: Int[np.ndarray, "chains ..."]) -> Any:
        return self.place(list(by_chain.astype(np.int32)))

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

    def __init__(self, devices: Sequence[jax.Device], memory_limit: int | None = None) -> None:
        self.mesh, self.width = Mesh(np.array(devices), ("chains",)), 0
        self.devices = list(devices)
        self.most, self._memory_limit = sys.maxsize, memory_limit  # chains at once, and bytes

    def narrow(self, most: int) -> None:
        """After a group found no room."""
        self.most, self.width = min(self.most, most), 0

    def place(self, by_chain: Sequence[object]) -> Any:
        needed = -(-len(by_chain) // self.mesh.size)
        step = min(1 << (needed - 1).bit_length(), _MOST_SPARE)
        each = max(needed, min(needed + -needed % step, self.most // self.mesh.size))
        self.width = max(self.width, each * self.mesh.size)
        padded = [*by_chain, *[by_chain[0]] * (self.width - len(by_chain))]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
        return jax.device_put(stacked, NamedSharding(self.mesh, _BY_CHAIN), may_alias=False)

    def place_array(self, by_chain: Int[np.ndarray, "chains ..."]) -> Any:
        """After `place`. Spare places get zeros."""
        padded = np.zeros((self.width, *by_chain.shape[1:]), np.int32)
        padded[: len(by_chain)] = by_chain
        return jax.device_put(padded, NamedSharding(self.mesh, _BY_CHAIN), may_alias=False)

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
        """Raises `MemoryError` if so many chains have no room; `most` then says how many have."""
        mapping = (function, static, self.mesh, len(placed))
        executable = cache.compiled(over_chains, mapping, *placed, *common, **options)
        needed, free = memory.bytes_on_device(executable), memory.device_bytes(self.devices)
        if needed > (free := min(free, self._memory_limit or free)):
            width = self.width
            self.narrow(max(1, width // self.mesh.size * free // needed * self.mesh.size))
            memory.require(needed, free, f"{width} chain(s) need", "Fit fewer rows or columns.")
        return executable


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
