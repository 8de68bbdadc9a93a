"""Using a fit at length, beside the last release: `python -m benchmarks.at_length [JOB ...]`.

Each side makes the same short fit, and then the job is timed with its compiling left out.
"""

import statistics

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import inhmm_jax as inhmm
from benchmarks import release
from benchmarks.agreement import timed
from benchmarks.new_data import two_regimes


def fit(model, x, y, quick: bool, **options):
    length = 20 if quick else 1000
    short = {"num_warmup": length, "num_samples": length, "thinning": 1, "progress_bar": False}
    return inhmm.fit(model, x, y, num_chains=1 if quick else 4, **short, **options)


def decode(quick: bool) -> float:
    """100,000 new rows."""
    model, rows = inhmm.models.switching(), two_regimes(300 if quick else 100_000, 2)
    idata = fit(model, *two_regimes(400, 0), quick)
    inhmm.decode(model, idata, *rows, num_draws=1)
    return timed(lambda: inhmm.decode(model, idata, *rows))[1]


def covariances(x, y=None):
    z = inhmm.hidden_states("z", x)
    with inhmm.state_plate():
        mean = inhmm.conjugate("mean", dist.Normal(jnp.zeros(3), 2.0).to_event(1))
        covariance = inhmm.conjugate("covariance", dist.InverseWishart(5.0, jnp.eye(3)))
    numpyro.sample("y", dist.MultivariateNormal(mean[z], covariance[z]), obs=y)


def monitor(quick: bool) -> float:
    """One step after 1,000 rows, where each state has a covariance matrix."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=1005)
    y = rng.normal(size=(1005, 3)) * np.where(x > 0, 3, 1)[:, None]
    watch = inhmm.monitor(covariances, fit(covariances, x[:1000], y[:1000], quick), refresh_below=0)
    steps = [timed(lambda t=t: watch.observe(x[t], y[t]))[1] for t in range(1000, 1005)]
    return statistics.median(steps)


def forecast(quick: bool) -> float:
    """Two steps of each of 2,000 sequences of three rows."""
    model, count = inhmm.models.switching(), 20 if quick else 2000
    idata = fit(model, *two_regimes(3 * count, 1), quick, lengths=[3] * count)
    inhmm.forecast(model, idata, [0.1, 0.2], sequence=[0, 1])
    return timed(lambda: inhmm.forecast(model, idata, [0.1, 0.2], sequence="all"))[1]


if __name__ == "__main__":
    release.side_by_side("benchmarks.at_length", __doc__, ("decode", "monitor", "forecast"))
