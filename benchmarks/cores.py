"""Four chains on all cores against one core, and the demo from cold: `python -m benchmarks.cores`.

Each figure comes from a new process, so that nothing is compiled or pinned beforehand. Linux only.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time


def fit_on(cores: int, sweeps: int) -> None:
    os.sched_setaffinity(
        0, sorted(os.sched_getaffinity(0))[:cores]
    )  # before JAX starts its threads
    import inhmm_jax as inhmm
    from inhmm_jax.data.designs import simulate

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
    if not options.quick:
        with tempfile.TemporaryDirectory() as folder:
            demo = ["-m", "inhmm_jax", "demo", "--picture", f"{folder}/demo.png"]
            began = time.perf_counter()
            subprocess.run([sys.executable, *demo], check=True)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
        print(f"inhmm demo from cold: {time.perf_counter() - began:.0f} s, {peak:.2f} GiB")

    def seconds(cores: int) -> float:
        command = [
            "-W",
            "ignore",
            "-m",
            "benchmarks.cores",
            "--child",
            str(cores),
            "20" if options.quick else "1500",
        ]
        return float(subprocess.check_output([sys.executable, *command]))

    cores = len(os.sched_getaffinity(0))
    print(f"4 chains on {cores} cores: {seconds(1) / seconds(cores):.2f} times as fast as on one")


if __name__ == "__main__":
    main()
