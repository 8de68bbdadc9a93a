"""`switching` on the data that make other libraries return NaN. Each family compiles once."""

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies
from scipy import signal, stats

import inhmm_jax as inhmm

LENGTH = 96
TIMES = np.arange(LENGTH)
MODELS = {
    "normal": inhmm.models.switching("normal", lags=1, regression=True),
    "student_t": inhmm.models.switching("student_t"),
    "poisson": inhmm.models.switching("poisson"),
    "negative_binomial": inhmm.models.switching("negative_binomial", lags=1, regression=True),
    "bernoulli": inhmm.models.switching("bernoulli", regression=True),
}
BRIEF = {
    "num_warmup": 150,
    "num_samples": 100,
    "thinning": 1,
    "num_chains": 1,
    "progress_bar": False,
}
SLOW = pytest.mark.slow
CONTINUOUS = ["normal", pytest.param("student_t", marks=SLOW)]
COUNTS = ["poisson", pytest.param("negative_binomial", marks=SLOW)]

_rng = np.random.default_rng(0)
X, NOISE = _rng.normal(size=(2, LENGTH))
SKEWED = np.where(_rng.random(LENGTH) < 0.85, 0, _rng.lognormal(3, 1.5, LENGTH))
AROUND_20 = _rng.poisson(20, LENGTH) * 1.0
MILLIONS = _rng.poisson(np.where(TIMES < 40, 2e6, 5e6)) * 1.0


def finite_forecast(family, y, x=X, x_future=(0.0, 0.0), **run):
    model = MODELS[family]
    idata = inhmm.fit(model, x, y, **(BRIEF | run))
    forecast = inhmm.forecast(model, idata, x_future)
    found = forecast.quantile([0.1, 0.5, 0.9])
    for values in (found, forecast.mean(), forecast.paths):
        assert np.isfinite(values).all()
    if family not in ("normal", "student_t"):
        assert (found % 1 == 0).all()
        assert (forecast.paths % 1 == 0).all()
    return forecast


def quantiles(*args, **kwargs):
    """The 10%, 50% and 90% points of the first step ahead."""
    return finite_forecast(*args, **kwargs).quantile([0.1, 0.5, 0.9])[0]


def assert_sensible(found, centre, width):
    """The median is near `centre`, and the 80% interval's width is within the given range."""
    low, median, high = found
    assert abs(median - centre) <= width[1] / 4
    assert width[0] <= high - low <= width[1]


def one_wild(y, value, row=50):
    return np.where(row == TIMES, value, y)


# The data, the centre that the forecast should have, and bounds on the width of its 80% interval.
# That width is 2.56 for a standard normal, and 11 for a Poisson count with mean 20.
CONTINUOUS_CASES = {
    "constant": ({"y": np.full(LENGTH, 7.0)}, 7, (0, 0.1)),
    "all zero": ({"y": np.zeros(LENGTH)}, 0, (0, 0.1)),
    "constant stretch last": ({"y": np.where(TIMES < 48, NOISE, 3.0)}, 3, (0, 1.5)),
    "constant stretch first": (
        {"y": np.where(TIMES < 48, 3.0, NOISE), "num_warmup": 20_000},
        0,
        (1.5, 4.5),
    ),
    # A spike has a chance of about 0.065 at x = 0, which 100 sweeps cannot tell from 0.1.
    "nearly all zero": ({"y": 5.0 * (TIMES % 30 == 20), "thinning": 50}, 0, (0, 1)),
    "offset 1e9": ({"y": 1e9 + NOISE}, 1e9, (1.8, 3.6)),
    "unit 1e-9": ({"y": 1e-9 * NOISE, "x": 1e-9 * X}, 0, (1.8e-9, 3.6e-9)),
    "unit 1e9": ({"y": 1e9 * NOISE, "x": 1e9 + X, "x_future": [1e9] * 2}, 0, (1.8e9, 3.6e9)),
    # States have levels only, and the last one holds the last 10 to 30 rows.
    "trend": ({"y": TIMES + NOISE}, 86, (2, 48)),
    "one wild value": ({"y": one_wild(NOISE, 1e9)}, 0, (1.8, 4)),
    "skewed predictor": ({"y": NOISE, "x": SKEWED}, 0, (1.8, 3.6)),
}
COUNT_CASES = {
    "constant": ({"y": np.full(LENGTH, 20.0)}, 20, (8, 16)),
    "all zero": ({"y": np.zeros(LENGTH)}, 0, (0, 1)),
    "zeros first": ({"y": AROUND_20 * (TIMES >= 48)}, 20, (8, 22)),
    "zeros last": ({"y": AROUND_20 * (TIMES < 48)}, 0, (0, 2)),
    # These three counts happen to fall where x is near 0, so the forecast is made away from there.
    "nearly all zero": ({"y": 3.0 * (TIMES % 30 == 20), "x_future": [-1.0, -1.0]}, 0, (0, 1)),
    "millions": ({"y": MILLIONS}, 5e6, (4e3, 5e5)),
    "trend": ({"y": AROUND_20 + 3 * TIMES}, 308, (20, 200)),
    "one wild value": ({"y": one_wild(AROUND_20, 1e7)}, 20, (8, 18)),
    "skewed predictor": ({"y": AROUND_20, "x": SKEWED}, 20, (8, 16)),
}


