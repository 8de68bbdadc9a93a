"""One chain on the host: its latest state, the draws that it has kept, and its growth."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from inhmm_jax.numerics.keys import key_data
from inhmm_jax.program import padding
from inhmm_jax.program.reading import Problem
from inhmm_jax.results import draws as kept
from inhmm_jax.running.faults import describe_fault
from inhmm_jax.running.settings import Settings
from inhmm_jax.sweep import chain_state, initialization
from inhmm_jax.sweep.many_sweeps import Buffers, Schedule
from inhmm_jax.sweep.partition import first_partition
from inhmm_jax.sweep.systematic_scan import FIRST_CAPACITY, data_of, tally_names


class Chain:
    """Its draws depend on `entropy` and the settings alone, not on how the sweeps are split up."""

    def __init__(self, problem: Problem, settings: Settings, entropy: tuple[int, ...]) -> None:
        self.problem, self.settings, self.entropy = problem, settings, entropy
        self.data = data_of(problem)
        self.tally_names = tally_names(problem.program, settings.sampler, len(problem.steps.x))
        self.tally: Any = padding.canonical({name: np.zeros(2) for name in self.tally_names})
        self.state: Any = None
        self.parts: list[kept.Kept] = []
        self.sweep_on_device = 0  # `state` and `parts` may not have come so far yet
        self.backends: frozenset[str] = frozenset()  # that have made its sweeps
        self.error: Exception | None = None
        self.is_abandoned = False  # another chain of its series has failed
        self.has_grown = False
        self.compiled_bytes = 0
        self.check_memory: Callable[[], None] = lambda: None
        self.first_capacity = FIRST_CAPACITY[settings.sampler]
        self.lock = threading.Lock()  # held while state, tally and parts are out of step

    @property
    def sweep(self) -> int:
        return 0 if self.state is None else int(self.state.sweep)

    @property
    def latest_sweep(self) -> int:
        return max(self.sweep, self.sweep_on_device)

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.settings.num_warmup, self.settings.thinning)

    @property
    def path_thinning(self) -> int | None:
        """Until the result is built, a deterministic site may need paths that it will not hold."""
        return 1 if self.problem.program.summarises_path else self.settings.path_thinning

    @property
    def is_done(self) -> bool:
        return self.error is not None or self.is_abandoned or self.sweep >= self.settings.num_sweeps

    @property
    def mixture_static(self) -> tuple[Any, ...]:
        return self.problem.program, self.first_capacity.slots

    def mixture_arguments(self) -> tuple[Any, ...]:
        rng = np.random.default_rng(self.entropy)
        key, partition = key_data(rng), first_partition(self.problem, rng)
        return key, partition, self.data.inputs, self.data.steps.active

    def first_state(self, mixture: initialization.InitialClusters) -> chain_state.ChainState:
        steps, program = self.problem.steps, self.problem.program
        state = initialization.first_state(mixture, self.first_capacity.sticks, steps, program)
        return jax.tree.map(np.asarray, state)

    @property
    def counts(self) -> Any:
        return padding.canonical(np.reshape([self.tally[n] for n in self.tally_names], (-1, 2)))

    def _keep(self, written: kept.Draws, numbers: np.ndarray) -> kept.Kept:
        """The draws of a buffer; `numbers` counts them within the chain."""
        names = [*self.tally_names, "log_path", "log_emission"]
        stats = dict(zip(names, np.transpose(written.stats), strict=True))  # type: ignore[call-overload]
        return kept.keep(written._replace(stats=stats), numbers, self.problem, self.path_thinning)

    def start_from(self, mixture: initialization.InitialClusters) -> None:
        self._take_state(self.first_state(mixture))

    def catch_up(self, position: Buffers, need: chain_state.Capacity) -> None:
        """With the device, and the draws since the last time. `need` is that of the next sweep."""
        # Copies: on a CPU, a view would share a buffer that the next call writes over.
        state, tally = jax.tree.map(np.array, position[:2])
        numbers = np.arange(*map(self.schedule.num_kept, (self.sweep, state.sweep)))
        is_sound = state.fault == chain_state.NO_FAULT
        parts = [self._keep(position.draws, numbers)] if len(numbers) and is_sound else []
        with self.lock:
            self._take_state(state)
            self.tally = dict(zip(self.tally_names, tally, strict=True))
            self.parts.extend(parts)
            capacity = chain_state.capacity_of(self.state)
            if not self.is_done and not capacity.holds(need):
                self.has_grown, program = True, self.problem.program
                self.state = chain_state.grow(program, self.state, capacity.grown_for(need))
        try:
            self.check_memory()
        except MemoryError as error:
            self.error = self.error or error

    def _take_state(self, state: chain_state.ChainState) -> None:
        if state.fault != chain_state.NO_FAULT:
            self.error = describe_fault(self.problem, state)
        self.state = state
