"""Seven points on which the posterior of `inhmm1()` is known without MCMC.

exact_posterior.json comes from importance sampling of the untruncated prior. Tests that fit
`MODEL` to 16 points or fewer share one compiled sampler.
"""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd

import inhmm_jax as inhmm

_TEXT = Path(__file__).with_name("exact_posterior.json").read_text()
EXACT = {name: np.asarray(value) for name, value in json.loads(_TEXT).items()}
X, Y, X_FUTURE = EXACT["x"], EXACT["y"], EXACT["x_future"]
MONTHS = pd.date_range("2020-01", periods=len(Y), freq="MS", name="month")
MODEL = inhmm.models.inhmm1()


def fit(x=X, y=Y, model=MODEL, **settings):
    brief = {"num_warmup": 20, "num_samples": 20, "thinning": 2, "num_chains": 2}
    return inhmm.fit(model, x, y, **(brief | {"progress_bar": False} | settings))


@functools.cache
def monthly_fit():
    """A fit of pandas series, for tests to read and never change."""
    x, y = pd.Series(X, MONTHS, name="rain"), pd.Series(Y, MONTHS, name="cases")
    return fit(x, y, num_warmup=200, num_samples=2000)


def errors(idata):
    """The largest errors in the two sets of probabilities, and each forecast's total variation."""

    def largest_error(draws, exact):
        shares = np.bincount(draws.ravel(), minlength=len(exact)) / draws.size
        return np.abs(shares[: len(exact)] - exact).max()

    hidden, grid = idata["hidden"], EXACT["grid"]
    first_label = np.take_along_axis(hidden["label"].values, hidden["path"].values[..., :1], -1)
    density = inhmm.forecast(MODEL, idata, X_FUTURE).density(grid)
    variation = np.trapezoid(np.abs(density - EXACT["forecast_density"]), grid) / 2
    num_states = idata["posterior"]["num_states"].values
    return {
        "num_states": largest_error(num_states, EXACT["num_states_probability"]),
        "first_label": largest_error(first_label, EXACT["first_label_probability"]),
        **{f"forecast_{step + 1}": value for step, value in enumerate(variation)},
    }
