"""Estimates of the memory that a fit needs, to size chunks and to refuse a job that cannot fit."""

import contextlib
from pathlib import Path

import jax
import psutil

from inhmm_jax.program.padding import padded_length
from inhmm_jax.program.reading import Problem
from inhmm_jax.running.settings import Settings
from inhmm_jax.sweep.loop import STICKS_PER_DRAW
from inhmm_jax.sweep.order import FIRST_CAPACITY

_TABLES = 6  # of slots by time: likelihoods, and predecessors with their weights
_STEPS_PER_CALL = 2**21
_BYTES_PER_DRAW = 4000  # sticks, parameters and statistics, at a typical depth
_COPIES_WHILE_JOINING = 3


def draws_per_call(length: int, is_vectorized: bool) -> int:
    """Enough that the host's work for a call is small beside the sweeps'."""
    return min(32 if is_vectorized else 512, max(_STEPS_PER_CALL // length, 8))


def working_bytes(length: int, settings: Settings) -> int:
    """For one running chain, before it has grown."""
    slots, sticks = FIRST_CAPACITY[settings.sampler]
    number = jax.dtypes.canonicalize_dtype(float).itemsize
    length, draws = padded_length(length), draws_per_call(length, False)
    by_step = (_TABLES * slots + 4 * draws) * number
    return length * by_step + 2 * (draws * STICKS_PER_DRAW + 2 * sticks) * slots * number


def result_bytes(length: int, settings: Settings) -> int:
    paths = (
        0 if settings.path_thinning is None else -(-settings.num_samples // settings.path_thinning)
    )
    return settings.num_chains * (settings.num_samples * _BYTES_PER_DRAW + paths * length)


def series_bytes(length: int, settings: Settings, chains_at_once: int) -> int:
    """The peak for one series, while it is being fitted."""
    running = min(chains_at_once, settings.num_chains) * working_bytes(length, settings)
    return running + _COPIES_WHILE_JOINING * result_bytes(length, settings)


def host_bytes() -> int:
    """The memory that is free, within the container's limit if there is one."""
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def device_bytes(devices: list[jax.Device]) -> int:
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in devices]
    return sum(limits) if all(limits) else host_bytes()


def require(needed: int, available: int, what: str, cure: str) -> None:
    if needed > available:
        raise MemoryError(
            f"{what} about {needed / 1e9:.3g} GB, and {available / 1e9:.3g} GB is available. {cure}"
        )


def require_for_steps(problem: Problem, settings: Settings) -> None:
    names = [site.name for site in problem.program.derived if site.time_axis is not None]
    cells = len(names) * len(problem.data) * settings.num_chains * settings.num_samples
    require(
        cells * problem.inputs.y.itemsize * (settings.path_thinning == 1),
        host_bytes(),
        f"The deterministic sites {names}, with a value for every step, need",
        "Lower num_samples and raise thinning, or leave them out with path_thinning=None.",
    )


def require_for_series(
    length: int, settings: Settings, chains_at_once: int, available: int
) -> None:
    needed = series_bytes(length, settings, chains_at_once)
    cure = "Lower num_chains, or fit a shorter series."
    if 2 * _COPIES_WHILE_JOINING * result_bytes(length, settings) > needed:
        cure = "Lower num_samples and raise thinning, or store fewer paths with path_thinning."
    require(needed, available, f"A fit of {length} rows needs", cure)
