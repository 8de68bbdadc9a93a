"""Batches, beside the last release: `python -m benchmarks.vectorized [JOB ...]`.

sweeps: the processor's seconds to fit 32 series by the vectorised JAX kernels, once compiled.
host: the host's seconds for each call of 4,096 chains, with the device's own time left out.
saving: the seconds to save 20 fits of 4,000 draws, and to read all of them again.
"""

import contextlib
import copy
import tempfile
import time
from pathlib import Path
from unittest import mock

import arviz
import jax
import numpy as np

import inhmm_jax as inhmm
from benchmarks import release
from benchmarks.agreement import timed
from benchmarks.new_data import two_regimes
from inhmm_jax.compilation import cache
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem
from inhmm_jax.running import jobs
from inhmm_jax.running.settings import Settings

MODEL, IS_RELEASE = inhmm.models.switching(), "Batch" not in dir(inhmm)
IN_JAX = {"chain_method": "vectorized"} | ({} if IS_RELEASE else {"backend": "jax"})
SWEEPS_A_CALL, REAL = 8, 4


def sweeps(quick: bool) -> float:
    xs, ys = zip(*(two_regimes(300, seed) for seed in range(1 if quick else 32)), strict=True)

    def fit(count: int) -> float:
        began, run = time.process_time(), {"num_warmup": count, "num_samples": count // 8}
        inhmm.fit_batch(MODEL, xs, ys, **run, thinning=8, progress_bar=False, **IN_JAX)
        return time.process_time() - began

    fit(8)
    return fit(8 if quick else 64)


def host(quick: bool) -> float:
    """Four chains really run, and the results of the others are copies of theirs."""
    width, usual, on_device = 8 if quick else 4096, cache.compiled, [0.0]

    def compiled(function, static, *arguments, **options):
        def few(leaf):
            return jax.device_put(np.asarray(leaf)[:REAL], leaf.sharding) if leaf.ndim else leaf

        def call(*arguments):
            began = time.perf_counter()
            results = jax.tree.map(
                lambda leaf: jax.device_put(
                    np.concatenate([leaf] * (width // REAL)), leaf.sharding
                ),
                executable(*jax.tree.map(few, arguments)),
            )
            on_device[0] += time.perf_counter() - began
            return results

        began = time.perf_counter()
        executable = usual(function, static, *jax.tree.map(few, arguments), **options)
        on_device[0] += time.perf_counter() - began
        call.memory_analysis = lambda: None
        return call

    def run(job, calls: int) -> float:
        for chain in job.chains:
            chain.settings = Settings(0, chain.sweep // SWEEPS_A_CALL + calls, width, SWEEPS_A_CALL)
        on_device[0] = 0.0
        with jobs.Progress(0, shown=False) as bar:
            return timed(lambda: jobs.run_jobs([job], hardware, bar))[1] - on_device[0]

    hardware, problem = (
        jobs.Hardware(**IN_JAX),
        read_problem(MODEL, read_observations(*two_regimes(300, 0))),
    )
    run(first := jobs.Job(problem, Settings(num_chains=REAL)), 4)
    job = jobs.Job(problem, Settings(num_chains=width))
    for number, chain in enumerate(job.chains):
        chain.state = copy.deepcopy(first.chains[number % REAL].state)
    # The release does the same work at each call. Now a cycle is as long as the buffer of draws.
    calls, module = (2, "vectorized") if IS_RELEASE else (64, "runner")
    budget = mock.patch(f"inhmm_jax.running.{module}.next_budget", return_value=SWEEPS_A_CALL)
    with contextlib.ExitStack() as stack:
        stack.enter_context(budget)
        stack.enter_context(mock.patch.object(cache, "compiled", compiled))
        return run(job, calls) / calls


def saving(quick: bool) -> float:
    run = {"num_warmup": 100, "num_samples": 10 if quick else 1000, "thinning": 1}
    fit = inhmm.fit(inhmm.models.surveillance(), *counts(), progress_bar=False, **run)
    fits = dict.fromkeys(range(2 if quick else 20), fit)

    def there_and_back(folder: Path) -> list:
        if not IS_RELEASE:
            inhmm.Batch(fits).save(folder / "fits.zip")
            return inhmm.Batch.load(folder / "fits.zip").values()
        for key, one in fits.items():
            one.to_netcdf(folder / f"{key}.nc")
        return [arviz.from_netcdf(folder / f"{key}.nc") for key in fits]

    with tempfile.TemporaryDirectory() as folder:
        return timed(lambda: there_and_back(Path(folder)))[1]


def counts() -> tuple[np.ndarray, np.ndarray]:
    x, y = two_regimes(356, 0)
    return x, np.random.default_rng(0).poisson(np.exp(2 + y / 2))


if __name__ == "__main__":
    release.side_by_side("benchmarks.vectorized", __doc__, ("sweeps", "host", "saving"))
