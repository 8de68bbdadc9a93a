"""One chain on the host: it asks for sweeps, keeps the draws, and grows when it must."""

import threading
from typing import Any

import jax
import numpy as np

from inhmm_jax.process import variates
from inhmm_jax.program import padding
from inhmm_jax.program.reading import Problem
from inhmm_jax.results import draws as kept
from inhmm_jax.running.faults import describe_fault
from inhmm_jax.running.settings import Settings
from inhmm_jax.running.turns import DRAWS_PER_CALL, Loaded, Snapshots, draws_of, load
from inhmm_jax.sweep import chain_state, start
from inhmm_jax.sweep.advance import Schedule
from inhmm_jax.sweep.emission_half import Values
from inhmm_jax.sweep.order import FIRST_CAPACITY, Sweeper, data_of
from inhmm_jax.sweep.partition import first_partition


class Chain:
    """Its draws depend on `entropy` and the settings alone, not on how the sweeps are split up."""

    def __init__(self, problem: Problem, settings: Settings, entropy: tuple[int, ...]) -> None:
        self.problem, self.settings, self.entropy = problem, settings, entropy
        self.data = data_of(problem)
        names = Sweeper(problem.program, settings.sampler).tally_names(len(problem.steps.x))
        self.tally: Any = padding.canonical({name: np.zeros(2) for name in names})
        self.state: Any = None
        self.parts: list[kept.Kept] = []
        self.error: Exception | None = None
        self.is_abandoned = False  # another chain of its series has failed
        self.has_grown = False
        self.first_capacity = FIRST_CAPACITY[settings.sampler]
        self.lock = threading.Lock()  # held while state, tally and parts are out of step

    @property
    def sweep(self) -> int:
        return 0 if self.state is None else int(self.state.sweep)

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

    def mixture_arguments(self, key_words: int = 1) -> tuple[Any, ...]:
        rng = np.random.default_rng(self.entropy)
        key, partition = variates.key_data(rng, key_words), first_partition(self.problem, rng)
        return key, partition, self.data.inputs, self.data.steps.active

    def start_from(self, mixture: start.Mixture) -> None:
        self.take_state(self._first_state(mixture))

    def _first_state(self, mixture: start.Mixture) -> chain_state.ChainState:
        steps, program = self.problem.steps, self.problem.program
        return start.first_state(mixture, self.first_capacity.sticks, steps, program)

    def take_state(self, state: chain_state.ChainState) -> None:
        self.state = jax.tree.map(np.asarray, state)
        if self.state.fault != chain_state.NO_FAULT:
            self.error = describe_fault(self.problem, self.state)

    def next_stops(self, budget: int) -> np.ndarray:
        return self.settings.stops_after(self.sweep, budget, DRAWS_PER_CALL)

    def loaded(self, sweeper: Sweeper) -> Loaded:
        """Before the chain has started, with a state that has only the transitions' shapes."""
        state, settings = self.state or self._blank_state(), self.settings
        schedule = Schedule(*padding.canonical((settings.num_warmup, settings.thinning)))
        return load(sweeper, state, self.tally, self.data, schedule)

    def _blank_state(self) -> chain_state.ChainState:
        key, path, _, _ = self.mixture_arguments()
        label, fault = np.zeros(self.first_capacity.slots, np.int32), np.zeros((), np.int32)
        blank: Any = (key, path, label, Values({}, None, None), fault)
        return self._first_state(start.Mixture(*blank))

    def absorb(self, stops: np.ndarray, snapshots: Snapshots) -> None:
        with self.lock:
            self._absorb(stops, snapshots)

    def _absorb(self, stops: np.ndarray, snapshots: Snapshots) -> None:
        last = jax.tree.map(lambda leaf: leaf[-1].copy(), snapshots)
        self.take_state(last.state)
        if self.error is not None:
            return
        self.tally = last.tally
        reached = np.flatnonzero((stops <= self.sweep) & self.settings.keeps(stops))
        if len(reached):
            numbers = (stops[reached] - self.settings.num_warmup) // self.settings.thinning - 1
            draws = draws_of(self.problem, jax.tree.map(lambda leaf: leaf[reached], snapshots))
            self.parts.append(kept.keep(draws, numbers, self.problem, self.path_thinning))
        capacity = chain_state.capacity_of(self.state)
        if not self.is_done and not capacity.holds(last.need):
            self.has_grown = True
            self.state = chain_state.grow(
                self.problem.program, self.state, capacity.grown_for(last.need)
            )
