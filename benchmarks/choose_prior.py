"""Held-out forecast scores of candidate stick priors: `python -m benchmarks.choose_prior`.

On the simulation designs the score is the integrated squared error of the density, 1 to 3 steps
ahead. On real series it is the log density of the next 12 values, from several origins. Every
candidate sees the same data, so differences from the first come with paired standard errors.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import inhmm_jax as inhmm
from benchmarks import series
from inhmm_jax.data import datasets, designs

CANDIDATES = {
    "unbounded, beta 2": inhmm.StickPrior(scaling="standardize", beta_mean=2),
    "clip, beta 2": inhmm.StickPrior(scaling="clip", beta_mean=2),
    "scores, beta 2": inhmm.StickPrior(scaling="normal_scores", beta_mean=2),
    "clip, beta 1": inhmm.StickPrior(scaling="clip", beta_mean=1),
    "scores, beta 1": inhmm.StickPrior(scaling="normal_scores", beta_mean=1),
}
FIRST_SEED = 2000  # apart from the data sets of every other benchmark
GRID = np.linspace(-7, 7, 141)
HORIZON = 12


def real_windows() -> list[tuple[str, np.ndarray, np.ndarray]]:
    economy = datasets.filardo()
    x, y = economy["leading_index"].to_numpy()[:-1], economy["growth"].to_numpy()[1:]
    windows = [("production", x[n : n + 262], y[n : n + 262]) for n in range(0, 256, 36)]
    if series.available():
        malaria = series.malaria()
        tables = [("malaria", malaria[:end]) for end in (205, 208, 212)]
        tables += [("dengue", rows[-262:]) for rows in list(series.dengue().values())[::8]]
        windows += [(name, t["x"].to_numpy(), np.log1p(t["y"].to_numpy())) for name, t in tables]
    return windows


def scores(prior: inhmm.StickPrior, quick: bool) -> pd.Series:
    samples = 10 if quick else 300
    run = {"num_chains": 2, "num_warmup": samples, "num_samples": samples, "thinning": 2}

    def predict(model, x, y, x_future):
        return inhmm.forecast(model, inhmm.fit(model, x, y, progress_bar=False, **run), x_future)

    found = {}
    for design, make in list({1: inhmm.models.inhmm1, 2: inhmm.models.inhmm2}.items())[: 2 - quick]:
        for seed in range(FIRST_SEED, FIRST_SEED + (2 if quick else 10)):
            data = designs.simulate(design, 250, seed)
            density = predict(make(prior=prior), data.x, data.y, data.x_future).density(GRID)
            error = np.trapezoid((density - data.true_density(GRID)) ** 2, GRID).mean()
            found[f"log ISE, design {design}", seed] = np.log(error)
    for number, (name, x, y) in enumerate(real_windows()[: 2 if quick else None]):
        y = (y - np.nanmean(y[:-HORIZON])) / np.nanstd(y[:-HORIZON])
        ahead = predict(inhmm.models.inhmm1(prior=prior), x[:-HORIZON], y[:-HORIZON], x[-HORIZON:])
        density = np.diag(ahead.density(np.nan_to_num(y[-HORIZON:])))
        found[f"-log score, {name}", number] = -np.log(density[~np.isnan(y[-HORIZON:])]).mean()
    print(prior, pd.Series(found).groupby(level=0).mean().to_dict(), flush=True)
    return pd.Series(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    warnings.filterwarnings("ignore", "The chains")  # these short runs only rank the priors
    names = list(CANDIDATES)[: 1 if quick else None]
    table = pd.DataFrame({name: scores(CANDIDATES[name], quick) for name in names})
    change = table.sub(table[names[0]], axis=0).groupby(level=0)
    print("Change from the first (lower is better), and its standard error:")
    print((change.mean().map("{:+.3f}".format) + change.sem().map(" ± {:.3f}".format)).to_string())


if __name__ == "__main__":
    main()
