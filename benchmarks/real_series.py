"""R-hat and effective draws a second on real series: `python -m benchmarks.real_series`."""

import argparse
import warnings

import numpy as np
import pandas as pd

from benchmarks import series
from benchmarks.effective_draws import BRIEF, measure_fit
from inhmm_jax import StickPrior, models
from inhmm_jax.data import datasets


def cases():
    economy = datasets.filardo()
    x, y = economy["leading_index"].to_numpy()[:-1], economy["growth"].to_numpy()[1:]
    yield "US production", models.inhmm1(prior=StickPrior()), x, y, {}
    if not series.available():
        return
    malaria, dengue = series.malaria(), series.dengue()["TH-10"]
    yield "malaria", models.switching(), malaria["x"], np.log1p(malaria["y"]), {}
    yield "malaria, surveillance", models.surveillance(), malaria["x"], malaria["y"], {}
    yield (
        "earthquakes",
        models.switching("poisson"),
        None,
        series.table("earthquakes.csv")["count"],
        {},
    )
    yield "geyser", models.switching(), None, series.table("geyser.csv"), {}
    yield "dengue, Bangkok", models.switching(lags=1), dengue["x"], np.log1p(dengue["y"]), {}
    rat = series.table("rat_choices.csv")
    settings = {"sequences": rat["session"], "num_warmup": 100, "num_samples": 300, "thinning": 1}
    yield (
        "rat, 400 sweeps",
        models.switching("bernoulli"),
        rat[["s1", "s2"]],
        rat["choice_right"],
        settings,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    warnings.filterwarnings("ignore", "The chains")  # R-hat is what is being reported
    for name, model, x, y, settings in cases():
        result = pd.Series(measure_fit(model, x, y, **(BRIEF if quick else settings)))
        result["ess a second"] = result["ess"] / result["seconds"]
        print(name, len(y), result.round(3).to_dict(), flush=True)
        if quick:
            break


if __name__ == "__main__":
    main()
