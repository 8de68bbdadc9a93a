"""Whole sweeps a second, beside the last release: `python -m benchmarks.sweeps`.

On the ten real series, a `fit` of four chains of 9,000 sweeps is timed from its call to its result,
once compiled. The two posteriors are compared too. On 100,000 simulated rows, the time is that of
sweeps 21 to 60 of two chains, and the memory is the peak of the whole process.
"""

import argparse
import functools
import resource

import numpy as np
import pandas as pd

import inhmm_jax as inhmm
from benchmarks import release
from benchmarks.agreement import BRIEF, compile_for_a_long_run, timed, worst
from benchmarks.designs import simulate
from benchmarks.real_series import cases

RUN = {"num_warmup": 1000, "num_samples": 1000, "thinning": 8}
SIDES = ("release", "now")


def on_real_series(name: str, seed: int, quick: bool) -> dict:
    model, *data = cases()[name]
    x, y = (None if values is None else values.to_numpy(float) for values in data)
    fit = functools.partial(inhmm.fit, model, x, y, progress_bar=False, seed=seed)
    compile_for_a_long_run(fit)
    idata, seconds = timed(lambda: fit(**BRIEF if quick else RUN))
    quantities = {name: idata["sample_stats"][name].values for name in ("log_path", "log_emission")}
    quantities["num_states"] = idata["posterior"]["num_states"].values
    by_chain = {name: values.mean(1).tolist() for name, values in quantities.items()}
    return {"seconds": seconds, "ess": worst(quantities)["ess"]} | by_chain


def on_a_long_series(length: int) -> dict:
    data, model = simulate(1, length, 0), inhmm.models.inhmm1(prior=inhmm.StickPrior())
    run = {"num_samples": 1, "thinning": 1, "num_chains": 2, "progress_bar": False}
    fit = functools.partial(inhmm.fit, model, data.x, data.y, **run)
    _, early, late = (timed(lambda n=count: fit(num_warmup=n))[1] for count in (0, 19, 59))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # as Linux counts it
    return {"ms a sweep": 1e3 * (late - early) / 40, "GB": peak}


def report(runs: pd.DataFrame) -> None:
    logs = np.log(runs.pivot(index=["name", "seed"], columns="side", values=["seconds", "ess"]))
    table = np.exp(logs.groupby("name", sort=False).mean())
    for name in ("log_path", "log_emission", "num_states"):
        chains = runs.explode(name).astype({name: float}).groupby(["name", "side"])[name]
        mean, error = chains.mean().unstack(), chains.sem().unstack()
        table["z", name] = (mean["now"] - mean["release"]) / np.hypot(*error.T.to_numpy())
    print(table.round(2).to_string())
    for title, change in {"sweeps a second": -logs["seconds"], "ESS a sweep": logs["ess"]}.items():
        gain = change["now"] - change["release"]
        ratio = np.exp(gain.mean())
        print(f"{title} over the release's: {ratio:.2f} ± {ratio * gain.sem():.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short runs, without the release")
    parser.add_argument("--only", choices=["real", "long"])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    if options.quick:
        print(on_real_series("US production", 0, True), on_a_long_series(250))
        return
    measure = functools.partial(release.call, module="benchmarks.sweeps")
    if options.only != "long":
        runs = [
            {"name": name, "seed": seed, "side": side} | found
            for name in cases()
            for side in SIDES
            for seed, found in enumerate(
                measure(side, function="on_every_seed", name=name, count=options.seeds)
            )
        ]
        report(pd.DataFrame(runs))
    if options.only != "real":
        long = {side: measure(side, function="on_a_long_series", length=10**5) for side in SIDES}
        print(pd.DataFrame(long).assign(ratio=lambda t: t["release"] / t["now"]).round(2))


def on_every_seed(name: str, count: int) -> list[dict]:
    return [on_real_series(name, seed, False) for seed in range(count)]


if __name__ == "__main__":
    main()
