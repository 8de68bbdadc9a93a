"""Running chains on accelerators: many at once under `vmap`, and sharded over every device."""

import collections
import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from inhmm_jax.compilation import cache
from inhmm_jax.program import padding
from inhmm_jax.running import turns
from inhmm_jax.running.host_chain import Chain
from inhmm_jax.running.threads import next_budget
from inhmm_jax.sweep.order import Sweeper
from inhmm_jax.sweep.start import fit_mixture

_LANES = PartitionSpec("lanes")


def over_lanes(
    function: Callable[..., Any], static: tuple[Hashable, ...], mesh: Mesh, *lanes: Any
) -> Any:
    """`function(*static, *lane)` for every lane. Devices never wait for one another."""

    def on_one_device(*lanes: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return jax.vmap(functools.partial(function, *static))(*lanes)

    specs: dict[str, Any] = {"in_specs": _LANES, "out_specs": _LANES}
    return jax.shard_map(on_one_device, mesh=mesh, check_vma=False, **specs)(*lanes)


class Lanes:
    """Where a group of chains runs. Spare lanes repeat a chain, so that a group that loses members
    needs no new compilation."""

    def __init__(self, devices: Sequence[jax.Device]) -> None:
        self.mesh, self.width, self.budget = Mesh(np.array(devices), ("lanes",)), 0, 4

    def place(self, by_chain: list[Any]) -> Any:
        each = 1 << (-(-len(by_chain) // self.mesh.size) - 1).bit_length()
        self.width = max(self.width, each * self.mesh.size)
        padded = by_chain + [by_chain[0]] * (self.width - len(by_chain))
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
        return jax.device_put(stacked, NamedSharding(self.mesh, _LANES))

    def compiled(self, function: Any, static: tuple[Hashable, ...], *lanes: Any) -> Any:
        return cache.compiled(over_lanes, (function, static, self.mesh), *lanes)


def run_vectorized(
    chains: Sequence[Chain], on_progress: Callable[[], None], devices: Sequence[jax.Device]
) -> None:
    """Run every chain to its end or its error.

    Chains of one program and one set of shapes run together. A chain that grows leaves its group
    for another, and the rest go on undisturbed.
    """
    places = collections.defaultdict[Hashable, Lanes](lambda: Lanes(devices))
    while running := [chain for chain in chains if not chain.is_done]:
        for group, members in _by_shapes(running).items():
            (_begin if members[0].state is None else _advance)(members, places[group])
            on_progress()


def _begin(members: list[Chain], lanes: Lanes) -> None:
    static = members[0].mixture_static
    arguments = lanes.place([chain.mixture_arguments(key_words=2) for chain in members])
    mixtures = jax.device_get(lanes.compiled(fit_mixture, static, *arguments)(*arguments))
    for lane, chain in enumerate(members):
        chain.start_from(jax.tree.map(operator.itemgetter(lane), mixtures))


def _advance(members: list[Chain], lanes: Lanes) -> None:
    sweeper = Sweeper(members[0].problem.program, members[0].settings.sampler, vectorized=True)
    own_stops = [chain.next_stops(lanes.budget) for chain in members]
    stops = np.array([padding.pad(own, max(map(len, own_stops))) for own in own_stops])
    num_turns = np.diff(stops, prepend=[[chain.sweep] for chain in members]).max(0)
    runner = turns.Runner(sweeper, [chain.loaded(sweeper) for chain in members], lanes)
    snapshots = runner.run(num_turns, stops)
    lanes.budget = next_budget(num_turns.sum(), runner.seconds)
    for lane, (chain, own) in enumerate(zip(members, own_stops, strict=True)):
        chain.absorb(own, jax.tree.map(operator.itemgetter((slice(len(own)), lane)), snapshots))


def _by_shapes(chains: Sequence[Chain]) -> dict[Hashable, list[Chain]]:
    groups: dict[Hashable, list[Chain]] = {}
    for chain in chains:
        shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves((chain.state, chain.data)))
        groups.setdefault((chain.problem.program, shapes, chain.first_capacity), []).append(chain)
    return groups
