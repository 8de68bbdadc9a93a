"""Rain, choices and tracks from two known states."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import inhmm_jax as inhmm

pytestmark = pytest.mark.slow
STATE = np.arange(1000) // 50 % 2
RUN = {"num_warmup": 500, "num_samples": 100, "thinning": 4, "num_chains": 2, "progress_bar": False}


def estimates(idata, parameter):
    """By state and response."""
    table = inhmm.states(idata).summary().query("parameter == @parameter")
    return table.pivot(index="state", columns="response", values="estimate")


def test_rain_at_two_stations():
    rng, model = np.random.default_rng(0), inhmm.models.switching("hurdle_gamma")
    mean, wet = np.array([[2e3, 1], [12e3, 9]]), np.array([[0.2, 0.3], [0.9, 0.7]])
    amounts = rng.gamma(2, mean[STATE] / 2) * (rng.random((1000, 2)) < wet[STATE])
    idata = inhmm.fit(model, None, pd.DataFrame(amounts, columns=["hill", "lake"]), **RUN)
    assert_allclose(estimates(idata, "level"), mean, rtol=0.2)
    assert_allclose(estimates(idata, "chance_positive"), wet, atol=0.06)
    table = inhmm.check(model, idata, num_draws=100)
    assert {"mean spell of zeros: hill", "correlation: hill, lake"} <= set(table.index)
    assert table["p_value"].min() > 0.03
    ahead = inhmm.forecast(model, idata, horizon=1)
    assert_allclose(ahead.mean()[0], (mean * wet)[1], rtol=0.2)


def test_gamma_amounts_in_any_units():
    model, mean = inhmm.models.switching("gamma"), np.array([1e9, 1.1e9])
    y = np.random.default_rng(0).gamma(2000, mean[STATE] / 2000)
    idata = inhmm.fit(model, None, y, **RUN)
    assert_allclose(estimates(idata, "level")["y"], mean, rtol=0.005)
    assert_allclose(estimates(idata, "shape")["y"], 2000, rtol=0.25)


def test_tied_readings_do_not_collapse_a_state():
    """With n equal values, a shape with a Gamma(a, b) prior comes out near (a + n / 2) / b."""
    y = np.where(STATE, np.random.default_rng(0).gamma(2, 5, 1000), 0.2)
    idata = inhmm.fit(inhmm.models.switching("gamma"), None, y, **RUN)
    rate = 2 / (2 / np.log(y).var() + 0.5)
    assert_allclose(estimates(idata, "shape")["y"], [(2 + 500 / 2) / rate, 2], rtol=0.15)


def test_a_glm_hmm_and_its_psychometric_curves():
    rng, model = np.random.default_rng(0), inhmm.models.switching("bernoulli")
    inputs = pd.DataFrame({"contrast": rng.uniform(-50, 50, 1000), "idle": rng.normal(size=1000)})
    slope, bias = np.array([0.1, 0.0]), np.array([0.0, 2.0])
    y = rng.random(1000) < special.expit(bias[STATE] + slope[STATE] * inputs["contrast"])
    idata = inhmm.fit(model, None, y * 1, covariates={"regressors": inputs}, **RUN)
    for state, line in enumerate(inhmm.plots.response(model, idata, "contrast").lines):
        x, found = line.get_data()
        assert_allclose(found, special.expit(bias[state] + slope[state] * x), atol=0.1)
    assert state == 1
    plt.close("all")


def test_steps_with_zeros_and_turning_angles():
    rng, model = np.random.default_rng(0), inhmm.models.movement()
    mean, zero, angle = np.array([300, 3000]), np.array([0.1, 0]), np.array([np.pi, 0.3])
    steps = rng.gamma(2, mean[STATE] / 2) * (rng.random(1000) > zero[STATE])
    turns = np.where(steps > 0, rng.vonmises(angle[STATE], 1.0 + 3 * STATE), np.nan)
    table = inhmm.states(inhmm.fit(model, None, np.c_[steps, turns], **RUN)).table
    assert_allclose(table["mean_step"], mean, rtol=0.1)
    assert_allclose(table["chance_zero"], zero, atol=0.03)
    assert_allclose(np.cos(table["mean_angle"] - angle), 1, atol=0.02)
    assert_allclose(table["concentration"], [1, 4], rtol=0.2)


def tracks(rng):
    return np.c_[rng.gamma(2, 1 + 9 * STATE) * (rng.random(1000) > 0.05), rng.vonmises(STATE, 2)]


READY_MADE = {
    "gamma": lambda rng: rng.gamma(3, 1 + 9 * STATE),
    "hurdle_gamma": lambda rng: (
        (rng.gamma(3, 1 + 9 * STATE, (2, 1000)) * (rng.random((2, 1000)) < 0.3 + 0.6 * STATE)).T
    ),
    "multivariate_normal": lambda rng: rng.normal(0, 1 + 3 * STATE, (2, 1000)).T @ [[1, 1], [0, 1]],
    "movement": tracks,
}


@pytest.mark.parametrize("name", READY_MADE)
def test_what_reads_a_fit_is_calibrated(name):
    model = inhmm.models.movement() if name == "movement" else inhmm.models.switching(name)
    y = READY_MADE[name](np.random.default_rng(1))[:300]
    idata = inhmm.fit(model, None, y, **RUN)
    residuals = np.asarray(inhmm.residuals(model, idata))
    assert_allclose([residuals.mean(), residuals.std()], [0, 1], atol=0.15)
    one_step = inhmm.decode(model, idata).log_density.mean()
    left_out = inhmm.with_predictive(model, idata)["log_likelihood"].to_array().mean()
    assert_allclose(left_out, one_step, atol=0.15)
    watch = inhmm.monitor(model, idata, num_draws=100, refresh_below=0)
    watch.observe(None, y[-1])
    medians = [
        one.quantile(0.5)
        for one in (watch.forecast(horizon=1), inhmm.forecast(model, idata, horizon=1))
    ]
    assert_allclose(*medians, rtol=0.15, atol=0.3)
