"""One fit with a factor, a gap in a predictor, two sequences, three sticks and known states."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import inhmm_jax as inhmm

MODEL = inhmm.models.switching(prior=inhmm.StickPrior(num_sticks=3))
RUN = {"num_warmup": 300, "num_samples": 200, "thinning": 1, "num_chains": 2, "progress_bar": False}
RNG, CHANCES = np.random.default_rng(0), {"dawn": 0.5, "day": 0.9, "night": 0.1}
X = pd.DataFrame(
    {"light": pd.Categorical(RNG.choice(list(CHANCES), 240)), "wind": RNG.normal(size=240)}
)
RUNS = RNG.random(240) < X["light"].map(CHANCES).to_numpy(float)
Y = RNG.normal(5.0 * RUNS)
# The last label goes against its row, and the one before is of a state that y cannot tell apart.
KNOWN = pd.Series([None] * 240)
KNOWN[:20], KNOWN[239] = np.where(RUNS[:20], "run", "sleep"), "sleep"
KNOWN[100], Y[239] = "alert", 3.2

pytestmark = pytest.mark.filterwarnings("ignore:The chains")


@pytest.fixture(scope="module")
def idata(tmp_path_factory):
    x, path = X.assign(wind=X["wind"].mask(X.index == 7)), tmp_path_factory.mktemp("fit") / "a.nc"
    with pytest.warns(UserWarning, match="1 in 'wind'"):
        found = inhmm.fit(
            MODEL, x, Y, lengths=[90, 150], known_states=KNOWN, fill="previous", **RUN
        )
    found.to_netcdf(str(path))
    return az.from_netcdf(str(path))


@pytest.mark.slow
def test_labelled_steps_are_surely_in_the_states_of_their_names(idata):
    found, labelled = inhmm.states(idata), KNOWN.dropna()
    names = ["alert", "run", "sleep"]
    assert list(found.table.index) == list(idata["posterior"]["state"].values) == names
    assert_array_equal(found.probabilities.loc[labelled.index], pd.get_dummies(labelled))
    assert idata["hidden"]["label"].max() == 2


def test_a_factor_is_reported_by_level(idata):
    found = inhmm.states(idata)
    assert found.relevance["light"] > 0.9 > found.relevance["wind"]
    moves = found.transitions("light").set_index(["from", "to", "value"])["probability"]
    assert_allclose(moves.groupby(["from", "value"]).sum(), 1, rtol=1e-5)  # no fourth state
    assert moves["sleep", "sleep", "night"] > 0.6 > 0.3 > moves["sleep", "sleep", "day"]


@pytest.mark.slow
def test_later_rows_take_levels_and_gaps_and_meet_no_new_state(idata):
    future = pd.DataFrame({"wind": [np.nan, 0], "light": ["day", "night"]})
    assert_allclose(inhmm.forecast(MODEL, idata, future).mean(), [4.5, 0.5], atol=0.8)
    decoding = inhmm.decode(MODEL, idata, X[:30], Y[:30], lengths=[10, 20])
    assert list(decoding.filtered) == ["alert", "run", "sleep", "new"]
    assert decoding.filtered["new"].max() == 0
    assert inhmm.simulate(MODEL, idata, X, num_draws=5)["z"].max() == 2
    watch = inhmm.monitor(MODEL, idata, num_draws=50, refresh_below=0)
    assert watch.observe(["night", 0.0], -0.5).filtered["sleep"].item() > 0.5


def test_an_update_keeps_the_labels(idata):
    longer = inhmm.update(
        MODEL, idata, [["day", 0.0]], [5.0], sequences=0, num_samples=20, progress_bar=False
    )
    assert inhmm.states(longer).probabilities["sleep"].iloc[-1] == 1


def test_pictures_use_the_labels(idata):
    for ax in (inhmm.plots.states(idata), inhmm.plots.emissions(MODEL, idata)):
        assert {"run", "sleep"} <= set(ax.get_legend_handles_labels()[1])
    ax = inhmm.plots.transitions(idata, from_state="run", predictor="light")
    assert [text.get_text() for text in ax.get_xticklabels()] == list(CHANCES)
    (legend,) = inhmm.plots.probabilities(idata).legends
    assert len({patch.get_facecolor() for patch in legend.get_patches()}) == 3
    pyplot.close("all")


def test_labels_that_the_sampler_cannot_honour_are_refused():
    with pytest.raises(ValueError, match="4 labels, but num_sticks is 3"):
        inhmm.fit(MODEL, None, Y, known_states=np.arange(240) % 4)
    with pytest.raises(ValueError, match="paper's sampler"):
        inhmm.fit(MODEL, None, Y, known_states=KNOWN, sampler="paper")
