"""The posterior under the default prior, against importance sampling of the untruncated prior."""

import itertools

import numpy as np
import pytest
from scipy import special

import inhmm_jax as inhmm
from inhmm_jax.hmm import sticks as st
from tests import exact
from tests.support import seven_points
from tests.support.seven_points import X, Y

PRIOR = inhmm.StickPrior()
MODEL = inhmm.models.inhmm1(prior=PRIOR)
BOUND = 0.025


def paths_from_the_prior(rng, count, x):
    """Levels and labels. A stick is drawn when a path first comes to it, however deep it lies."""
    length, predictors = x.shape
    x = (x - x.mean(0)) / x.std(0) / np.sqrt(predictors)
    grid = np.percentile(x, np.arange(1, 100, 2), axis=0).T
    levels = exact.levels_from_prior(rng, count, predictors)
    stickiness, variance = rng.normal(1, 1, count), 0.5 / rng.gamma(2, size=count)
    effects = exact.effects_at(levels, PRIOR)
    # For each stick and draw: η but for κ, by step and by the step that first visited the origin.
    etas, label, each = [], np.full((count, length), -1), np.arange(count)
    for t in range(length):
        origin = label[:, t - 1]
        row, going = (label == origin[:, None]).argmax(1) + 1 if t else 0 * each, each
        for k in itertools.count():
            if k == len(etas):
                etas.append((np.full(count, -1), np.zeros((0, length, length))))
            place, table = etas[k]
            new = going[place[going] < 0]
            pooling = st.Pooling(None, variance[new], effects[new])
            fresh = exact.sticks_from_prior(
                rng, new.shape, np.zeros(length), pooling, PRIOR, predictors
            )
            more = [
                exact.eta_of(fresh, pooling, at.clip(grid[:, 0], grid[:, -1]), grid) for at in x
            ]
            place[new] = len(table) + np.arange(len(new))
            etas[k] = place, (table := np.r_[table, np.stack(more, axis=1)])
            eta = table[place[going], t, row[going]] + stickiness[going] * (origin[going] == k)
            stops = rng.normal(eta) > 0
            label[going[stops], t], going = k, going[~stops]
            if not len(going):
                break
    return levels, label


def log_evidence(label):
    """Of y given its partition, under `inhmm1`'s normal-inverse-gamma prior."""
    together = label[:, :, None] == label[:, None]
    count, total, squares = (together @ Y**power for power in range(3))
    shape, rate = 2.04 + count / 2, 0.208 + (squares - total**2 / (0.1 + count)) / 2
    by_state = special.gammaln(shape) - shape * np.log(rate) - np.log(1 + count / 0.1) / 2
    return ((by_state - special.gammaln(2.04) + 2.04 * np.log(0.208)) / count).sum(1)


def events(levels, label):
    num_states = 1 + (np.diff(np.sort(label), axis=1) > 0).sum(1)
    is_on = (levels > 0).reshape(len(levels), -1)
    return np.column_stack(
        [
            num_states[:, None] == np.arange(1, 6),
            label[:, :1] == np.arange(3),
            label[:, 1:] == label[:, :-1],
            is_on,
            (levels > 0.7).reshape(is_on.shape),
            (levels > 0).any(1) & (num_states > 1)[:, None],
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize("predictors", [1, 2])
def test_the_posterior_is_exact(predictors):
    x, rng = np.c_[X, np.roll(X, 3)][:, :predictors], np.random.default_rng(0)
    drawn = [paths_from_the_prior(rng, 50_000, x) for _ in range(12)]
    weight = special.softmax(np.concatenate([log_evidence(label) for _, label in drawn]))
    assert 1 / (weight**2).sum() > 10_000
    expected = weight @ np.concatenate([events(*part) for part in drawn])

    run = {"num_warmup": 500, "num_samples": 15_000, "thinning": 4}
    hidden = seven_points.fit(x, Y, MODEL, **run)["hidden"]
    levels, label, path = (
        np.concatenate(hidden[n].values) for n in ("effect_level", "label", "path")
    )
    found = events(levels, np.take_along_axis(label, path, 1))
    error, batches = np.abs(found.mean(0) - expected), found.reshape(20, -1, len(expected)).mean(1)
    print(f"largest error {error.max():.4f}")
    # A bump's level moves slowly, and has a standard error of 0.02. The rest have 0.01 or less.
    assert (error < np.maximum(BOUND, 3.5 * batches.std(0, ddof=1) / np.sqrt(20))).all(), error
