"""Running chains to their end: each on a thread of its own, or together on accelerators.

Either way the calling thread only watches, so that it can show progress and answer Ctrl-C.
"""

import collections
import concurrent.futures
import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from inhmm_jax.compilation import cache
from inhmm_jax.compilation.devices import on_device
from inhmm_jax.numerics.cores import num_cores
from inhmm_jax.program import padding
from inhmm_jax.running import memory
from inhmm_jax.running.hardware import Hardware, is_x64
from inhmm_jax.running.host_chain import Chain
from inhmm_jax.running.placement import Alone, Vectorized
from inhmm_jax.sweep import chain_state, many_sweeps
from inhmm_jax.sweep.initialization import fit_mixture
from inhmm_jax.sweep.systematic_scan import Sweeper
from inhmm_jax.sweep.transition_half import Backend

Placement = Alone | Vectorized

_EMPTY: Any = np.zeros(2, np.int32)
_SECONDS_PER_CALL = 0.25
_SECONDS_BETWEEN_COPIES = 2.0  # of the chains' states to the host, for checkpoints
_RUNNING_OVER_COPYING = 50
_SECONDS_TO_STOP = 1.5  # after an interrupt, for the calls that are under way


def run_chains(
    chains: Sequence[Chain], hardware: Hardware, on_progress: Callable[[], None] = lambda: None
) -> None:
    """Run every chain to its end or its error. `on_progress` is called from the calling thread."""
    hardware, stop, x64 = hardware.for_chains(len(chains)), threading.Event(), is_x64()
    backend = hardware.backend_for(chains[0].settings.sampler)
    tasks: list[Callable[[], Any]]
    if hardware.is_vectorized:
        together = functools.partial(Vectorized, hardware.chosen_devices, hardware.memory_limit)
        tasks = [functools.partial(_run, chains, together, backend, stop)]
    else:
        tasks = [functools.partial(_run, [chain], Alone, backend, stop) for chain in chains]
        if chains[0].state is None:
            tasks.insert(1, functools.partial(_compile_ahead, chains[0], backend, stop))

    def in_thread(task: Callable[[], Any]) -> None:
        # These settings are local to a thread.
        with jax.enable_x64(x64), on_device(hardware.chosen_devices[0]):
            task()

    pool = concurrent.futures.ThreadPoolExecutor(hardware.num_threads or num_cores())
    pending = {pool.submit(in_thread, task) for task in tasks}
    try:
        while pending:
            done, pending = concurrent.futures.wait(pending, 0.2, "FIRST_COMPLETED")
            for future in done:
                future.result()
            on_progress()
    except BaseException:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
        concurrent.futures.wait([one for one in pending if one.running()], _SECONDS_TO_STOP)
        cache.forget_unfinished()
        raise
    pool.shutdown()


def next_budget(sweeps: int, seconds: float) -> int:
    """How many sweeps to ask for next, given the time that the last ones took."""
    return int(np.clip(sweeps * _SECONDS_PER_CALL / max(seconds, 1e-6), 1, 8 * max(sweeps, 1)))


