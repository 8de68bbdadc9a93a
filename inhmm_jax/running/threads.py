"""Running chains on a CPU: one thread a chain, all calling the same compiled programs."""

import collections
import concurrent.futures
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from inhmm_jax.compilation import background, cache
from inhmm_jax.running import turns
from inhmm_jax.running.host_chain import Chain
from inhmm_jax.sweep import start
from inhmm_jax.sweep.order import Sweeper

_SECONDS_PER_CALL = 0.25  # so that progress shows, and Ctrl-C is answered
# The sweeps, of all chains, for which it pays to compile the halves joined: in place of compiling
# them apart, and as well as that.
_JOIN_INSTEAD, _JOIN_AS_WELL = 12_000, 30_000


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def next_budget(sweeps: int, seconds: float) -> int:
    """How many sweeps to ask for next, given the time that the last ones took."""
    return int(np.clip(sweeps * _SECONDS_PER_CALL / max(seconds, 1e-6), 1, 8 * max(sweeps, 1)))


def _start_of(chain: Chain) -> tuple[Any, ...]:
    return start.fit_mixture, chain.mixture_static, *chain.mixture_arguments()


def _kind_of(chain: Chain) -> Hashable:
    """Chains of one kind share their compiled code."""
    return chain.problem.program, chain.data.steps.x.shape


def _should_join(sweeps_left: int, runner: turns.Runner) -> bool:
    """The draws are the same either way."""
    enough = _JOIN_AS_WELL if runner.has_first_half else _JOIN_INSTEAD
    return sweeps_left >= enough or runner.has_joined


def _will_run_apart(sweeps_left: int, chain: Chain) -> bool:
    """A model that has been started before may have its halves joined already."""
    is_short = chain.state is None and sweeps_left < _JOIN_INSTEAD
    return is_short and not cache.holds(*_start_of(chain))


def run_in_threads(
    chains: Sequence[Chain], on_progress: Callable[[], None], num_threads: int | None = None
) -> None:
    """Run every chain to its end or its error. `on_progress` is called from the calling thread."""
    stop, x64 = threading.Event(), is_x64()
    left = collections.Counter[Hashable]()
    for chain in chains:
        left[_kind_of(chain)] += chain.settings.num_sweeps - chain.sweep

    def run(chain: Chain) -> None:
        sweeper, budget = Sweeper(chain.problem.program, chain.settings.sampler), 4
        joins = None
        with jax.enable_x64(x64):  # the setting may be local to the caller's thread
            if chain.state is None and not (chain.is_done or stop.is_set()):
                chain.start_from(jax.device_get(cache.call(*_start_of(chain))))
            while not (chain.is_done or stop.is_set()):
                stops, before = chain.next_stops(budget), chain.sweep
                runner = turns.Runner(sweeper, [chain.loaded(sweeper)])
                if joins is None:
                    joins = _should_join(left[_kind_of(chain)], runner)
                if joins:
                    snapshots = runner.run_joined(before, stops)
                else:
                    snapshots = runner.run(np.diff(stops, prepend=before), stops[None])
                chain.absorb(stops, snapshots)
                budget = next_budget(chain.sweep - before, runner.seconds)

    def compile_ahead(chain: Chain) -> None:
        """The transitions take longest, and need nothing from the model."""
        with jax.enable_x64(x64):
            sweeper = Sweeper(chain.problem.program, chain.settings.sampler)
            turns.Runner(sweeper, [chain.loaded(sweeper)]).first_half  # noqa: B018

    if chains and _will_run_apart(left[_kind_of(chains[0])], chains[0]):
        background.start(lambda: compile_ahead(chains[0]))  # if it fails, so will the chain
    pool = concurrent.futures.ThreadPoolExecutor(num_threads or num_cores())
    try:
        pending = {pool.submit(run, chain) for chain in chains}
        while pending:
            done, pending = concurrent.futures.wait(
                pending, 0.2, concurrent.futures.FIRST_COMPLETED
            )
            for future in done:
                future.result()
            on_progress()
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
