"""Effective draws a second on real series, against the first release.

python -m benchmarks.real_series [--lengths default fixed] [--sides now release] [--series NAME ...]

A `default` fit chooses its own length, and a `fixed` one has 3,000 sweeps. Warm-up is timed, and
compiling is not. A run can be resumed.
"""

import argparse
import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import inhmm_jax as inhmm
from benchmarks import release, series
from benchmarks.agreement import BRIEF, compile_for_a_long_run, timed, worst
from benchmarks.journal import Journal
from inhmm_jax.data import datasets

SIDES = ["now", "release"]
LENGTHS = {"default": {}, "fixed": {"num_warmup": 1000, "num_samples": 1000, "thinning": 2}}


def cases() -> dict[str, tuple]:
    """The model, x and y. Each predictor is known before its step."""
    switching, economy = inhmm.models.switching, datasets.filardo()
    lagged = switching(lags=1)
    found = {"US production": (lagged, economy["leading_index"][:-1], economy["growth"][1:])}
    if not series.available():
        return found
    malaria, dengue = series.malaria(), series.dengue()
    quakes, geyser, elk, funds, speed, gnp = (
        series.table(f"{name}.csv")
        for name in ("earthquakes", "geyser", "elk", "fedfunds", "speed", "rgnp")
    )
    elk, counts = elk[elk["step"] > 0], inhmm.models.surveillance()
    return found | {
        "earthquakes": (switching("poisson"), None, quakes["count"]),
        "US GNP": (lagged, None, gnp["rgnp"]),
        "response times": (lagged, speed["Pacc"], speed["rt"]),
        "federal funds rate": (lagged, funds["ogap"][:-1], funds["fedfunds"][1:]),
        "elk": (switching(), elk["dist_water"], np.log(elk["step"])),
        "geyser, two responses": (switching(), None, geyser),
        "dengue, Bangkok, log scale": (
            lagged,
            dengue["TH-10"]["x"],
            np.log1p(dengue["TH-10"]["y"]),
        ),
        "malaria, log scale": (switching(), malaria["x"], np.log1p(malaria["y"])),
        "malaria, surveillance": (counts, malaria["x"], malaria["y"]),
    }


def forecast_means(model, idata, x) -> np.ndarray:
    """Each draw's mean for the next step, with the last predictor again."""
    shape = idata["posterior"]["num_states"].shape
    future = {"horizon": 1} if x is None else {"x_future": x[-1:]}
    mixture = inhmm.forecast(model, idata, **future)[0]._mixture
    weight = mixture.weight.reshape(*shape, -1)
    assert np.allclose(weight.sum(2) * np.prod(shape), 1, atol=1e-3)
    means = mixture.components.mean().reshape(weight.shape)
    return (weight * np.where(weight > 0, means, 0)).sum(2)


def measure(name: str, seed: int, length: str, side: str, *, quick: bool = False) -> dict:
    is_release = release.REPOSITORY not in Path(inhmm.__file__).resolve().parents
    assert is_release == (side == "release"), f"{side} would be measured with {inhmm.__file__}"
    model, *data = cases()[name]
    x, y = (None if values is None else values.to_numpy(float) for values in data)
    fit = functools.partial(inhmm.fit, model, x, y, progress_bar=False, seed=seed)
    if not quick:
        compile_for_a_long_run(fit)
    idata, seconds = timed(lambda: fit(**BRIEF if quick else LENGTHS[length]))
    quantities = {
        "log_emission": idata["sample_stats"]["log_emission"].values,
        "num_states": idata["posterior"]["num_states"].values,
        "forecast": forecast_means(model, idata, x),
    }
    each = {name: worst({name: values}) for name, values in quantities.items() if np.ptp(values)}
    return worst(quantities) | {
        "seconds": seconds,
        "num_states": float(quantities["num_states"].mean()),
        "thinning": json.loads(idata["constant_data"].attrs["inhmm_manifest"])["settings"][
            "thinning"
        ],
        "slowest": min(each, key=lambda name: each[name]["ess"]),
        "diagnostics_r_hat": float(inhmm.diagnostics(idata)["r_hat"].max()),
    }


def report(results: pd.DataFrame) -> None:
    results = results.assign(
        log_rate=np.log(results["ess"] / results["seconds"]),
        r_hat=results[["r_hat", "diagnostics_r_hat"]].max(axis=1),
    )
    summaries = {"seconds": "median", "ess": "median", "r_hat": "max", "log_rate": "mean"}
    table = results.groupby(["name", "side"], sort=False).agg(summaries)
    table = table.assign(rate=np.exp(table.pop("log_rate"))).unstack()
    print(table.round(2).to_string())
    agrees = (results["r_hat"] <= 1.05).groupby(results["side"]).agg(["sum", "size"])
    print("runs with R-hat at most 1.05:", agrees.to_dict("index"))
    if results["side"].nunique() == 2:
        ratios = table["rate", "now"] / table["rate", "release"]
        print(f"ESS a second over the release's: {np.exp(np.log(ratios).mean()):.2f}")


def run_under_the_release() -> None:
    command = ["-m", "benchmarks.real_series", *sys.argv[1:], "--sides", "release", "--is-release"]
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(
            [sys.executable, *command],
            cwd=release.unpack(Path(scratch)),
            env=os.environ | {"PYTHONPATH": str(release.REPOSITORY)},
            check=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short run, without the release")
    parser.add_argument("--lengths", nargs="*", choices=LENGTHS, default=list(LENGTHS))
    parser.add_argument("--sides", nargs="*", choices=SIDES, default=SIDES)
    parser.add_argument("--series", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--is-release", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The chains")  # R-hat is what is being reported
    journal = Journal("real_series", throwaway=options.quick)
    if options.quick:
        options.sides, options.lengths, options.seeds = ["now"], ["fixed"], 1
        options.series = ["US production"]
    for side in options.sides:
        if side == "release" and not options.is_release:
            run_under_the_release()
            continue
        runs = itertools.product(range(options.seeds), options.series or cases(), options.lengths)
        for seed, name, length in runs:
            case = {"name": name, "seed": seed, "length": length, "side": side}
            journal.run(functools.partial(measure, quick=options.quick), **case)
    if not options.is_release:
        for length, results in journal.table().groupby("length"):
            print(f"\nFits of {length} length")
            report(results)


if __name__ == "__main__":
    main()
