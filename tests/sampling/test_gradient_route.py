"""Whole fits of models without conjugate sites, against answers that need no MCMC."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import inhmm_jax as inhmm
from tests.support import seven_points

pytestmark = pytest.mark.slow
Y = np.array([0.3, 0.6, 2.9, 3.3, 0.1])
LONG = {"num_warmup": 1000, "num_samples": 15_000, "thinning": 2, "num_chains": 2}


def hierarchy(x, y=None):
    z = inhmm.hidden_states("z", x, inhmm.StickPrior.paper(alpha_mean=0.5))
    centre = numpyro.sample("centre", dist.Normal(1.0, 1.0))
    spread = numpyro.sample("spread", dist.LogNormal(0.0, 0.5))
    noise = numpyro.sample("noise", dist.Gamma(8.0, 10.0))
    with inhmm.state_plate():
        loc = numpyro.sample("loc", dist.Laplace(centre, spread))
    numpyro.sample("y", dist.StudentT(4.0, loc[z], noise), obs=y)


def summaries(centre, spread, noise, loc, path):
    """`loc` and `path` have a column for each step."""
    num_states = 1 + (np.diff(np.sort(path), axis=1) > 0).sum(1)
    same = path[:, [0, 1, 0]] == path[:, [1, 2, 4]]
    return np.column_stack([centre, np.log(spread), noise, loc[:, [0, 2]], num_states, same])


def prior_paths(rng, count):
    """Labels from the untruncated prior. A stick's α is drawn when some path first reaches it."""
    alphas, labels = [], np.zeros((count, len(Y)), int)
    for t in range(len(Y)):
        # Steps that leave the same state share the row of α of the first of them.
        row = 1 + (labels[:, :t] == labels[:, [t - 1]]).argmax(1) if t else np.zeros(count, int)
        waiting, k = np.arange(count), 0
        while len(waiting):
            if k == len(alphas):
                alphas.append(rng.normal(0.5, 1, (count, len(Y))))
            labels[waiting, t] = k
            waiting, k = waiting[rng.normal(alphas[k][waiting, row[waiting]]) < 0], k + 1
    return labels


def importance_estimate(rng, count=50_000):
    """The total weight of draws from the prior, and their weighted mean summaries."""
    path = prior_paths(rng, count)
    centre, spread = rng.normal(1, 1, count), rng.lognormal(0, 0.5, count)
    noise, first_visit = rng.gamma(8, 0.1, count), (path[:, :, None] == path[:, None]).argmax(2)
    loc = rng.laplace(centre[:, None], spread[:, None], path.shape)
    loc = np.take_along_axis(loc, first_visit, 1)
    weight = stats.t.pdf(Y, 4, loc, noise[:, None]).prod(1)
    return weight.sum(), weight @ summaries(centre, spread, noise, loc, path) / weight.sum()


def test_a_hierarchical_model_without_conjugacy_has_the_exact_posterior():
    rng = np.random.default_rng(0)
    weights, estimates = zip(*(importance_estimate(rng) for _ in range(30)), strict=True)
    idata = inhmm.fit(hierarchy, None, Y, progress_bar=False, **LONG)
    path = idata["hidden"]["path"].values.reshape(-1, len(Y)).astype(int)
    loc = np.take_along_axis(idata["slots"]["loc"].values.reshape(len(path), -1), path, 1)
    shared = (idata["posterior"][name].values.ravel() for name in ("centre", "spread", "noise"))
    found = summaries(*shared, loc, path)
    batches = found.reshape(30, -1, found.shape[1]).mean(1)

    error = np.hypot(stats.sem(batches), stats.sem(estimates))
    difference = found.mean(0) - np.average(estimates, 0, weights)
    print(difference, error)
    assert (error < 0.03 * found.std(0)).all()
    assert (np.abs(difference) < 4.5 * error).all()
    assert idata["sample_stats"]["diverging"].values.mean() < 0.01


def inhmm1_by_gradients(x, y=None):
    z = inhmm.hidden_states("z", x, inhmm.StickPrior.paper())
    with inhmm.state_plate():
        variance = numpyro.sample("variance", dist.InverseGamma(2.04, 0.208))
        mean = numpyro.sample("mean", dist.Normal(0.0, jnp.sqrt(variance / 0.1)))
    numpyro.sample("y", dist.Normal(mean[z], jnp.sqrt(variance)[z]), obs=y)


def test_the_gradient_route_gives_the_posterior_of_the_conjugate_route():
    """The conjugate route is held to the same exact answer in test_exact_posterior.py."""
    idata = seven_points.fit(model=inhmm1_by_gradients, **(LONG | {"thinning": 5}))
    assert idata["sample_stats"]["accept_state_parameters"].values.mean() > 0.5
    errors = seven_points.errors(idata)
    print(errors)
    assert max(errors.values()) < 0.015
