"""250 months of the paper's first design. Fits to 193 rows or more share one compiled sampler."""

import functools

import pandas as pd

import inhmm_jax as inhmm
from benchmarks.designs import simulate

MODEL = inhmm.models.inhmm1(prior=inhmm.StickPrior())
TRUTH = simulate(1, 250, seed=3)
MONTHS = pd.date_range("2000-01", periods=250, freq="MS", name="month")
X, Y = pd.Series(100 + 20 * TRUTH.x, MONTHS, name="rain"), pd.Series(TRUTH.y, MONTHS, name="cases")
RUN = {"num_warmup": 300, "num_samples": 200, "thinning": 3, "num_chains": 2, "progress_bar": False}
BRIEF = {"num_warmup": 20, "num_samples": 50, "thinning": 1, "num_chains": 1}  # to find leaks


@functools.cache
def fit_to(rows=250):
    """For tests to read and never change."""
    return inhmm.fit(MODEL, X[:rows], Y[:rows], **RUN)
