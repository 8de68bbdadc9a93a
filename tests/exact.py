"""Plain NumPy statements of the model, and statistical checks, for tests to compare against."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import numbers_of
from inhmm_jax.numerics.keys import as_key
from inhmm_jax.numerics.streams import Stream


def log_transition(sticks, steps, t, row, label):
    """log P(z_t = label), from the given row of α."""
    total = 0.0
    for k in range(label + 1):
        centre = steps.grid[np.arange(len(steps.x)), sticks.centre[k]]
        eta = sticks.alpha[k, row] - (sticks.beta[k] * (steps.x[:, t] - centre) ** 2).sum()
        if sticks.slope is not None:
            eta += sticks.slope[k, row] @ steps.x[:, t]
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


def numbers(prior):
    return on_device(numbers_of(prior))


def levels_from_prior(rng, count, predictors):
    """Of the shared slope, the slopes by origin and the bump, as docs/model.md states them."""
    patterns = np.array(list(itertools.product([0, 1], repeat=3))[1:])
    is_relevant = rng.random((count, predictors)) < rng.beta(1, predictors, (count, 1))
    is_on = patterns[rng.integers(7, size=(count, predictors))] * is_relevant[..., None]
    level = stats.loguniform([0.25, 0.25, 0.125], 2).rvs(is_on.shape, random_state=rng)
    return (is_on * level).swapaxes(1, 2)


def effects_at(levels, prior):
    """On coordinates that are already divided by the root of the number of predictors."""
    count, effects = levels.shape[-1], levels * [[prior.slope_scale], [prior.slope_scale], [1]]
    if prior.distance == "mean":
        effects[..., :2, :] *= np.sqrt(count)
        effects[..., 2, :] *= count / (levels[..., 2, :] > 0).sum(-1, keepdims=True).clip(1)
    return effects


def sticks_from_prior(rng, shape, bonus, pooling, prior, predictors):
    """`bonus` has the rows on its last axis. The pooling's fields broadcast against `shape`."""
    betas = predictors if prior.beta_per_predictor else min(predictors, 1)
    mean = rng.normal(prior.alpha_mean, prior.alpha_mean_scale, shape)
    alpha = rng.normal(mean[..., None] + bonus, np.sqrt(pooling.variance)[..., None])
    beta = beta_prior(prior).isf(rng.random((*shape, betas)))
    centre = rng.integers(prior.grid_size, size=(*shape, predictors), dtype=np.int32)
    if pooling.effects is None:
        return st.Sticks(alpha, mean, beta, centre)
    slope_mean = rng.normal(0, pooling.effects[..., 0, :], (*shape, predictors))
    by_origin = rng.normal(0, pooling.effects[..., None, 1, :], (*alpha.shape, predictors))
    beta *= rng.random(beta.shape) > 0.25
    return st.Sticks(alpha, mean, beta, centre, slope_mean[..., None, :] + by_origin, slope_mean)


def eta_of(sticks, pooling, x, grid):
    """At one point x, for every row of every stick."""
    factor = 1 if pooling.effects is None else pooling.effects[..., 2, :]
    gap = x - grid[np.arange(len(x)), sticks.centre]
    eta = sticks.alpha - (sticks.beta * factor * gap**2).sum(-1, keepdims=True)
    return eta if sticks.slope is None else eta + sticks.slope @ x


def sticks_given_paths(rng, paths, label, steps, pooling, prior, num_sticks):
    """An exact draw of the sticks for each path, by rejection from the prior."""
    rows = np.where(steps.starts, 0, np.roll(paths, 1, axis=1) + 1)
    reach, by_stick = np.where(steps.active, label[paths], -1), []
    for k in range(num_sticks):
        waiting, bonus = np.arange(len(paths)), pooling.stickiness * np.r_[False, label == k]
        while size := len(waiting):
            fresh = sticks_from_prior(rng, (size,), bonus, pooling, prior, len(steps.x))
            eta = np.stack([eta_of(fresh, pooling, x, steps.grid) for x in steps.x.T], axis=2)
            stops = rng.normal(np.take_along_axis(eta, rows[waiting, None], 1)[:, 0]) > 0
            accepted = ((reach[waiting] < k) | (stops == (reach[waiting] == k))).all(1)
            if len(by_stick) == k:
                by_stick.append(fresh)
            for field, values in zip(*map(jax.tree.leaves, (by_stick[k], fresh)), strict=True):
                field[waiting[accepted]] = values[accepted]
            waiting = waiting[~accepted]
    return jax.tree.map(lambda *fields: np.stack(fields, axis=1), *by_stick)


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
    return jax.random.split(as_key(jnp.full(1, 0, jnp.uint32)), count)


def streams(count):
    """Of so many chains, on a first axis, at their first sweep."""
    return Stream(jnp.arange(count, dtype=jnp.uint32)[:, None], jnp.zeros(count, jnp.int32))


def on_device(tree):
    """JAX arrays of the current precision, with 32-bit integers."""

    def convert(leaf):
        leaf = np.asarray(leaf)
        return jnp.asarray(leaf.astype(np.int32) if leaf.dtype.kind == "i" else leaf)

    return jax.tree.map(convert, tree)
