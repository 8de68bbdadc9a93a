"""Running chains to their end: each on a thread of its own, or together on accelerators.

Either way the calling thread only watches, so that it can show progress and answer Ctrl-C.
"""

import collections
import concurrent.futures
import contextlib
import functools
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from inhmm_jax.compilation import cache
from inhmm_jax.process.cores import num_cores
from inhmm_jax.program import padding
from inhmm_jax.results import draws as kept
from inhmm_jax.running import memory
from inhmm_jax.running.hardware import Hardware, is_x64
from inhmm_jax.running.host_chain import Chain
from inhmm_jax.running.placement import Alone, Vectorized
from inhmm_jax.sweep import chain_state, loop
from inhmm_jax.sweep.order import Sweeper
from inhmm_jax.sweep.start import fit_mixture
from inhmm_jax.sweep.transition_half import Backend

Placement = Alone | Vectorized

_SECONDS_PER_CALL = 0.25
_SECONDS_BETWEEN_COPIES = 2.0  # of the chains' states to the host, for checkpoints
_SECONDS_TO_STOP = 1.5  # after an interrupt, for the calls that are under way


def run_chains(
    chains: Sequence[Chain], hardware: Hardware, on_progress: Callable[[], None] = lambda: None
) -> None:
    """Run every chain to its end or its error. `on_progress` is called from the calling thread."""
    backend, stop, x64 = (
        hardware.backend_for(chains[0].settings.sampler),
        threading.Event(),
        is_x64(),
    )
    tasks: list[Callable[[], Any]]
    if hardware.is_vectorized:
        together = functools.partial(Vectorized, hardware.chosen_devices)
        tasks = [functools.partial(_run, chains, together, backend, stop)]
    else:
        tasks = [functools.partial(_run, [chain], Alone, backend, stop) for chain in chains]
        if chains[0].state is None:
            tasks.insert(1, functools.partial(_compile_ahead, chains[0], backend, stop))

    def in_thread(task: Callable[[], Any]) -> None:
        with jax.enable_x64(x64):  # the setting may be local to the caller's thread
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
        shapes, members = next(iter(_by_shapes(running).items()))
        try:
            if members[0].state is None:
                _start(members, placements[shapes])
            else:
                states = [chain.state for chain in members]
                Group(members, states, placements[shapes], backend).run(stop)
        except Exception as error:  # of one series, perhaps: halve the group until it is alone
            if members[0].problem is members[-1].problem:
                for chain in members:
                    chain.error = chain.error or error
            else:
                for half in (members[: len(members) // 2], members[len(members) // 2 :]):
                    _run(half, new_placement, backend, stop)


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
    _check_memory(chains, start)
    mixtures = _fetch(start(*placed))
    for number, chain in enumerate(chains):
        chain.start_from(placement.of_chain(mixtures, number))


def _compile_ahead(chain: Chain, backend: Backend, stop: threading.Event) -> None:
    """The loop, while another thread compiles the start."""
    with contextlib.suppress(Exception):  # the chain meets the same error, and reports it
        shapes = cache.result_shapes(fit_mixture, chain.mixture_static, *chain.mixture_arguments())
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        if not stop.is_set():
            Group([chain], [chain.first_state(blank)], Alone(), backend)


def _check_memory(chains: Sequence[Chain], executable: Any) -> None:
    each = memory.bytes_to_run(executable) // len(chains)
    for chain in chains:
        chain.compiled_bytes = max(chain.compiled_bytes, each)
        chain.check_memory()


def _fetch(tree: Any) -> Any:
    """A copy: on a CPU, a view would share a buffer that the next call writes over."""
    return jax.tree.map(np.array, tree)


class Group:
    """Chains that share one call of the loop. Their states stay on the device between calls."""

    def __init__(
        self,
        chains: Sequence[Chain],
        states: Sequence[chain_state.ChainState],
        placement: Placement,
        backend: Backend,
    ) -> None:
        first, self.chains, self.placement, self.backend = chains[0], chains, placement, backend
        self.capacity = chain_state.capacity_of(states[0])
        self.room = memory.draws_per_call(len(first.data.inputs.y), placement.is_vectorized)
        self.position = placement.place(
            [chain.position_at(state) for state, chain in zip(states, chains, strict=True)]
        )
        self.fixed = placement.place(
            [(one.data, padding.canonical(one.schedule)) for one in chains]
        )
        self.sweeps = [int(state.sweep) for state in states]
        self.parts: list[list[kept.Kept]] = [[] for _ in chains]
        self.needs = [self.capacity] * len(chains)
        program, sampler = first.problem.program, first.settings.sampler
        self.advance = placement.compiled(
            loop.advance,
            (Sweeper(program, sampler, backend, placement.is_vectorized), self.room),
            (self.position, *self.fixed, placement.place([np.int32(0)] * len(chains))),
            (np.int32(0),),
            donates_first=True,
        )

    def run(self, stop: threading.Event) -> None:
        """Until each chain has ended, failed, or outgrown its room."""
        _check_memory(self.chains, self.advance)
        going, budget, copied_at = set(range(len(self.chains))), 4, time.monotonic()
        while going and not stop.is_set():
            began, before = time.monotonic(), list(self.sweeps)
            leaving = self._call(going, budget)
            now, most = time.monotonic(), max(np.subtract(self.sweeps, before))
            budget = next_budget(most, now - began)
            if now > copied_at + _SECONDS_BETWEEN_COPIES:
                self._copy_to_host(going)
                copied_at = time.monotonic()
            else:
                self._copy_to_host(leaving)
            going -= leaving
        self._copy_to_host(going)

    def _call(self, going: set[int], budget: int) -> set[int]:
        """Returns the chains that cannot go on."""
        stops, num_rounds, leaving = np.zeros(len(self.chains), np.int32), 0, set()
        for number in going:
            chain, sweep = self.chains[number], self.sweeps[number]
            schedule = chain.schedule
            full = schedule.sweep_of(schedule.num_kept(sweep) + self.room)
            stops[number] = stop = min(sweep + budget, chain.settings.num_sweeps, full)
            num_rounds = max(num_rounds, schedule.num_kept(stop - 1) - schedule.num_kept(sweep) + 1)
        self.position, reports = self.advance(
            self.position, *self.fixed, self.placement.place(list(stops)), np.int32(num_rounds)
        )
        reports = jax.tree.map(np.asarray, reports)
        for number in going:
            chain, report = self.chains[number], self.placement.of_chain(reports, number)
            sweep, is_sound = int(report.sweep), report.fault == chain_state.NO_FAULT
            numbers = np.arange(*map(chain.schedule.num_kept, (self.sweeps[number], sweep)))
            if len(numbers) and is_sound:
                self.parts[number].append(chain.keep(report.draws, numbers))
            self.sweeps[number], self.needs[number] = sweep, report.need
            chain.sweeps_on_device, chain.backends = (
                sweep - chain.sweep,
                chain.backends | {self.backend},
            )
            has_ended = sweep >= chain.settings.num_sweeps or chain.is_abandoned
            if has_ended or not is_sound or not self.capacity.holds(report.need):
                leaving.add(number)
        return leaving

    def _copy_to_host(self, numbers: set[int]) -> None:
        positions = _fetch(self.position) if numbers else None
        for number in numbers:
            position = _fetch(self.placement.of_chain(positions, number))
            self.chains[number].catch_up(position, self.needs[number], self.parts[number])
            self.parts[number] = []
