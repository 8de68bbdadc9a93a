"""The paper's equations against SciPy, and each fast form of them against the equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from inhmm_jax.hmm import equations, fitted_transitions, paths_ahead
from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.lumping import LumpedChain
from inhmm_jax.hmm.prior import BY_ORIGIN, SHARED, StickPrior
from inhmm_jax.native.sweep_call import Part
from inhmm_jax.numerics.streams import Stream
from tests import exact
from tests.support.briefly import BRIEFLY
from tests.support.transition_cases import Case, run_native, start_of, stream_at

PRIOR = StickPrior(alpha_mean=0.5, alpha_mean_scale=0.8, beta_mean=0.5, grid_size=7)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_the_equations_are_the_papers():
    alpha, beta, centre, x = np.array([0.3, -1.0, 2.0]), 0.7, np.array([0.0, 1.0, -1.0]), 0.4
    v = stats.norm.cdf(alpha - beta * (x - centre) ** 2)
    eta = equations.eta(alpha, [np.array(x)], [(np.array(beta), centre)])
    expected = [v[0], (1 - v[0]) * v[1], (1 - v[0]) * (1 - v[1]) * v[2]]
    assert_allclose(np.exp(equations.log_transition(jnp.asarray(eta))), expected)
    assert_allclose(
        equations.eta(alpha, np.array([[2.0], [3.0]]), slopes=np.array([[1], [-1]])), alpha - 1
    )


@pytest.fixture
def case():
    hidden, steps, prior, _ = start_of(Case(PRIOR, 2, length=32, padding=0, slots=12))
    return hidden, steps._replace(starts=np.arange(32) == 0), prior


def by_definition(hidden, steps):
    """log π, by row of α, step and label."""
    sticks = jax.tree.map(lambda field: jnp.asarray(field[:8]), st.in_effect(*hidden[2:]))
    bumps = st.bumps_of(sticks.beta, sticks.centre, jnp.asarray(steps.grid))
    eta = equations.eta(
        sticks.alpha.T[:, None], steps.x[..., None], bumps, sticks.slope.T[:, :, None]
    )
    return np.asarray(equations.log_transition(eta))


def test_the_probability_of_a_path_on_both_back_ends(case):
    hidden, steps, prior = case
    rows = np.append(0, hidden.path[:-1] + 1)
    expected = by_definition(hidden, steps)[rows, np.arange(32), hidden.label[hidden.path]].sum()
    assert_allclose(jax.jit(st.log_path, compiler_options=BRIEFLY)(hidden, steps), expected)
    assert_allclose(
        run_native(Part.LOG_PATH, stream_at(0), hidden, steps, prior).log_path, expected
    )


@pytest.mark.parametrize("in_lockstep", [None, True])
def test_the_samplers_table(case, in_lockstep):
    hidden, steps, _ = case

    def table(hidden, steps):
        sticks, steps = st.in_effect(*hidden[2:]), steps._replace(in_lockstep=in_lockstep)
        return st.transitions(sticks, hidden.label, jnp.arange(4), steps)

    expected = np.exp(by_definition(hidden, steps)[1:5, 1:, hidden.label[:4]])
    assert_allclose(
        jax.jit(table, compiler_options=BRIEFLY)(hidden, steps).T[1:], expected.swapaxes(0, 1)
    )


def as_draws(hidden, count=1):
    many = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], count, 0), hidden[1:])
    return fitted_transitions.fitted_draws(np.random.default_rng(0), *many)


def test_the_filters_table_and_the_forecasts_step(case):
    hidden, steps, _ = case
    draws, expected = (
        as_draws(hidden),
        np.exp(by_definition(hidden, steps)[1:5, 1:, hidden.label[:4]]),
    )
    between = LumpedChain(draws, PRIOR, steps.grid).at(steps.x, steps.starts).between
    assert_allclose(between[1:, 0, :4, :4], expected.swapaxes(0, 1))
    walk = paths_ahead.walk(draws, PRIOR, steps, range(1, 2), hidden.label[2:3])
    first = expected[2, 0]
    assert_allclose(walk.weight[0, 0], [first.max(), first.sum() - first.max(), 1 - first.sum()])


def drawn_in_jax(hidden, steps, prior, count):
    stream, own = Stream(np.zeros(1, np.uint32), np.int32(0)), np.zeros((count, 2), bool)
    draw = jax.jit(st.prior_sticks, static_argnums=(5, 6), compiler_options=BRIEFLY)
    sticks = draw(stream, np.arange(count), own, hidden.pooling, prior, 1, 2)
    return sticks.alpha[:, 0], sticks.beta[:, 0], sticks.centre[:, 0], sticks.slope[:, 0]


def drawn_natively(hidden, steps, prior, count):
    found, deepest = [], hidden.label.max()
    for sweep in range(count):
        beam = run_native(Part.SLICES, stream_at(sweep), hidden, steps, prior).beam
        sticks = run_native(
            Part.REFRESH, stream_at(sweep), hidden, steps, prior, beam
        ).hidden.sticks
        alpha, _, beta, centre, slope, *_ = jax.device_get(sticks)
        found.append([field[deepest + 1, 0] for field in (alpha, beta, centre, slope)])
    return map(np.array, zip(*found, strict=True))


def drawn_after_the_fit(hidden, steps, prior, count):
    each = np.arange(count)
    terms = fitted_transitions.coefficients_of(
        as_draws(hidden, count),
        PRIOR,
        steps.grid,
        each,
        0 * each + hidden.label[0],
        np.array([500]),
    )
    centre = np.searchsorted(steps.grid[0], terms.centre[:, 0, 0])
    return (
        terms.alpha[:, 0],
        terms.beta[:, 0, 0] / hidden.pooling.effects[2, 0],
        centre,
        terms.slope[:, 0],
    )


@pytest.mark.parametrize("draw", [drawn_in_jax, drawn_natively, drawn_after_the_fit])
def test_an_unused_stick_is_drawn_from_its_prior(case, draw):
    alpha, beta, centre, slope = map(np.asarray, draw(*case, 1500))
    definition, pooling, key = (
        equations.StickDistributions(PRIOR),
        case[0].pooling,
        jax.random.key(0),
    )
    keys, shape = jax.random.split(key, 3), (20_000,)
    mean = definition.mean().sample(keys[0], shape)
    expected_alpha = definition.alpha(mean, 0, pooling.stickiness, pooling.variance).sample(keys[1])
    expected_slope = definition.slopes(pooling.effects, *jax.random.normal(keys[2], (2, *shape, 2)))
    assert pooling.effects[[SHARED, BY_ORIGIN], 0].all()
    assert stats.ks_2samp(alpha, expected_alpha).pvalue > 1e-4
    assert stats.ks_2samp(slope[:, 0], expected_slope[:, 0]).pvalue > 1e-4
    exact.assert_follows(beta[beta > 0], lambda value: np.asarray(definition.beta().cdf(value)))
    exact.assert_frequencies(centre, np.asarray(definition.centre().log_prob(np.arange(7))))
