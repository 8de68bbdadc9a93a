"""A backtest reads nothing from after an origin, but for what it is told is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.sequential.hindsight import Hindsight, steps_known
from inhmm_jax.sequential.scoring import Scorer
from tests.support import seven_points

RNG, END = np.random.default_rng(0), 30
TABLE = pd.DataFrame(
    {"rain": RNG.normal(size=40), "kind": pd.Categorical(RNG.choice(list("abc"), 40))}
)
BRIEF = {"num_warmup": 20, "num_samples": 50, "thinning": 1, "num_chains": 2, "progress_bar": False}


def at_origin(table, known=None, features=None, size=1.0):
    data = read_observations(table, np.zeros(40), {"size": np.r_[[1.0] * END, [size] * 10]})
    return Hindsight(data, 3, steps_known(known, data, 3), features, 1, ()).at(END, 0)


def test_only_what_is_known_is_read_and_only_so_far():
    nothing, some, everything = (
        at_origin(TABLE, known) for known in (None, {"rain": 1, "kind": 2, "size": 3}, "all")
    )
    assert nothing.x_future.isna().all(axis=None)
    assert np.isnan(nothing.covariates_ahead["size"]).all()
    assert_array_equal(some.x_future.notna().sum(), [1, 2])
    assert_array_equal(some.covariates_ahead["size"], [1, 1, 1])
    assert_array_equal(everything.x_future, TABLE[END : END + 3])
    with pytest.raises(ValueError, match=r"known names 'snow'.*'rain', 'kind', 'size'"):
        at_origin(TABLE, {"snow": 1})


def test_features_are_made_from_each_draw_of_the_raw_series():
    rain, later = TABLE["rain"], TABLE["rain"].mask(TABLE.index >= END, 99)
    one, other = (at_origin(x, features=inhmm.features.lag) for x in (rain, later))
    assert_array_equal(one.x_future, other.x_future)
    assert (one.x_future[:, 0] == rain[END - 1]).all()
    assert one.x_future[:, 1].std() == pytest.approx(rain[:END].std(), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("refit", ["always", "as_needed"])
def test_nothing_after_an_origin_changes_its_forecast(refit):
    x, y = np.random.default_rng(0).normal(size=(2, 16))
    later = np.arange(16) >= 13

    def medians(x, y, **known):
        options = {"origins": [12, 13], "horizon": 2, "refit": refit} | known | BRIEF
        scores = inhmm.backtest(seven_points.MODEL, x, y, **options)
        return scores["median"]

    assert_array_equal(medians(x, y), medians(x - 3 * later, y + later))
    assert (medians(x, y, known="all") != medians(x - 3 * later, y, known="all")).any()


def test_a_failed_origin_fails_the_backtest():
    x = np.r_[np.zeros(10), 1.0, 2.0, 1.0]
    with pytest.raises(ValueError, match=r"origin 9 failed.*'x' is constant.*origins="):
        inhmm.backtest(seven_points.MODEL, x, np.arange(13.0), origins=[10, 12], **BRIEF)


@pytest.mark.slow
def test_intervals_cover_when_an_unknown_predictor_sets_the_state():
    rng = np.random.default_rng(0)
    x = rng.normal(size=250)
    y = 10 * (x > 0.65) + rng.normal(size=250)
    run = BRIEF | {"num_warmup": 300, "num_samples": 300, "thinning": 2}
    options = {"origins": range(195, 250, 5), "horizon": 5, "refit": "as_needed"}
    scores = inhmm.backtest(inhmm.models.switching(), x, y, **options, **run)
    scores = scores[scores["method"] == "model"]
    assert stats.kstest(scores["pit"], "uniform").pvalue > 0.01
    assert scores["in_95"].mean() > 0.87
    assert scores["crps"].mean() > 1.5


@pytest.mark.parametrize("scale", ["linear", "log1p"])
@pytest.mark.parametrize(("most", "y"), [(np.inf, 0.0), (np.inf, 3.0), (1.0, 1.0)])
def test_a_baseline_of_counts_is_scored_on_their_support(scale, most, y):
    scorer = Scorer(scale, True, RNG, bounds=(0, most))
    found = scorer.of_normal(np.array([0.2]), np.array([0.9]), np.array([y]))
    counts = np.arange(3000.0)
    cdf = np.where(counts < most, stats.norm(0.2, 0.9).cdf(scorer.to_scale(counts + 0.5)), 1)
    crps = ((cdf - (y <= counts)) ** 2)[:-1] @ np.diff(scorer.to_scale(counts))
    mass = np.diff(cdf, prepend=0)[int(y)]
    assert_allclose(found[["crps", "log_score"]].iloc[0], [crps, -np.log(mass)], atol=2e-3)


def test_a_baseline_of_amounts_is_truncated_at_zero():
    found = Scorer("linear", False, RNG, bounds=(0, np.inf)).of_normal(*np.array([[0.0], [1], [1]]))
    right = [stats.halfnorm.median(), -stats.halfnorm.logpdf(1)]
    assert_allclose(found[["median", "log_score"]].iloc[0], right)
