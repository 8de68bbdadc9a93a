"""The estimate of a fit's memory, over its measured peak: `python -m benchmarks.memory`."""

import argparse
import concurrent.futures
import ctypes
import gc
import multiprocessing
import threading
import warnings

import numpy as np
import pandas as pd
import psutil

import inhmm_jax as inhmm
from inhmm_jax.running import jobs

BASE = {"rows": 2000, "sequences": 1, "columns": 1, "predictors": 1, "draws": 500, "states": 2}
AXES = {
    "rows": {"rows": 100_000},
    "sequences": {"rows": 9000, "sequences": 3000},
    "columns": {"columns": 60},
    "predictors": {"predictors": 20},
    "draws": {"draws": 10_000},
    "states": {"rows": 4000, "states": 16},
}


def measure(rows, sequences, columns, predictors, draws, states):
    """In a process of its own, and after a first fit has compiled everything."""
    warnings.simplefilter("ignore")
    rng, estimates = np.random.default_rng(0), []
    x, regime = rng.normal(size=(rows, predictors)), np.arange(rows) // 50 % states
    y = np.squeeze(10 * regime[:, None] + rng.normal(size=(rows, columns)))
    model = inhmm.models.switching(prior=inhmm.StickPrior(sequence_offsets=sequences > 1))
    options = {"num_warmup": 200, "thinning": 1, "num_chains": 2, "progress_bar": False}
    options["sequences"] = np.arange(rows) * sequences // rows
    options["known_states"] = (
        np.where(np.arange(rows) % 5 == 0, regime, np.nan) if states > 2 else None
    )
    inhmm.fit(model, x, y, num_samples=2, **options)

    result = jobs.Job.result
    jobs.Job.result = lambda job: estimates.append(job.footprint.peak_bytes(2)) or result(job)
    gc.collect()
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # or the fit would reuse what is counted
    process, is_over = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not is_over.wait(0.002):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    try:
        inhmm.fit(model, x, y, num_samples=draws, **options)
    finally:
        is_over.set()
    return {"peak_mb": (max(sizes) - sizes[0]) / 1e6, "estimate_mb": estimates[0] / 1e6}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    axes = {"draws": {"rows": 200, "draws": 50}} if parser.parse_args().quick else AXES
    with concurrent.futures.ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        found = {name: pool.submit(measure, **BASE | axis).result() for name, axis in axes.items()}
    table = pd.DataFrame(found).T
    print(table.assign(ratio=table["estimate_mb"] / table["peak_mb"]).round(2))


if __name__ == "__main__":
    main()
