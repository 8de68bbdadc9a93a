"""Four chains on all cores against one core: `python -m benchmarks.cores`.

Each figure comes from a new process, so that nothing is compiled or pinned beforehand. Linux only.
"""

import argparse
import os
import subprocess
import sys
import time


def fit_on(cores: int, sweeps: int) -> None:
    os.sched_setaffinity(
        0, sorted(os.sched_getaffinity(0))[:cores]
    )  # before JAX starts its threads
    import inhmm_jax as inhmm
    from benchmarks.designs import simulate

    data, times = simulate(1, 250, 0), []
    for warmup in (0, sweeps, sweeps, sweeps):
        began = time.perf_counter()
        settings = {"num_warmup": warmup, "num_samples": 4, "progress_bar": False}
        inhmm.fit(inhmm.models.inhmm1(), data.x, data.y, **settings)
        times.append(time.perf_counter() - began)
    print(min(times[1:]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--child", type=int, nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        fit_on(*options.child)
        return

    def seconds(cores: int) -> float:
        command = [
            "-W",
            "ignore",
            "-m",
            "benchmarks.cores",
            "--child",
            str(cores),
            "20" if options.quick else "10000",
        ]
        return float(subprocess.check_output([sys.executable, *command]))

    cores = len(os.sched_getaffinity(0))
    print(f"4 chains on {cores} cores: {seconds(1) / seconds(cores):.2f} times as fast as on one")


if __name__ == "__main__":
    main()