@pytest.mark.parametrize("case", CONTINUOUS_CASES)
@pytest.mark.parametrize("family", CONTINUOUS)
def test_hard_measurements_give_a_sensible_forecast(family, case):
    data, centre, width = CONTINUOUS_CASES[case]
    assert_sensible(quantiles(family, **data), centre, width)


@pytest.mark.parametrize("case", COUNT_CASES)
@pytest.mark.parametrize("family", COUNTS)
def test_hard_counts_give_a_sensible_forecast(family, case):
    data, centre, width = COUNT_CASES[case]
    assert_sensible(quantiles(family, **data), centre, width)


@SLOW
def test_a_far_predictor_that_drives_only_the_transitions_is_clipped():
    assert_sensible(quantiles("student_t", NOISE, x_future=[1e12, -1e12]), 0, (1.8, 8))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 4))
def test_two_lasting_regimes_are_not_taken_for_one_that_follows_its_lag(seed):
    data, centre, width = COUNT_CASES["zeros first"]
    assert_sensible(quantiles("negative_binomial", **data, seed=seed), centre, width)


@SLOW
@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"y": np.zeros(LENGTH)}, 0),
        ({"y": np.ones(LENGTH), "x": SKEWED}, 1),
        ({"y": 1.0 * (TIMES == 20), "x": 1e9 * X}, 0),
        ({"y": 1.0 * (X > 0), "x_future": [9, 0]}, 1),
        ({"y": 1.0 * (X > 0), "x_future": [-9, 0]}, 0),
    ],
    ids=["zeros", "ones", "a single one", "separated, far up", "separated, far down"],
)
def test_hard_binary_data_give_a_sensible_forecast(data, expected):
    assert finite_forecast("bernoulli", **data).density(expected)[0, 0] > 0.75


SEEDED = hypothesis.settings(
    max_examples=12,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[hypothesis.Phase.generate],
)
POWERS = strategies.integers(-9, 9).map(lambda power: 10.0**power)
ROWS = strategies.integers(0, LENGTH - 10)


@pytest.mark.parametrize("family", CONTINUOUS)
@SEEDED
@hypothesis.given(unit=POWERS, x_unit=POWERS, offset=POWERS, wild=POWERS, row=ROWS)
def test_units_offsets_and_a_wild_value_leave_the_forecast_alone(
    family, unit, x_unit, offset, wild, row
):
    y = unit * (offset + one_wild(NOISE, wild, row))
    assert_sensible(quantiles(family, y, x_unit * X) / unit - offset, 0, (1.8, 4))


@pytest.mark.parametrize("family", COUNTS)
@SEEDED
@hypothesis.given(power=strategies.integers(-1, 7), zeros=strategies.integers(0, 40), row=ROWS)
def test_counts_of_any_size_are_forecast_near_their_rate(family, power, zeros, row):
    rate = 10.0**power
    y = np.random.default_rng(row).poisson(rate, LENGTH) * (zeros <= TIMES)
    low, median, high = quantiles(family, one_wild(y, np.nan, row) if family == "poisson" else y)
    assert abs(median - rate) <= 1 + np.sqrt(rate) + 0.02 * rate
    assert high - low <= 2 + 5 * np.sqrt(rate) + 0.2 * rate


@pytest.mark.parametrize(
    ("options", "message"),
    [({"family": "gumbel"}, "family must"), ({"lags": -1}, "lags must"), ({"period": 1}, "period")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        inhmm.models.switching(**options)


def test_an_autoregressive_forecast_feeds_its_values_forward():
    y = signal.lfilter([1], [1, 0.9], NOISE)
    y[-1] += 2 * np.sign(y[-1])
    idata = inhmm.fit(MODELS["normal"], X, y, **(BRIEF | {"num_warmup": 500}))
    forecast = inhmm.forecast(MODELS["normal"], idata, [0.0, 0.0])
    np.testing.assert_allclose(forecast.mean() / y[-1], [-0.9, 0.81], atol=0.25)
    assert stats.spearmanr(*forecast.paths.T).statistic == pytest.approx(-0.65, abs=0.2)
