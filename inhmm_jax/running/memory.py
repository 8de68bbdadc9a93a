"""Estimates of the memory that a fit needs, to size chunks and to refuse a job that cannot fit.

`python -m benchmarks.memory` sets them against measured peaks.
"""

import contextlib
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil

from inhmm_jax.data.observations import Observations
from inhmm_jax.program.padding import padded_length
from inhmm_jax.program.reading import Problem
from inhmm_jax.results.derived import stored_sites
from inhmm_jax.results.draws import sketch_times
from inhmm_jax.running.settings import Settings
from inhmm_jax.sweep.chain_state import Capacity
from inhmm_jax.sweep.many_sweeps import STICKS_PER_DRAW
from inhmm_jax.sweep.systematic_scan import FIRST_CAPACITY

_TABLES = 6  # of slots by time: likelihoods, and predecessors with their weights
_STEPS_PER_CALL = 2**21
_STATISTICS = 40  # numbers in each draw: acceptance rates, log densities and the sticks' priors
_COPIES_WHILE_JOINING = 4
_USUAL = Capacity(slots=10, sticks=16)  # that the largest draw of a run occupies


def draws_per_call(length: int, is_vectorized: bool) -> int:
    """Enough that the host's work for a call is small beside the sweeps'."""
    return min(32 if is_vectorized else 512, max(_STEPS_PER_CALL // length, 8))


class Footprint(NamedTuple):
    """Of `data` under the model of `problem`, which may be that of another series in the batch."""

    problem: Problem
    data: Observations
    settings: Settings
    occupied: Capacity = _USUAL
    compiled_bytes: int = 0  # that XLA asks for to run one chain, once that is known

    @property
    def result_bytes(self) -> int:
        settings, data, slots = self.settings, self.data, self._used.slots
        numbers = self._parameters(2 * slots) + self._used.sticks * self._per_stick(slots)
        numbers += self.problem.program.imputes * np.isnan(data.y).sum()
        for site in stored_sites(self.problem.program, settings.path_thinning):
            numbers += (
                (1 if site.slot_axis is None else 2 * slots)
                * (1 if site.time_axis is None else data.y.size)
                * (1 if site.sequence_axis is None else len(data.sequence_ids))
            )
        every = 1 if self.problem.program.summarises_path else settings.path_thinning
        labels = len(sketch_times(data)) + len(data.sequence_ids) + len(data) / (every or np.inf)
        return int(settings.num_chains * settings.num_samples * (numbers * _width() + labels))

    @property
    def running_bytes(self) -> int:
        """Of one chain: its tables, its state and the buffer of its draws."""
        slots, sticks = FIRST_CAPACITY[self.settings.sampler].grown_for(self._used)
        length, columns = padded_length(len(self.data)), len(self.data.y_names)
        draws, predictors = draws_per_call(length, False), len(self.problem.steps.x)
        by_step = (_TABLES + columns + predictors) * slots + 10 * draws
        by_step += 2 * draws * columns * self.problem.program.imputes
        buffer = (draws * STICKS_PER_DRAW + 4 * sticks) * self._per_stick(slots)
        return _width() * (length * by_step + 2 * buffer + 2 * draws * self._parameters(slots))

    def peak_bytes(self, chains_at_once: int) -> int:
        running = max(self.running_bytes, self.compiled_bytes)
        at_once = min(chains_at_once, self.settings.num_chains)
        return at_once * running + _COPIES_WHILE_JOINING * self.result_bytes

    def require(self, chains_at_once: int, available: int) -> None:
        needed, cure = (
            self.peak_bytes(chains_at_once),
            "Lower num_chains, or fit fewer rows or columns.",
        )
        if 2 * _COPIES_WHILE_JOINING * self.result_bytes > needed:
            cure = "Lower num_samples and raise thinning, or store fewer paths with path_thinning."
        what = f"A fit of {len(self.data)} rows with up to {self._used.slots} states needs"
        require(needed, available, what, cure)

    @property
    def _used(self) -> Capacity:
        most = self.problem.program.prior.num_sticks or math.inf
        slots = max(self.occupied.slots, len(self.data.known_labels))
        return Capacity(min(slots, most), min(max(self.occupied.sticks, slots), most))

    def _parameters(self, slots: int) -> int:
        return _STATISTICS + sum(
            math.prod(site.shape[site.per_sequence :])
            * (slots if site.per_state else 1)
            * (len(self.data.sequence_ids) if site.per_sequence else 1)
            for site in self.problem.program.sites
        )

    def _per_stick(self, slots: int) -> int:
        offsets = 2 * len(self.data.sequence_ids) * self.problem.program.prior.sequence_offsets
        return (slots + 4) * (1 + len(self.problem.steps.x)) + offsets


def bytes_on_device(executable: Any) -> int:
    """XLA's own figure for each device, and a tenth for the allocator's gaps."""
    if (sizes := executable.memory_analysis()) is None:
        return 0
    given = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return int(1.1 * (given + sizes.temp_size_in_bytes))


def bytes_to_run(executable: jax.stages.Compiled) -> int:
    """XLA's own figure, which knows what the user's model computes; doubled, since the buffers
    of one call are not all returned to the system before the next."""
    sizes = executable.memory_analysis()
    return 0 if sizes is None else 2 * (sizes.temp_size_in_bytes + sizes.output_size_in_bytes)


def _width() -> int:
    return jax.dtypes.canonicalize_dtype(float).itemsize


def host_bytes() -> int:
    """The memory that is free, within the container's limit if there is one."""
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def device_bytes(devices: list[jax.Device]) -> int:
    """Of each device. Those that do not say share the host's."""
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in devices]
    return min(limits) or host_bytes() // len(devices)


def require(needed: int, available: int, what: str, cure: str) -> None:
    if needed > available:
        raise MemoryError(
            f"{what} about {needed / 1e9:.3g} GB, and {available / 1e9:.3g} GB is available. {cure}"
        )
