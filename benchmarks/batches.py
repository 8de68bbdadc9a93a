"""Many series at once: `python -m benchmarks.batches`. It runs unchanged on a GPU.

Chains are short, so that the cost of handling each series is a large share and cannot hide.
"""

import argparse
import concurrent.futures
import threading
import time
import warnings

import jax
import numpy as np
import psutil

import inhmm_jax as inhmm
from benchmarks.designs import simulate
from tests.support.compilations import compilations

MODEL = inhmm.models.inhmm1(prior=inhmm.StickPrior())
SHORT = {"num_warmup": 20, "num_samples": 20, "thinning": 1, "num_chains": 2, "progress_bar": False}


def watched(run):
    """The result, the seconds taken, and the resident bytes before and at the peak."""
    process, done = psutil.Process(), threading.Event()
    before = process.memory_info().rss

    def watch():
        peak = before
        while not done.wait(0.05):
            peak = max(peak, process.memory_info().rss)
        return peak

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        peak, began = pool.submit(watch), time.perf_counter()
        try:
            result = run()
        finally:
            done.set()
        return result, time.perf_counter() - began, before, peak.result()


def many_series(quick: bool) -> None:
    lengths = [250, 251] if quick else np.linspace(200, 360, 77).astype(int)
    data = [simulate(1, int(length), seed) for seed, length in enumerate(lengths)]
    xs, ys = [one.x for one in data], [one.y for one in data]
    with compilations() as for_one:
        inhmm.fit_batch(MODEL, xs[:1], ys[:1], **SHORT)
    with compilations() as for_the_rest:
        inhmm.fit_batch(MODEL, xs, ys, **SHORT)
    print(
        f"programs compiled or loaded: {len(for_one)} for one length, "
        f"and {len(for_one) + len(for_the_rest)} for {len(xs)}",
        flush=True,
    )

    _, alone, *_ = watched(
        lambda: [inhmm.fit(MODEL, x, y, **SHORT) for x, y in zip(xs, ys, strict=True)]
    )
    _, batch, before, peak = watched(lambda: inhmm.fit_batch(MODEL, xs, ys, **SHORT))
    print(f"a series in a batch over one fit: {batch / alone:.2f} ({batch / len(xs):.2f} s each)")
    print(f"{len(xs)} series: peak {(peak - before) / 1e6:.0f} MB above the start", flush=True)
    _, tenfold, before, peak = watched(lambda: inhmm.fit_batch(MODEL, 10 * xs, 10 * ys, **SHORT))
    print(f"ten times the series: {tenfold / batch:.1f} times the time")
    print(
        f"{10 * len(xs)} series: peak {(peak - before) / 1e6:.0f} MB "
        "above the start, results included",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The chains")
    print(jax.devices())
    many_series(options.quick)


if __name__ == "__main__":
    main()
