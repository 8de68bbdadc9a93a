import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

from inhmm_jax.analysis.mixture import mixture_of, wrap
from inhmm_jax.analysis.predictive_distribution import Forecast
from inhmm_jax.plots import of_forecasts
from inhmm_jax.sequential import scoring

NOISE = stats.vonmises(8.0).ppf((np.arange(400) + 0.5) / 400)


def angles(centres):
    loc = np.repeat(np.reshape(centres, (-1, 1, 1)), 400, 1)
    loc = wrap(loc + 0.2 * (-1) ** np.arange(400)[:, None])  # near π, on both sides of it
    samples = wrap(loc + NOISE[:, None])
    fn = dist.VonMises(np.zeros(1), np.ones(1))
    fn.loc, fn.concentration = loc, np.full_like(loc, 8.0)
    return mixture_of(fn, np.ones(loc.shape[:2]), samples), samples[..., 0].T


def scorer(scale="linear"):
    return scoring.Scorer(scale, False, np.random.default_rng(0), is_circular=True)


def test_turning_every_angle_changes_no_score():
    def scores(turn):
        y, past = wrap(turn + np.array([0.1, -0.6, 2.0])), wrap(turn + NOISE[::7] * 0.9)
        tables = [scorer().of_mixture(*angles([turn] * 3), y)]
        for baseline in (scoring.seasonal_naive, scoring.climatology):
            tables.append(scorer().of_normal(*baseline(past, 3, 2, is_circular=True), y))
        return pd.concat(tables)

    straight, back = scores(0.0), scores(3.1)
    names = ["crps", "log_score", "pit", "in_50", "in_95"]
    np.testing.assert_allclose(back[names], straight[names], atol=1e-5)
    np.testing.assert_allclose(wrap(back["median"] - straight["median"]), 3.1, atol=1e-5)
    assert straight["in_95"].tolist()[:3] == [1, 1, 0]
    with pytest.raises(ValueError, match="forecasts angles"):
        scorer("log1p").of_mixture(*angles([0.0]), np.zeros(1))


def test_a_narrow_forecast_of_an_angle_scores_as_on_a_line():
    arguments = (np.array([0.2]), np.array([0.3]), np.array([0.5]))
    line = scorer()._replace(is_circular=False).of_normal(*arguments)
    np.testing.assert_allclose(scorer().of_normal(*arguments), line, atol=1e-3)


def test_the_fan_of_an_angle_does_not_break_at_pi():
    mixture, paths = angles([3.1, -3.1])
    history = pd.DataFrame({"turn": [3.0, -3.0]})
    prediction = Forecast({"turn": mixture}, paths, pd.RangeIndex(2, 4), history)
    np.testing.assert_allclose(prediction.to_dataframe()["mean"], [3.1, -3.1])
    for line in prediction.plot(observed=[-3.0, 3.0]).lines:
        np.testing.assert_allclose(line.get_ydata(), np.pi, atol=0.2)
    for line in of_forecasts.density(prediction, observed=-3.0).lines:
        np.testing.assert_allclose(line.get_xdata(), np.pi, atol=1.2)
