"""What the gradient route costs beside the conjugate one, and ten predictors beside one.

python -m benchmarks.emissions [--quick]
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import inhmm_jax as inhmm
from benchmarks.designs import simulate
from inhmm_jax.program.primitives import Model

LENGTH, THINNING = 250, 5


def normal_model(declare: Callable[..., Any]) -> Model:
    def model(x: Any, y: Any = None) -> None:
        z = inhmm.hidden_states("z", x, inhmm.StickPrior())
        with inhmm.state_plate():
            variance = declare("variance", dist.InverseGamma(2.04, 0.208))
            mean = declare("mean", dist.Normal(0.0, jnp.sqrt(variance / 0.1)))
        numpyro.sample(
            "y", dist.Normal(mean[z], jnp.sqrt(variance)[z]), obs=inhmm.standardize("y", y)
        )

    return model


def timed_fit(model: Model, x: np.ndarray, y: np.ndarray, sweeps: int) -> tuple[Any, float]:
    """Four chains of `sweeps` each, a fifth of them warm-up, and the seconds that they took."""
    warmup = sweeps // 5
    settings: dict[str, Any] = {"num_warmup": warmup, "num_samples": (sweeps - warmup) // THINNING}
    start = time.perf_counter()
    idata = inhmm.fit(model, x, y, thinning=THINNING, progress_bar=False, **settings)
    return idata, time.perf_counter() - start


def worst_ess(idata: Any) -> float:
    stats = idata["sample_stats"]
    series = (stats["log_path"], stats["log_emission"], idata["posterior"]["num_states"])
    return min(float(az.ess(values.values.astype(float), method="bulk")) for values in series)


def report(title: str, columns: dict[str, list[float]], target: str) -> None:
    print(f"\n{title}, by data set")
    for name, values in columns.items():
        print(f"{name:>16}", *(f"{value:8.1f}" for value in values))
    first, second = columns
    ratios = np.divide(columns[second], columns[first])
    print(f"{second} over {first}: median {statistics.median(ratios):.2f}", end=" ")
    print(f"(from {min(ratios):.2f} to {max(ratios):.2f}); the target is {target}")


def main() -> None:
    warnings.filterwarnings("ignore", "The chains")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one data set and short chains")
    num_sets, sweeps = (1, 250) if parser.parse_args().quick else (3, 3_000)
    conjugate, gradient = normal_model(inhmm.conjugate), normal_model(numpyro.sample)
    cases = {"conjugate": (conjugate, 1), "gradient": (gradient, 1), "ten": (conjugate, 10)}
    speeds: dict[str, list[float]] = {name: [] for name in cases}
    costs: dict[str, list[float]] = {name: [] for name in cases}
    for seed in range(num_sets):
        series = simulate(1, LENGTH, seed=seed)
        # The nine further predictors are noise.
        x = np.column_stack([series.x, np.random.default_rng([seed, 1]).normal(size=(LENGTH, 9))])
        for name, (model, width) in cases.items():
            if seed == 0:
                timed_fit(model, x[:, :width], series.y, sweeps)  # compiles
            idata, seconds = timed_fit(model, x[:, :width], series.y, sweeps)
            speeds[name].append(worst_ess(idata) / seconds)
            costs[name].append(1e6 * seconds / (4 * sweeps))
    routes = {name: speeds[name] for name in ("conjugate", "gradient")}
    report("Effective draws a second", routes, "at least 0.33")
    widths = {"one predictor": costs["conjugate"], "ten predictors": costs["ten"]}
    report("Microseconds of wall time a sweep", widths, "at most 3")


if __name__ == "__main__":
    main()
