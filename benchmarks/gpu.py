"""Whether the GPU path is right, and how fast it is: `python -m benchmarks.gpu`.

It needs no network, and exits with 1 if a check fails. Without a GPU it compiles for one.
"""

import argparse
import contextlib
import dataclasses
import time
import warnings
from unittest import mock

import jax
import numpy as np

import inhmm_jax as inhmm
from benchmarks import h100
from benchmarks.agreement import timed
from benchmarks.new_data import two_regimes
from inhmm_jax.compilation import cache
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem
from inhmm_jax.results import draws
from inhmm_jax.results.diagnostics import quantities_of
from inhmm_jax.running import memory
from inhmm_jax.running.hardware import Hardware
from inhmm_jax.running.jobs import Job
from inhmm_jax.running.runner import run_chains
from inhmm_jax.running.settings import Settings
from tests.support import seven_points

MODEL, ROWS, SERIES = inhmm.models.switching(), 300, 1000
COMPARED = 32  # series that the CPU fits too
LARGEST_ERROR, LARGEST_SCORE = 0.015, 4.0


def is_exact(device: jax.Device) -> bool:
    run = {"num_chains": 128, "num_warmup": 500, "num_samples": 250, "thinning": 4}
    errors = seven_points.errors(seven_points.fit(devices=[device], backend="jax", **run))
    worst = max(errors.values())
    print(f"The largest error against the exact posterior is {worst:.4f}; allowed {LARGEST_ERROR}.")
    return worst < LARGEST_ERROR


def jobs_of(count: int, settings: Settings) -> list[Job]:
    data = (read_observations(*two_regimes(ROWS, seed)) for seed in range(count))
    return [Job(read_problem(MODEL, one), settings, (n,)) for n, one in enumerate(data)]


def sweeps_a_second(jobs: list[Job], hardware: Hardware, length: int) -> float:
    """After a warm-up, which compiles. Compiling for a chain that grows later is not counted."""
    chains, compiling, usual = [chain for job in jobs for chain in job.chains], [], cache.compiled
    run_chains(chains, hardware)
    for chain in chains:
        chain.settings = dataclasses.replace(chain.settings, num_samples=1 + length // 8)

    def compiled(*arguments, **options):
        executable, seconds = timed(lambda: usual(*arguments, **options))
        compiling.append(seconds)
        return executable

    before = sum(job.sweeps for job in jobs)
    with mock.patch.object(cache, "compiled", compiled):
        seconds = timed(lambda: run_chains(chains, hardware))[1] - sum(compiling)
    if error := next((job.error for job in jobs if job.error), None):
        raise error
    return (sum(job.sweeps for job in jobs) - before) / seconds


def means_of(job: Job) -> list[float]:
    kept = draws.stack([draws.join(chain.parts) for chain in job.chains])
    return [one.mean() for one in quantities_of(job.problem.program, kept.draws, 0.0).values()]


def agrees_with_the_cpu(device: jax.Device, count: int, length: int) -> bool:
    settings = Settings(num_warmup=2 * length, num_samples=1, path_thinning=None)
    there, here = jobs_of(count, settings), jobs_of(min(count, COMPARED), settings)
    fast = sweeps_a_second(there, Hardware(devices=[device], backend="jax"), length)
    usual = sweeps_a_second(here, Hardware("parallel", backend="native", num_threads=1), length)
    gaps = np.subtract(*([means_of(job) for job in jobs[:COMPARED]] for jobs in (there, here)))
    scores = gaps.mean(0) / gaps.std(0, ddof=1) * np.sqrt(len(gaps))
    print(
        "Mean log_path, log_emission and num_states differ from the CPU's by "
        f"{scores.round(1).tolist()} standard errors; allowed {LARGEST_SCORE}."
    )
    print(f"{count} series of {ROWS} rows: {fast:,.0f} sweeps a second on {device.device_kind},")
    print(f"and {usual:,.0f} on one native core. The ratio is {fast / usual:.2f}.")
    if peak := (device.memory_stats() or {}).get("peak_bytes_in_use"):
        print(f"The device's peak memory was {peak / 1e9:.2f} GB.")
    return bool((np.abs(scores) < LARGEST_SCORE).all())


def describe_without_a_gpu(*, has_compiler: bool) -> None:
    usual, found = cache.compiled, []

    def compiled(function, static, *arguments, **options):
        if function.__name__ == "over_chains" and static[0].__name__ == "advance":
            found.append(h100.lowered(function, static, arguments, 4096, has_compiler=has_compiler))
            raise InterruptedError
        return usual(function, static, *arguments, **options)

    with mock.patch.object(cache, "compiled", compiled), contextlib.suppress(InterruptedError):
        inhmm.fit(
            MODEL,
            *two_regimes(ROWS, 0),
            num_chains=1,
            progress_bar=False,
            chain_method="vectorized",
            backend="jax",
        )
    print(f"There is no GPU. The sweep of {SERIES} series of {ROWS} rows lowers for CUDA.")
    if has_compiler:
        executable, seconds = timed(lambda: h100.compiled(found[0]))
        planned = memory.bytes_on_device(executable) / 1e9
        print(f"For an H100 it compiles in {seconds:.0f} s, and would be given {planned:.1f} GB.")
        print("python -m benchmarks.gpu_program counts its bytes, and its waits for the host.")
    else:
        print(f"To compile it for an H100 too: {h100.CURE}")
    print("Nothing was run on a GPU, and nothing was timed there.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only lower the sweep")
    parser.add_argument("--rehearse", action="store_true", help="take the CPU for a small GPU")
    options, began = parser.parse_args(), time.perf_counter()
    warnings.filterwarnings("ignore", "The chains")
    has_compiler, device = h100.prepare(), jax.devices()[0]
    if options.quick or (device.platform == "cpu" and not options.rehearse):
        describe_without_a_gpu(has_compiler=has_compiler and not options.quick)
        return
    count, length = (8, 400) if options.rehearse else (SERIES, 400)
    is_right = is_exact(device) & agrees_with_the_cpu(device, count, length)
    print(f"{'Passed' if is_right else 'FAILED'}, in {time.perf_counter() - began:.0f} s.")
    raise SystemExit(not is_right)


if __name__ == "__main__":
    main()
