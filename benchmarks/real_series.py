"""Default fits of ten real series: their time, and whether their chains agree.

python -m benchmarks.real_series [--series NAME ...]

Warm-up is timed, and compiling is not. A run can be resumed.
"""

import argparse
import functools
import itertools
import json
import warnings

import numpy as np
import pandas as pd

import inhmm_jax as inhmm
from benchmarks import release, series
from benchmarks.agreement import BRIEF, compile_for_a_long_run, timed, worst
from benchmarks.journal import Journal
from inhmm_jax.data import datasets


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


def measure(name: str, seed: int, *, quick: bool = False) -> dict:
    model, *data = cases()[name]
    x, y = (None if values is None else values.to_numpy(float) for values in data)
    fit = functools.partial(inhmm.fit, model, x, y, progress_bar=False, seed=seed)
    fit(**BRIEF)
    idata, seconds = timed(lambda: fit(**BRIEF if quick else {}))
    quantities = {
        "log_emission": idata["sample_stats"]["log_emission"].values,
        "num_states": idata["posterior"]["num_states"].values,
        "forecast": forecast_means(model, idata, x),
    }
    settings = json.loads(idata["constant_data"].attrs["inhmm_manifest"])["settings"]
    each = {name: worst({name: values}) for name, values in quantities.items() if np.ptp(values)}
    return worst(quantities) | {
        "seconds": seconds,
        "num_states": float(quantities["num_states"].mean()),
        "thinning": settings["thinning"],
        "num_warmup": settings["num_warmup"],
        "slowest": min(each, key=lambda name: each[name]["ess"]),
        "diagnostics_r_hat": float(inhmm.diagnostics(idata)["r_hat"].max()),
    }


def seconds_of(seed: int) -> dict[str, float]:
    """Of each default fit, on either side."""
    found = {}
    for name, (model, *data) in cases().items():
        x, y = (None if values is None else values.to_numpy(float) for values in data)
        fit = functools.partial(inhmm.fit, model, x, y, progress_bar=False, seed=seed)
        compile_for_a_long_run(fit)
        found[name] = timed(fit)[1]
    return found


def report(results: pd.DataFrame) -> None:
    results = results.assign(
        r_hat=results[["r_hat", "diagnostics_r_hat"]].max(axis=1),
        thousands=results["thinning"] + results["num_warmup"] // 1000,
    )
    ranges = dict.fromkeys(["thousands", "seconds"], ("min", "max"))
    table = results.groupby("name", sort=False).agg(ranges | {"r_hat": "max", "ess": "min"})
    print(table.round(2).to_string())
    print(f"R-hat is at most 1.05 in {(results['r_hat'] <= 1.05).sum()} of {len(results)} runs.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short run")
    parser.add_argument("--series", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--release", type=int, default=0, help="the seeds to time it with too")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The chains")  # R-hat is what is being reported
    journal = Journal("real_series", throwaway=options.quick)
    if options.quick:
        options.series, options.seeds = ["US production"], 1
    for name, seed in itertools.product(options.series or cases(), range(options.seeds)):
        journal.run(functools.partial(measure, quick=options.quick), name=name, seed=seed)
    report(table := journal.table())
    for seed in range(options.release):
        total = sum(
            release.call("release", "benchmarks.real_series", "seconds_of", seed=seed).values()
        )
        now = table["seconds"].sum() / options.seeds
        print(f"All take {now:.0f} s, and {total:.0f} s in the last release: {now / total:.2f}.")


if __name__ == "__main__":
    main()
