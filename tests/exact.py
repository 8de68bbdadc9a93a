"""Plain NumPy statements of the model, and statistical checks, for tests to compare against."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from inhmm_jax.process import sticks as st
from inhmm_jax.process import variates


def log_transition(sticks, steps, t, row, label):
    """log P(z_t = label), from the given row of α."""
    total = 0.0
    for k in range(label + 1):
        centre = steps.grid[np.arange(len(steps.x)), sticks.centre[k]]
        eta = sticks.alpha[k, row] - (sticks.beta[k] * (steps.x[:, t] - centre) ** 2).sum()
        total += special.log_ndtr(eta if k == label else -eta)
    return total


def log_path(sticks, steps, label, path):
    return sum(
        log_transition(sticks, steps, t, 0 if steps.starts[t] else path[t - 1] + 1, label[path[t]])
        for t in np.flatnonzero(steps.active)
    )


def beta_prior(prior):
    low = -prior.beta_mean / prior.beta_scale
    return stats.truncnorm(low, np.inf, prior.beta_mean, prior.beta_scale)


def sticks_given_paths(rng, paths, label, steps, pooling, prior, num_sticks):
    """An exact draw of the sticks for each path, by rejection from the prior."""
    count, predictors = len(paths), len(steps.x)
    betas = predictors if prior.beta_per_predictor else min(predictors, 1)
    rows = np.where(steps.starts, 0, np.roll(paths, 1, axis=1) + 1)
    reach = np.where(steps.active, label[paths], -1)
    drawn = st.Sticks(
        np.empty((count, num_sticks, len(label) + 1)),
        np.empty((count, num_sticks)),
        np.empty((count, num_sticks, betas)),
        np.empty((count, num_sticks, predictors), np.int32),
    )
    for k in range(num_sticks):
        waiting, bonus = np.arange(count), pooling.stickiness * np.r_[False, label == k]
        while size := len(waiting):
            mean = rng.normal(prior.alpha_mean, prior.alpha_mean_scale, size)
            alpha = rng.normal(mean[:, None] + bonus, np.sqrt(pooling.variance))
            beta = rng.normal(prior.beta_mean, prior.beta_scale, (size, betas))
            centre = rng.integers(prior.grid_size, size=(size, predictors))
            gap = steps.x - steps.grid[np.arange(predictors), centre][..., None]
            eta = np.take_along_axis(alpha, rows[waiting], 1) - (beta[..., None] * gap**2).sum(1)
            stops = rng.normal(eta) > 0
            agrees = (reach[waiting] < k) | (stops == (reach[waiting] == k))
            accepted = agrees.all(1) & (beta > 0).all(1)
            for field, values in zip(drawn, (alpha, mean, beta, centre), strict=True):
                field[waiting[accepted], k] = values[accepted]
            waiting = waiting[~accepted]
    return drawn


def assert_follows(draws, cdf):
    assert stats.kstest(np.asarray(draws, float), cdf).pvalue > 1e-4


def assert_frequencies(draws, log_weight):
    """A chi-squared test, with rare outcomes pooled, that `draws` index by these weights."""
    expected = special.softmax(log_weight) * len(draws)
    observed = np.bincount(draws, minlength=len(expected))
    assert not observed[np.isneginf(log_weight)].any()
    order = np.argsort(expected)
    rare = max((expected < 5).sum(), np.searchsorted(expected[order].cumsum(), 5) + 1)
    pooled = [np.r_[c[order[:rare]].sum(), c[order[rare:]]] for c in (observed, expected)]
    assert stats.chisquare(*pooled).pvalue > 1e-4


def assert_mean(draws, expected):
    """Every mean over the first axis is within five standard errors."""
    error = np.asarray(draws, float) - expected
    assert (np.abs(error.mean(0)) <= 5 * error.std(0) / np.sqrt(len(error))).all()


def assert_gaussian(draws, precision, linear):
    """The draws have the first two moments of exp(linear·x - x·precision·x/2)."""
    white = (np.asarray(draws, float) - np.linalg.solve(precision, linear)) @ np.linalg.cholesky(
        precision
    )
    assert_mean(white, 0)
    assert_mean(white[:, :, None] * white[:, None], np.eye(len(linear)))


def midpoints(count, dtype):
    """Evenly spaced stand-ins for uniforms, which make an inverse-CDF draw deterministic."""
    return ((np.arange(count) + 0.5) / count).astype(dtype)


def keys(count):
    return jax.random.split(variates.as_key(jnp.full(1, 0, jnp.uint32)), count)


def on_device(tree):
    """JAX arrays of the current precision, with 32-bit integers."""

    def convert(leaf):
        leaf = np.asarray(leaf)
        return jnp.asarray(leaf.astype(np.int32) if leaf.dtype.kind == "i" else leaf)

    return jax.tree.map(convert, tree)
