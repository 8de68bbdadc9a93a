"""Effective draws a second, against the paper's sampler: `python -m benchmarks.effective_draws`.

ESS is ArviZ's bulk ESS over four chains, the worst of log_path, log_emission and num_states.
Warm-up is timed and compiling is not. Both run on every core.
The run resumes where it stopped.
"""

import argparse
import functools
import itertools
import warnings

import numpy as np
import pandas as pd

import inhmm_jax as inhmm
from benchmarks import paper_loops
from benchmarks.agreement import BRIEF, timed, worst
from benchmarks.designs import simulate
from benchmarks.journal import Journal

FIRST_SEED = 600  # apart from the data sets on which the sampler and the prior were chosen
PRIORS = {"paper prior": inhmm.StickPrior.paper(), "default prior": inhmm.StickPrior()}


def measure_fit(model, x, y, *, quick: bool) -> dict:
    fit = functools.partial(inhmm.fit, model, x, y, progress_bar=False)
    compiling = 0.0 if quick else timed(lambda: fit(**BRIEF))[1]
    idata, seconds = timed(lambda: fit(**BRIEF if quick else {}))
    quantities = {name: idata["sample_stats"][name].values for name in ("log_path", "log_emission")}
    quantities["num_states"] = idata["posterior"]["num_states"].values
    means = {f"mean {name}": float(values.mean()) for name, values in quantities.items()}
    return worst(quantities) | means | {"seconds": seconds, "compiling": compiling}


def measure(design: int, length: int, seed: int, method: str, quick: bool) -> dict:
    data, regression = simulate(design, length, seed), design == 2
    if method in PRIORS:
        model = (inhmm.models.inhmm1, inhmm.models.inhmm2)[design - 1](prior=PRIORS[method])
        return measure_fit(model, data.x, data.y, quick=quick)
    loops = functools.partial(
        paper_loops.sample, data.x, data.y, np.zeros(0), np.zeros(0), regression=regression
    )
    _, compiling = timed(lambda: loops(sweeps=40, dropped=0))
    result, seconds = timed(lambda: loops(**({"sweeps": 100, "dropped": 0} if quick else {})))
    quantities = {
        name: getattr(result, name) for name in ("log_path", "log_emission", "num_states")
    }
    means = {f"mean {name}": float(values.mean()) for name, values in quantities.items()}
    return worst(quantities) | means | {"seconds": seconds, "compiling": compiling}


def report(results: pd.DataFrame) -> None:
    results = results.assign(
        rate=results["ess"] / results["seconds"], agrees=results["r_hat"] <= 1.05
    )
    results["aim"] = (results["r_hat"] <= 1.01) & (results["ess"] >= 400)
    medians = dict.fromkeys(
        ["seconds", "ess", "rate", "r_hat", "mean num_states", "mean log_path"], "median"
    )
    summary = {"seed": "count", **medians, "agrees": "sum", "aim": "sum", "compiling": "max"}
    print(results.groupby(["design", "length", "method"]).agg(summary).round(3).to_string())
    rates = results.pivot(index=["design", "length", "seed"], columns="method", values="rate")
    if {"loops", "paper prior"} <= set(rates):
        ratios = (rates["paper prior"] / rates["loops"]).dropna()
        by_group = ratios.groupby(["design", "length"]).median().round(1).to_dict()
        print(
            f"ESS a second over loops: median {ratios.median():.1f}; "
            f"by design and length {by_group}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--methods", nargs="*", default=[*PRIORS, "loops"])
    parser.add_argument("--data-sets", type=int, default=10, help="for each design and length")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The chains")  # R-hat is what is being reported
    journal = Journal("effective_draws", throwaway=options.quick)
    sizes = (
        (range(1), [1], [250]) if options.quick else (range(options.data_sets), [1, 2], [250, 500])
    )
    for number, design, length, method in itertools.product(*sizes, options.methods):
        if method == "default prior" and options.quick:
            continue  # it would add only another compilation
        case = {"design": design, "length": length, "seed": FIRST_SEED + number, "method": method}
        journal.run(functools.partial(measure, quick=options.quick), **case)
    report(journal.table())


if __name__ == "__main__":
    main()
