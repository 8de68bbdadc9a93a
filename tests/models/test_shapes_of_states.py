"""Emissions that need no extra states, and states that a poor start would miss."""

import numpy as np
import pytest

import inhmm_jax as inhmm
from inhmm_jax.models.rounding import variance_floor
from inhmm_jax.running import checkpoint
from inhmm_jax.sweep.partition import clear_clusters

RUN = {"num_warmup": 600, "num_samples": 100, "thinning": 3, "progress_bar": False}
BRIEF = {"num_warmup": 5, "num_samples": 5, "thinning": 1, "num_chains": 1, "progress_bar": False}
RNG = np.random.default_rng(0)
REGIME, NOISE = np.arange(300) // 75 % 2, RNG.normal(size=300)
RATINGS = np.round(2 * REGIME + 0.6 * NOISE)
CYCLE = 10 * (np.arange(300) % 12) + NOISE


@pytest.mark.slow
def test_two_lasting_regimes_that_are_each_bimodal_are_two():
    y = 8 * REGIME + 4 * (np.random.default_rng(1).random(300) < 0.5) + 0.5 * NOISE
    model = inhmm.models.switching("mixture")
    idata = inhmm.fit(model, None, y, progress_bar=False)  # a twin state can last 1,000 sweeps
    table = inhmm.states(idata).table
    assert np.median(idata["posterior"]["num_states"], axis=1).tolist() == [2] * 4
    assert table["num_components"].tolist() == [2, 2]
    np.testing.assert_allclose(table[["level", "scale"]], [[2, 2.06], [10, 2.06]], atol=0.4)
    assert not table.columns.str.startswith("unordered").any()
    low, between, high = inhmm.forecast(model, idata, horizon=1).density([8, 10, 12])[0]
    assert min(low, high) > 0.3 > 0.02 > between


@pytest.mark.slow
def test_a_mixture_takes_lags_gaps_and_several_rounded_responses():
    y = np.column_stack([RATINGS, 5 * REGIME + NOISE[::-1]])
    y[7, 0] = np.nan
    model = inhmm.models.switching("mixture", lags=1)
    idata = inhmm.fit(model, None, y, **RUN | {"num_warmup": 100, "num_chains": 1})
    np.testing.assert_allclose(inhmm.forecast(model, idata, horizon=1).mean(), [[2, 5]], atol=0.8)


@pytest.mark.slow
def test_outliers_get_no_state_under_students_t():
    y = 6 * REGIME + np.random.default_rng(1).standard_t(2.5, 300)
    idata = inhmm.fit(inhmm.models.switching("student_t"), None, y, **RUN)
    assert len(inhmm.states(idata).table) == 2
    assert np.median(idata["posterior"]["df"]) < 6


@pytest.mark.slow
def test_rounded_values_do_not_each_get_a_state():
    table = inhmm.states(inhmm.fit(inhmm.models.switching(), None, RATINGS, **RUN)).table
    np.testing.assert_allclose(table[["level", "scale"]], [[0, 0.67], [2, 0.67]], atol=0.15)


@pytest.mark.slow
def test_files_made_without_a_floor_go_on_without_one(tmp_path, monkeypatch):
    model, path = inhmm.models.switching(), tmp_path / "fit.npz"
    with monkeypatch.context() as patch:
        patch.setattr("inhmm_jax.models.real_valued.variance_floor", lambda *_: None)
        old = inhmm.fit(model, None, RATINGS, checkpoint=path, **BRIEF)
    assert not checkpoint.read_archive(path, None)["optional_constants"].size
    resumed = inhmm.fit(model, None, RATINGS, checkpoint=path, **BRIEF)
    for idata in (resumed, inhmm.update(model, old, None, [2.0], num_warmup=2)):
        assert "variance_floor" not in idata["constant_data"]
    for _ in range(2):
        new = inhmm.fit(model, None, RATINGS, checkpoint=tmp_path / "new.npz", **BRIEF)
        assert "variance_floor" in new["constant_data"]


def test_only_ties_that_could_collapse_a_state_bring_a_floor():
    at_zero = np.where(REGIME, 0, np.exp(NOISE))
    columns = np.column_stack([RATINGS / 2, NOISE, np.round(20 * NOISE) / 20, at_zero, REGIME])
    floors = variance_floor(columns, 1.5, np.full(5, 0.25))
    np.testing.assert_allclose(floors, [0.2**2, 0, 0, 0, 0])
    assert variance_floor(NOISE, 1.5, 0.25) is None


def test_clear_clusters_are_found_and_none_is_invented():
    found = clear_clusters(CYCLE[:, None], np.random.default_rng(0))
    assert len(set(found)) == 12
    assert (found[12:] == found[:-12]).all()
    assert not clear_clusters(NOISE[:, None], np.random.default_rng(0)).any()


@pytest.mark.slow
def test_every_chain_finds_a_cycle_of_twelve():
    idata = inhmm.fit(inhmm.models.switching(), None, CYCLE, **RUN)
    assert np.median(idata["posterior"]["num_states"], axis=1).tolist() == [12] * 4
    np.testing.assert_allclose(inhmm.states(idata).table["level"], 10 * np.arange(12), atol=1)