def _run(
    chains: Sequence[Chain],
    new_placement: Callable[[], Placement],
    backend: Backend,
    stop: threading.Event,
) -> None:
    """Chains of one program and one set of shapes run together. One that grows joins others."""
    placements = collections.defaultdict[Hashable, Placement](new_placement)
    while (running := [chain for chain in chains if not chain.is_done]) and not stop.is_set():
        if placements[None].is_vectorized and backend == "jax":
            _shrink_before_first_sweep(running)
        shapes, members = next(iter(_by_shapes(running).items()))
        placement = placements[shapes]
        members = members[: math.ceil(len(members) / math.ceil(len(members) / placement.most))]
        try:
            if members[0].state is None:
                _start(members, placement)
            else:
                Group(members, [chain.state for chain in members], placement, backend).run(stop)
        except Exception as error:  # each chain is as it was last copied to the host
            lacks_room = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
            if lacks_room and isinstance(placement, Vectorized) and len(members) > 1:
                if placement.width:  # the plan did not foresee it
                    placement.narrow(len(members) // 2)
            elif members[0].problem is members[-1].problem:
                for chain in members:
                    chain.error = chain.error or error
            else:  # of one series, perhaps: halve the group until it is alone
                for half in (members[: len(members) // 2], members[len(members) // 2 :]):
                    _run(half, new_placement, backend, stop)


def _shrink_before_first_sweep(chains: Sequence[Chain]) -> None:
    """Never later: the moves in lockstep depend on the room, which must therefore settle."""
    for chain in chains:
        is_new = chain.state is not None and chain.sweep == 0 and not chain.has_grown
        if is_new and chain.settings.sampler == "default":
            chain.state = chain_state.shrink(chain.problem.program, chain.state)


def _by_shapes(chains: Sequence[Chain]) -> dict[Hashable, list[Chain]]:
    """With the groups that have yet to start first, and then the smallest in slots and sticks."""
    groups: dict[Hashable, list[Chain]] = {}
    for chain in sorted(chains, key=_capacity):
        shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves((chain.state, chain.data)))
        groups.setdefault((chain.problem.program, shapes, chain.first_capacity), []).append(chain)
    return groups


def _capacity(chain: Chain) -> tuple[int, int]:
    return (0, 0) if chain.state is None else chain_state.capacity_of(chain.state)


def _start(chains: Sequence[Chain], placement: Placement) -> None:
    placed = placement.place([one.mixture_arguments() for one in chains])
    start = placement.compiled(fit_mixture, chains[0].mixture_static, placed)
    _check_memory(chains, start, placement)
    mixtures = jax.tree.map(np.array, start(*placed))
    for number, chain in enumerate(chains):
        chain.start_from(placement.of_chain(mixtures, number))


def _compile_ahead(chain: Chain, backend: Backend, stop: threading.Event) -> None:
    """The loop, while another thread compiles the start."""
    with contextlib.suppress(Exception):  # the chain meets the same error, and reports it
        shapes = cache.result_shapes(fit_mixture, chain.mixture_static, *chain.mixture_arguments())
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        if not stop.is_set():
            Group([chain], [chain.first_state(blank)], Alone(), backend)


def _check_memory(chains: Sequence[Chain], executable: Any, placement: Placement) -> None:
    if not placement.is_vectorized:
        chains[0].compiled_bytes = max(chains[0].compiled_bytes, memory.bytes_to_run(executable))
        chains[0].check_memory()


class Group:
    """Chains that share one call of the loop. Their states and draws stay on the device between
    calls, until a buffer is full or a checkpoint may be due."""

    def __init__(
        self,
        chains: Sequence[Chain],
        states: Sequence[chain_state.ChainState],
        placement: Placement,
        backend: Backend,
    ) -> None:
        first, self.chains, self.placement, self.backend = chains[0], chains, placement, backend
        self.capacity = chain_state.capacity_of(states[0])
        sampler, together = first.settings.sampler, placement.is_vectorized
        is_small = self.capacity.sticks <= chain_state.MOST_STICKS_IN_LOCKSTEP
        in_lockstep = together and is_small and (sampler, backend) == ("default", "jax")
        sweeper = Sweeper(first.problem.program, sampler, backend, together, in_lockstep)
        self.room = memory.draws_per_call(len(first.data.inputs.y), together)
        blank = many_sweeps.blank_draws(sweeper, states[0], len(first.tally_names), self.room)
        self.position = placement.place(
            [
                many_sweeps.Buffers(state, chain.counts, blank, _EMPTY)
                for state, chain in zip(states, chains, strict=True)
            ]
        )
        self.fixed = placement.place(
            [(one.data, padding.canonical(one.schedule)) for one in chains]
        )
        self.schedule = many_sweeps.Schedule(*np.transpose([one.schedule for one in chains]))
        self.ends = np.array([one.settings.num_sweeps for one in chains])
        self.sweeps = np.array([state.sweep for state in states], int)
        zeros: Any = 0 * self.sweeps
        self.report = many_sweeps.Report(zeros, zeros, chain_state.Capacity(zeros, zeros), zeros)
        self.advance = placement.compiled(
            many_sweeps.advance,
            (sweeper,),
            (self.position, *self.fixed, placement.place_array(self.sweeps)),
            (np.int32(0),),
            donates_first=True,
        )

    def run(self, stop: threading.Event) -> None:
        """Until each chain has ended, failed, or outgrown its room."""
        _check_memory(self.chains, self.advance, self.placement)
        going, budget = np.ones(len(self.chains), bool), 4
        next_copy = time.monotonic() + _SECONDS_BETWEEN_COPIES
        while going.any() and not stop.is_set():
            began, before = time.monotonic(), self.sweeps
            going &= self._call(going, budget)
            now = time.monotonic()
            budget = next_budget((self.sweeps - before).max(), now - began)
            if now > next_copy or (going & self.report.is_full).any():
                self._copy_to_host()
                spent = time.monotonic() - now
                next_copy = now + max(_SECONDS_BETWEEN_COPIES, _RUNNING_OVER_COPYING * spent)
        self._copy_to_host()

    def _call(self, going: Bool[np.ndarray, " chains"], budget: int) -> Bool[np.ndarray, " chains"]:
        """Returns which chains can go on."""
        stops = np.minimum(self.sweeps + budget, self.ends) * going
        due = self.schedule.num_kept(stops - 1) - self.schedule.num_kept(self.sweeps) + 1
        self.position, report = self.advance(
            self.position,
            *self.fixed,
            self.placement.place_array(stops),
            np.int32(min(due.max(), self.room)),
        )
        self.report = report = jax.tree.map(
            lambda leaf: np.array(leaf, ndmin=1)[: len(self.chains)], report
        )
        self.sweeps = report.sweep.astype(int)
        for chain, sweep in zip(self.chains, self.sweeps.tolist(), strict=True):
            chain.sweep_on_device = sweep
        is_wanted = [chain.error is None and not chain.is_abandoned for chain in self.chains]
        is_sound = (report.fault == chain_state.NO_FAULT) & self.capacity.holds(report.need)
        return is_sound & is_wanted & (self.sweeps < self.ends)

    def _copy_to_host(self) -> None:
        positions, report = jax.tree.map(np.asarray, self.position), self.report
        for number, chain in enumerate(self.chains):
            need = chain_state.Capacity(report.need.slots[number], report.need.sticks[number])
            is_outgrown = not chain_state.capacity_of(chain.state).holds(need)
            if self.sweeps[number] > chain.sweep or (is_outgrown and not chain.is_done):
                chain.backends |= {self.backend}
                chain.catch_up(self.placement.of_chain(positions, number), need)
        empty = self.placement.place_array(np.tile(_EMPTY, (len(self.chains), 1)))
        self.position = self.position._replace(filled=empty)
