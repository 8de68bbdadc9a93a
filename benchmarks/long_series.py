"""Default fits of long real series, and of several columns.

python -m benchmarks.long_series [--series NAME ...]

Compiling is timed. A run can be resumed.
"""

import argparse
import functools
import itertools
import time
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import inhmm_jax as inhmm
from benchmarks import series
from benchmarks.agreement import BRIEF, timed
from benchmarks.journal import Journal
from inhmm_jax.results.load import StoredFit


def rain_model(num_states: int | None):
    """Each station is dry, or has a gamma amount. They are independent given the state."""

    def model(x, y=None):
        z = inhmm.hidden_states("z", x, inhmm.StickPrior(num_sticks=num_states))
        with inhmm.state_plate():
            wet = numpyro.sample("wet", dist.Beta(1.0, 1.0).expand([6]).to_event(1))
            mean = numpyro.sample("mm", dist.LogNormal(1.5, 1.0).expand([6]).to_event(1))
            shape = numpyro.sample("shape", dist.LogNormal(0.0, 0.5))[z][:, None]
        amounts = dist.HurdleGamma(1 - wet[z], shape, shape / mean[z])
        numpyro.sample("rain", amounts.to_event(1), obs=y)

    return model


def choices(x, y=None, inputs=None):
    z = inhmm.hidden_states("z", x)
    with inhmm.state_plate():
        weights = numpyro.sample("weights", dist.Normal(0.0, 2.0).expand([3]).to_event(1))
    numpyro.sample("choice", dist.Bernoulli(logits=(weights[z] * inputs).sum(-1)), obs=y)


def rain() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The season and the sea's temperature, and six stations."""
    amounts, sea = series.table("trentino_rain.csv"), series.table("nino12.csv")
    days = pd.to_datetime(amounts.pop("date"))
    angle = 2 * np.pi * days.dt.day_of_year / 365.25
    nino = sea.set_index("month")["nino12"][days.dt.strftime("%Y-%m-01")].to_numpy()
    return pd.DataFrame({"sine": np.sin(angle), "cosine": np.cos(angle), "nino": nino}), amounts


def returns() -> tuple[pd.DataFrame, pd.DataFrame]:
    """A credit spread, and three assets."""
    table = series.table("weekly_returns.csv")
    return table[["spread"]], table[["sp500", "nasdaq", "oil"]]


def cases() -> dict[str, tuple]:
    """The model, x, y and any more arguments of `fit`."""
    energy, rat = series.table("energy.csv"), series.table("rat_choices.csv")
    inputs = np.c_[rat[["s1", "s2"]], np.ones(len(rat))]
    rewarded = rat.groupby("session")["correct"].shift(fill_value=1)
    by_session = {"covariates": {"inputs": inputs}, "sequences": rat["session"]}
    switching, (climate, amounts) = inhmm.models.switching, rain()
    return {
        "energy prices": (switching(lags=1), energy["Demand"], energy["Price"], {}),
        "weekly returns": (switching("multivariate_normal"), *returns(), {}),
        "rain, four years and states": (rain_model(4), climate[:1461], amounts[:1461], {}),
        "rat": (choices, rewarded, rat["choice_right"], by_session),
    }


def wet_days_and_spells(amounts: np.ndarray) -> np.ndarray:
    """The share of wet days, and the mean lengths of wet and dry spells, along the second axis."""
    is_wet = amounts > 0
    changes = (is_wet[:, 1:] != is_wet[:, :-1]).mean() / 2
    return np.array([is_wet.mean(), is_wet.mean() / changes, (~is_wet).mean() / changes])


def dependence_in_rain(seed: int, *, quick: bool = False) -> dict:
    """Why the rain takes many states: the same short fit to it, and to rain that has four."""
    fixed, x, real, _ = cases()["rain, four years and states"]
    run = {"num_warmup": 3000, "num_samples": 250, "thinning": 8, "num_chains": 2, "seed": seed}
    run |= {"progress_bar": False} | (BRIEF if quick else {})
    made = inhmm.simulate(fixed, inhmm.fit(fixed, x, real, **run), x, num_draws=1)["rain"].values[0]
    found = {}
    for name, y in {"real": real, "simulated": pd.DataFrame(made, columns=real.columns)}.items():
        path = inhmm.fit(fixed, x, y, **run)["hidden"]["path"].values[0, -1]
        amounts = np.log(y.where(y > 0))
        within = (amounts - amounts.groupby(path).transform("mean")).corr().to_numpy()
        found[f"{name}: correlation within a state"] = within[np.triu_indices(6, 1)].mean()
        learned = inhmm.fit(rain_model(None), x, y, **run)
        found[f"{name}: states"] = len(inhmm.states(learned).table)
    return found


def measure(name: str, seed: int, *, quick: bool = False) -> dict:
    model, x, y, options = cases()[name]
    options = options | {"progress_bar": False, "seed": seed} | (BRIEF if quick else {})
    began = time.process_time()
    idata, seconds = timed(lambda: inhmm.fit(model, x, y, **options))
    table, settings = inhmm.diagnostics(idata), StoredFit(idata).manifest["settings"]
    found = {
        "seconds": seconds,
        "cpu_seconds": time.process_time() - began,
        "thousands": (settings["num_warmup"] + settings["thinning"] * settings["num_samples"])
        / 1e3,
        "r_hat": float(table["r_hat"].max()),
        "ess": float(table["ess_bulk"].min()),
        "states": len(inhmm.states(idata).table),
    }
    if name.startswith("rain"):
        simulated = inhmm.simulate(model, idata, x, num_draws=100)["rain"].values
        ratios = wet_days_and_spells(simulated) / wet_days_and_spells(y.to_numpy()[None])
        found |= dict(zip(("wet_days", "wet_spells", "dry_spells"), ratios.tolist(), strict=True))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short run")
    parser.add_argument("--series", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--dependence", action="store_true", help="why the rain has many states")
    options = parser.parse_args()
    if not series.available():
        return
    warnings.filterwarnings("ignore", "The chains")  # R-hat is what is being reported
    if options.dependence:
        rows = [dependence_in_rain(seed, quick=options.quick) for seed in range(options.seeds)]
        print(pd.DataFrame(rows).T.round(2).to_string())
        return
    journal = Journal("long_series", throwaway=options.quick)
    if options.quick:
        options.series, options.seeds = ["rain, four years and states"], 1
    for seed, name in itertools.product(range(options.seeds), options.series or cases()):
        journal.run(functools.partial(measure, quick=options.quick), name=name, seed=seed)
    print(journal.table().sort_values("name").round(2).to_string(index=False, na_rep=""))


if __name__ == "__main__":
    main()
