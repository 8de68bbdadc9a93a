"""The paper's Tables 1 and 2: `python -m benchmarks.paper_tables [--models inhmm default]`.

The paper's four models run as published: its prior and sampler, one chain of 10,000 sweeps with
3,000 dropped, in the compiled loops of `paper_loops`. On the same data sets, `StickPrior()` runs
under this package's default sampler. The run resumes where it stopped.
"""

import argparse
import functools
import itertools
import warnings

import numpy as np
import pandas as pd

import inhmm_jax as inhmm
from benchmarks import paper_loops
from benchmarks.designs import simulate
from benchmarks.journal import Journal

GRID = np.linspace(-8, 8, 161)
# By design, length and model: the first quartiles at 1, 2 and 3 steps, the medians, and the means.
PRINTED = {
    (1, 250, "inhmm"): ((19, 20, 21), (54, 67, 68), (195, 247, 296)),
    (1, 250, "ihmmp"): ((102, 245, 309), (638, 781, 1244), (1140, 1696, 2053)),
    (1, 500, "inhmm"): ((11, 11, 12), (39, 50, 50), (99, 125, 135)),
    (1, 500, "ihmmp"): ((128, 323, 417), (403, 831, 1375), (1068, 1655, 2037)),
    (2, 250, "inhmm"): ((25, 29, 37), (82, 86, 110), (254, 247, 325)),
    (2, 250, "ihmmp"): ((411, 678, 546), (920, 1230, 1266), (1403, 1763, 1906)),
    (2, 500, "inhmm"): ((18, 16, 21), (48, 69, 52), (130, 131, 136)),
    (2, 500, "ihmmp"): ((176, 273, 399), (397, 704, 998), (959, 1419, 1736)),
}
MODELS = ["ihmmp", "inhmm", "default"]
UNIT = 1e-4


def errors(design: int, length: int, model: str, seed: int, quick: bool) -> dict:
    data = simulate(design, length, seed)
    if model == "default":
        program = (inhmm.models.inhmm1, inhmm.models.inhmm2)[design - 1](prior=inhmm.StickPrior())
        draws = 10 if quick else 250
        run = {"num_chains": 2, "num_warmup": draws, "num_samples": draws, "thinning": 3}
        idata = inhmm.fit(program, data.x, data.y, seed=seed, progress_bar=False, **run)
        density = inhmm.forecast(program, idata, data.x_future).density(GRID)
    else:
        run = {"chains": 1, "seed": seed} | ({"sweeps": 200, "dropped": 100} if quick else {})
        kind = {"regression": design == 2, "homogeneous": model == "ihmmp"}
        density = paper_loops.sample(data.x, data.y, data.x_future, GRID, **kind, **run).density
    squared = np.trapezoid((density - data.true_density(GRID)) ** 2, GRID)
    return {f"step {step}": error for step, error in enumerate(squared, 1)}


def report(results: pd.DataFrame) -> None:
    steps = ["step 1", "step 2", "step 3"]
    print(
        "| design | T | model | data sets | quartile | median | mean ± s.e. |\n"
        + "| --- " * 7
        + "|"
    )
    for (design, length), group in results.groupby(["design", "length"]):
        for model in MODELS:
            if printed := PRINTED.get((design, length, model)):
                cells = [", ".join(map(str, row)) for row in printed]
                print(f"| {design} | {length} | {model}, printed | 100 | {' | '.join(cells)} |")
            if len(found := group.loc[group["model"] == model, steps] / UNIT):
                cells = [", ".join(f"{v:.0f}" for v in found.quantile(q)) for q in (0.25, 0.5)]
                means = ", ".join(f"{found[s].mean():.0f} ± {found[s].sem():.0f}" for s in steps)
                print(
                    f"| {design} | {length} | {model} | {len(found)} | "
                    f"{' | '.join(cells)} | {means} |"
                )

    print("\nMISE of the default over that of the paper's prior and sampler, over the three steps:")
    paired = results.assign(error=results[steps].mean(axis=1))
    paired = paired.pivot(index=["design", "length", "seed"], columns="model", values="error")
    paired = paired.reindex(columns=["default", "inhmm"]).dropna()
    for name, pair in [*paired.groupby(["design", "length"]), ("all", paired)]:
        ratio = pair["default"].mean() / pair["inhmm"].mean()
        error = (pair["default"] - ratio * pair["inhmm"]).sem() / pair["inhmm"].mean()
        print(f"{name}: {ratio:.2f} ± {error:.2f} on {len(pair)} data sets")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--models", nargs="*", choices=MODELS, default=MODELS)
    parser.add_argument("--data-sets", type=int, default=100, help="for each design and length")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The chains")  # short runs: only the forecast is used
    journal = Journal("paper_tables", throwaway=options.quick)
    sizes = (
        (range(2), [1], [250]) if options.quick else (range(options.data_sets), [1, 2], [250, 500])
    )
    for seed, design, length in itertools.product(*sizes):
        for model in options.models:
            measure = functools.partial(errors, quick=options.quick)
            journal.run(measure, design=design, length=length, model=model, seed=seed)
    report(journal.table())


if __name__ == "__main__":
    main()
