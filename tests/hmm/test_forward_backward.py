"""Moves, the filter and the walk, against sums over sticks and over paths."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from inhmm_jax.analysis.parameter_draws import take
from inhmm_jax.hmm import fitted_transitions, forward_backward, paths_ahead
from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.lumping import LumpedChain
from inhmm_jax.hmm.prior import BUMP, BY_ORIGIN, NO_BUMP, SHARED, StickPrior
from inhmm_jax.native import filter_call as native

PRIOR, GRID = StickPrior(grid_size=5), np.linspace(-1, 1, 5)[None]
STATES = [0, 1, 3, 4, 5]  # slot 2 is empty; then a particle for each bin's row


def example(length, starts=(0,), shift=0.0, deepest=3):
    rng, size = np.random.default_rng(0), deepest + 1
    alpha = rng.normal(size=(1, size, 4)) + shift
    centre = rng.integers(5, size=(1, size, 1))
    sticks = st.Sticks(alpha, np.full((1, size), shift), rng.random((1, size, 1)), centre)
    label, pooling = np.array([[0, deepest, st.NO_LABEL]]), st.Pooling(np.ones(1), np.ones(1))
    chains = fitted_transitions.fitted_draws(rng, label, sticks, pooling)
    starts = np.isin(np.arange(length), starts)
    steps = st.Steps(rng.normal(size=(1, length)), GRID, starts, np.ones(length, bool))
    return chains, steps, rng.normal(size=(length, 1, 6))


def by_label(chains, alpha, x):
    """The probability of stopping at each stored stick, and of passing them all."""
    beta, centre = chains.sticks.beta[0], chains.sticks.centre[0]
    eta = alpha - beta[:, 0] * (x - GRID[0, centre[:, 0]]) ** 2
    passed = np.cumprod(special.ndtr(-eta))
    return special.ndtr(eta) * np.r_[1, passed[:-1]], passed[-1]


def matrix(chains, steps, t):
    """The moves among the two slots and the three particles. The new state has label 1."""
    new = fitted_transitions.coefficients_of(
        chains, PRIOR, GRID, np.zeros(3, int), np.ones(3, int), np.arange(4), np.arange(1, 4)
    )
    stored, rows = chains.sticks.alpha[0].T, []
    for source, alpha in enumerate([*stored[1:3], *new.alpha]):
        p, beyond = by_label(chains, stored[0] if steps.starts[t] else alpha, steps.x[0, t])
        stays = source > 1 and not steps.starts[t]
        enter = (p[2] + beyond + p[1] * (not stays)) * fitted_transitions.persistence_bin_shares(
            chains
        )[0]
        rows.append(np.r_[p[0], p[3], enter] + p[1] * stays * np.eye(5)[source])
    return np.array(rows)


@pytest.fixture(params=[forward_backward, native], ids=["numpy", "native"])
def passes(request):
    return request.param


def run(passes, chains, steps, table):
    moves = LumpedChain(chains, PRIOR, GRID, covers_tails=True).at(steps.x, steps.starts)
    return moves, passes.forward(np.eye(6)[:1], moves, table)


@pytest.mark.parametrize("starts", [(0,), (0, 3)])
def test_every_pass_agrees_with_enumeration(passes, starts):
    chains, steps, table = example(5, starts)
    lumped, found = run(passes, chains, steps, table)
    _, later, ahead = passes.backward(np.ones((1, 6)), lumped, found)
    np.testing.assert_allclose(found.filtered * later, found.predicted * ahead)
    pairs = forward_backward.pairs(np.roll(found.filtered, 1, 0), lumped, ahead)[:, 0]
    tables = found._asdict() | {"smoothed": found.filtered * later}
    paths, times = np.array(list(itertools.product(range(5), repeat=5))), np.arange(5)
    moves = np.array([matrix(chains, steps, t) for t in times])
    prior = moves[times, np.roll(paths, 1, 1), paths].prod(1)
    terms = np.exp(table[:, 0, STATES][times, paths])
    assert prior.sum() == pytest.approx(1)
    for t in times:
        given = {"predicted": times < t, "filtered": times <= t, "smoothed": times < 5}
        weight = {name: prior * terms[:, seen].prod(1) for name, seen in given.items()}
        for name, w in weight.items():
            exact = np.bincount(paths[:, t], w) / w.sum()
            np.testing.assert_allclose(tables[name][t, 0, STATES], exact)
        if t:
            exact, lumps = np.zeros((4, 4)), np.minimum(STATES, 3)[paths]
            np.add.at(exact, (lumps[:, t - 1], lumps[:, t]), weight["smoothed"])
            np.testing.assert_allclose(pairs[t], exact / exact.sum())
        density = np.exp(found.log_density[t, 0])
        assert density == pytest.approx(weight["filtered"].sum() / weight["predicted"].sum())
        left_out = weight["smoothed"].sum() / (weight["smoothed"] / terms[:, t]).sum()
        assert density / (found.predicted * later)[t].sum() == pytest.approx(left_out)


def test_both_passes_can_be_cut_and_carried_on(passes):
    chains, steps, table = example(300)
    moves, whole = run(passes, chains, steps, table)
    early, late = (moves.during(part) for part in (slice(70), slice(70, None)))
    rest = passes.forward(whole.filtered[69], late, table[70:])
    np.testing.assert_allclose(rest.log_density, whole.log_density[70:])
    message = passes.backward(np.ones((1, 6)), late, rest)[0]
    np.testing.assert_allclose(
        passes.backward(message, early, take(whole, slice(70)))[1],
        passes.backward(np.ones((1, 6)), moves, whole)[1][:70],
    )


def test_a_new_state_of_vanishing_probability_is_found_and_keeps_its_particle(passes):
    chains, steps, table = example(6, shift=25.0)
    table[2:, :, :5] = -1000
    found = run(passes, chains, steps, table)[1]
    assert -1000 < np.log(found.predicted[2, 0, 5]) < -100
    np.testing.assert_allclose(found.filtered[2:, 0, 5], 1, atol=1e-4)


def test_a_row_that_no_state_allows_has_no_density_and_spoils_no_other(passes):
    chains, steps, table = example(6)
    table[2] = -np.inf
    found = run(passes, chains, steps, table)[1]
    assert list(np.isfinite(found.log_density[:, 0])) == [True, True, False, True, True, True]
    np.testing.assert_allclose(found.filtered[2], found.predicted[2])


def test_the_native_passes_equal_numpys_for_several_draws_and_particles():
    assert native.is_built()
    (chains, steps, _), rng = example(40, (0, 17)), np.random.default_rng(1)
    several = fitted_transitions.fitted_draws(rng, *take(chains, np.zeros(3, int))[3:])
    moves = LumpedChain(several, PRIOR, GRID, True, [0.2, 0.3, 0.5, 0.0]).at(steps.x, steps.starts)
    table, belief = 200 * rng.normal(size=(40, 3, 7)), rng.dirichlet(np.ones(15), 3)
    results = []
    for passes in (forward_backward, native):
        passed = passes.forward(belief, moves, table)
        results.append([*passed, *passes.backward(np.ones((3, 15)), moves, passed)])
    for expected, found in zip(*results, strict=True):
        np.testing.assert_allclose(found, expected, 1e-9, 1e-100)
    with pytest.raises(ValueError, match="do not fit"):
        native.forward(belief, moves, np.zeros((40, 3, 8)))


@pytest.mark.parametrize("deepest", [3, 20])
def test_a_walk_reaches_each_label_as_often_as_its_stick_says(deepest):
    chains, steps, _ = example(2, shift=-1.2, deepest=deepest)
    count, rng = 20_000, np.random.default_rng(1)
    many = fitted_transitions.fitted_draws(rng, *take(chains, np.zeros(count, int))[3:])
    walk = paths_ahead.walk(many, PRIOR, steps, range(1, 2), np.zeros(count, int))
    p, beyond = by_label(chains, chains.sticks.alpha[0, :, 1], steps.x[0, 1])
    found = np.bincount(walk.path[:, 0].clip(max=deepest + 1))
    assert stats.chisquare(found, count * np.r_[p, beyond]).pvalue > 1e-3
    np.testing.assert_allclose(walk.weight.sum(2), 1)
    np.testing.assert_allclose(walk.weight[:, 0, 2], 1 - p[0] - p[-1])


def test_fresh_sticks_follow_the_prior_and_are_the_same_when_met_again():
    count, prior = 4000, StickPrior(grid_size=5, effects="bump")
    chains = fitted_transitions.draws_from_prior(np.random.default_rng(0), count, prior, 1)

    def terms(origin, labels):
        origins = np.full(count, origin)
        return fitted_transitions.coefficients_of(
            chains, prior, GRID, np.arange(count), origins, labels
        )

    own, other = terms(5, np.arange(8)), terms(6, np.arange(8))
    for whole, part in zip(own, terms(5, np.arange(4, 40)), strict=True):
        np.testing.assert_array_equal(whole[:, 4:], part[:, :4])
    np.testing.assert_array_equal(own.centre, other.centre)
    (stickiness, variance), mean, scale = chains.pooling[:2], prior.beta_mean, prior.beta_scale
    beta = stats.truncnorm(-mean / scale, np.inf, mean, scale)
    spread = stats.invgamma(prior.alpha_variance_concentration, scale=prior.alpha_variance_rate)
    standard = (
        (own.alpha[:, 5] - other.alpha[:, 5] - stickiness) / np.sqrt(2 * variance),
        (own.alpha[:, 0] - prior.alpha_mean) / np.sqrt(prior.alpha_mean_scale**2 + variance),
        (stickiness - prior.stickiness_mean) / prior.stickiness_scale,
        stats.norm.ppf(beta.cdf(own.beta[:, 0, 0])),
        stats.norm.ppf(spread.cdf(variance)),
    )
    assert min(stats.kstest(values, "norm").pvalue for values in standard) > 1e-3
    assert stats.chisquare(np.unique(own.centre, return_counts=True)[1]).pvalue > 1e-3


def test_fresh_slopes_and_bumps_follow_each_draws_effects():
    count, grid = 24_000, np.tile(GRID, (2, 1))
    chains = fitted_transitions.draws_from_prior(np.random.default_rng(0), count, PRIOR, 2)

    def terms(origin, labels):
        origins = np.full(count, origin)
        return fitted_transitions.coefficients_of(
            chains, PRIOR, grid, np.arange(count), origins, labels
        )

    own, other, effects = terms(5, np.arange(3)), terms(6, np.arange(3)), chains.pooling.effects
    for whole, part in zip(own, terms(5, np.arange(1, 9)), strict=True):
        np.testing.assert_array_equal(whole[:, 1:], part[:, :2])
    np.testing.assert_array_equal(own.beta, other.beta)
    # What two origins share, and what they do not, are independent; so are sticks and predictors.
    by_origin = effects[:, BY_ORIGIN] / 2**0.5
    parts = np.stack([own.slope + other.slope, own.slope - other.slope], 1) / 2
    scales = np.stack([np.hypot(effects[:, SHARED], by_origin), by_origin], 1)[:, :, None]
    assert not (parts * (scales == 0)).any()
    is_on = (scales > 0).all((1, 2, 3))
    standard = (parts[is_on] / scales[is_on]).reshape(is_on.sum(), -1)
    assert stats.kstest(standard.ravel(), "norm").pvalue > 1e-3
    np.testing.assert_allclose(np.cov(standard.T), np.eye(12), atol=0.15)

    has_bump, mean, scale = effects[:, BUMP, 0] > 0, PRIOR.beta_mean, PRIOR.beta_scale
    beta = (own.beta[has_bump, :, 0] / effects[has_bump, BUMP, :1]).ravel()
    assert not own.beta[~has_bump, :, 0].any()
    assert stats.binomtest(int((beta == 0).sum()), len(beta), NO_BUMP).pvalue > 1e-3
    positive = stats.truncnorm(-mean / scale, np.inf, mean, scale)
    assert stats.kstest(beta[beta > 0], positive.cdf).pvalue > 1e-3


@pytest.mark.parametrize("num_betas", [1, 2])
def test_stored_slopes_enter_the_moves_by_origin_and_by_predictor(num_betas):
    rng, grid = np.random.default_rng(0), np.r_[GRID, 2 * GRID]
    alpha, slope = rng.normal(size=(3, 3)), rng.normal(size=(3, 3, 2))
    beta, centre = rng.random((3, num_betas)), rng.integers(5, size=(3, 2))
    effects, x = rng.random((3, 2)), rng.normal(size=(2, 4))
    sticks = st.Sticks(*(a[None] for a in (alpha, np.zeros(3), beta, centre, slope, slope[:, 0])))
    pooling = st.Pooling(np.ones(1), np.ones(1), effects[None])
    chains = fitted_transitions.fitted_draws(rng, np.array([[2, 0]]), sticks, pooling)
    starts = np.array([True, False, False, False])
    moves = LumpedChain(chains, PRIOR, grid).at(x, starts).between[:, 0]
    for t, slot in itertools.product(range(4), range(2)):
        row, distance = 0 if starts[t] else slot + 1, (x[:, t] - grid[[0, 1], centre]) ** 2
        eta = alpha[:, row] + slope[:, row] @ x[:, t] - (beta * effects[BUMP] * distance).sum(1)
        exact = special.ndtr(eta) * np.r_[1, special.ndtr(-eta[:2]).cumprod()]
        np.testing.assert_allclose(moves[t, slot], [*exact[[2, 0]], 1 - exact[[2, 0]].sum()])


def test_a_walk_from_the_prior_starts_by_the_sticks_of_the_prior():
    count, prior = 10_000, StickPrior.paper(alpha_mean=-1.5)
    chains = fitted_transitions.draws_from_prior(np.random.default_rng(0), count, prior, 0)
    steps = st.Steps(np.zeros((0, 1)), GRID[:0], np.ones(1, bool), np.ones(1, bool))
    first = paths_ahead.walk(chains, prior, steps, range(1), np.zeros(count, int)).path[:, 0]
    exact = stats.geom(special.ndtr(-1.5 / np.sqrt(2)), loc=-1)
    expected = count * np.r_[exact.pmf(range(25)), exact.sf(24)]
    assert stats.chisquare(np.bincount(first.clip(max=25)), expected).pvalue > 1e-3


def test_stratified_rows_with_their_shares_stand_for_the_prior_even_in_a_long_stay():
    chains, steps, _ = example(1, starts=(), shift=1.0)
    count, rng = 20_000, np.random.default_rng(1)
    many = fitted_transitions.fitted_draws(rng, *take(chains, np.zeros(count, int))[3:])
    moves = LumpedChain(many, PRIOR, GRID, covers_tails=True).at(steps.x, steps.starts)
    # The new state has label 1, so it stays if it passes stick 0 and stops at its own.
    beta, centre = chains.sticks.beta[0, :2], chains.sticks.centre[0, :2]
    mean = np.array([1, 2]) - beta[:, 0] * (steps.x[0, 0] - GRID[0, centre[:, 0]]) ** 2
    for length in (1, 10):
        passing, stopping = (
            stats.norm(m).expect(lambda eta, n=length: special.ndtr(eta) ** n)
            for m in mean * [-1, 1]
        )
        found = (moves.share[..., 0] * moves.stay**length).sum(2).mean()
        assert found == pytest.approx(passing * stopping, rel=0.15)
