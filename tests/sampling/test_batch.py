import pickle

import numpy as np
import pandas as pd
import pytest

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.padding import padded_length
from inhmm_jax.program.reading import read_problem
from inhmm_jax.results.diagnostics import find_trouble, find_trouble_in_batch
from inhmm_jax.running import chunks, memory
from inhmm_jax.running.settings import Settings
from inhmm_jax.sweep.chain_state import Capacity
from tests.support import seven_points as seven
from tests.support.seven_points import MODEL, X, Y

BRIEF = {"num_warmup": 20, "num_samples": 20, "thinning": 2, "num_chains": 2, "progress_bar": False}


def means(idata):
    return idata["slots"]["mean"].values


@pytest.mark.slow
def test_a_series_in_a_batch_has_the_exact_posterior():
    longer = np.random.default_rng(0).normal(50, 9, size=(2, 16))
    run = {"num_warmup": 500, "num_samples": 20_000, "thinning": 10, "num_chains": 2}
    results = inhmm.fit_batch(MODEL, [X, longer[0]], [Y, longer[1] / 50], **BRIEF | run)
    assert max(seven.errors(results[0]).values()) < 0.015
    assert results[1]["constant_data"]["predictor_mean"].item() == pytest.approx(longer[0].mean())


def test_each_series_has_its_own_stream_whatever_else_is_in_the_batch():
    both = inhmm.fit_batch(MODEL, {"a": X, "b": X}, {"b": Y, "a": Y}, **BRIEF)
    alone = inhmm.fit_batch(MODEL, {"a": X}, {"a": Y}, **BRIEF)
    assert list(both) == ["b", "a"]
    np.testing.assert_array_equal(means(both["a"]), means(alone["a"]))
    assert means(both["a"])[0, 0, 0] != means(both["b"])[0, 0, 0]


def test_series_that_diverged_are_named_apart_from_those_that_disagree():
    with pytest.warns(inhmm.ConvergenceWarning, match=r"2 of 2 series do not agree.*thinning\.$"):
        results = inhmm.fit_batch(MODEL, {"a": X, "b": X}, {"a": Y, "b": Y}, **BRIEF)
    stats = results["b"]["sample_stats"]
    stats["diverging"] = stats["log_path"] == stats["log_path"].max()
    assert "1 of 2 series, ['b'], diverged in the move" in find_trouble_in_batch(results, 2)
    assert "diverged before 1 of the draws" in find_trouble(results["b"])


def test_bad_series_are_named_and_cost_the_others_nothing():
    xs = {"good": X, "short": X[:3], "flat": 0 * X, "overflows": X}
    ys = dict.fromkeys(xs, Y) | {"overflows": 1e30 * Y}
    with pytest.warns(
        inhmm.BatchWarning, match="(?s)3 of 4.*lengths differ.*constant.*too far out"
    ):
        results = inhmm.fit_batch(MODEL, xs, ys, **BRIEF)
    assert np.isfinite(results["good"]["posterior"]["mean"]).all()
    assert not pickle.loads(pickle.dumps(results["flat"]))
    with pytest.raises(RuntimeError, match=r"'flat' has no fit.*constant"):
        inhmm.forecast(MODEL, results["flat"], [0.0])
    table = inhmm.diagnostics(results)
    assert list(table.index[table["error"] != ""]) == ["short", "flat", "overflows"]
    assert table.loc["good", "num_states"] > 1


def test_when_every_series_fails_the_error_is_raised():
    with pytest.raises(ValueError, match="constant"):
        inhmm.fit_batch(MODEL, [0 * X, 0 * X], [Y, Y], **BRIEF)


@pytest.mark.parametrize(
    ("xs", "ys", "message"),
    [([X], [Y, Y], "one entry for each"), ({"a": X}, {"b": Y}, "same keys"), ([], [], "empty")],
)
def test_arguments_that_do_not_match_are_refused(xs, ys, message):
    with pytest.raises(ValueError, match=message):
        inhmm.fit_batch(MODEL, xs, ys)


def test_a_memory_limit_splits_the_work_and_changes_no_draw(monkeypatch):
    whole, sizes, run_jobs = inhmm.fit_batch(MODEL, [X] * 3, [Y] * 3, **BRIEF), [], chunks.run_jobs
    monkeypatch.setattr(
        chunks, "run_jobs", lambda jobs, *rest: (sizes.append(len(jobs)), run_jobs(jobs, *rest))
    )
    split = inhmm.fit_batch(MODEL, [X] * 3, [Y] * 3, memory_limit=10_000_000, **BRIEF)
    assert sizes == [1, 1, 1]
    np.testing.assert_array_equal(means(whole[2]), means(split[2]))


def test_a_job_that_cannot_fit_is_refused_with_an_estimate_and_a_cure():
    x, vast = np.arange(100_000.0), {"num_samples": 10**7, "thinning": 1}
    with pytest.raises(MemoryError, match=r"about \S+ GB.*path_thinning"):
        inhmm.fit(MODEL, x, x, **vast)
    with pytest.raises(MemoryError, match=r"2 series need about \S+ GB.*num_samples"):
        inhmm.fit_batch(MODEL, [x, x], [x, x], **vast)


@pytest.mark.parametrize("axis", ["sequences", "predictors", "states"])
def test_the_estimate_of_a_result_follows_what_a_draw_holds(axis):
    rng, count = np.random.default_rng(0), {axis: 500}
    x = rng.normal(size=(1000, count.get("predictors", 1)))
    data = read_observations(x, x[:, 0], None, np.arange(1000) % count.get("sequences", 1))
    model = inhmm.models.switching(prior=inhmm.StickPrior(sequence_offsets=True))
    states = count.get("states", 10)
    found = memory.Footprint(read_problem(model, data), data, Settings(), Capacity(states, states))
    by_stick = (states + 1) * (1 + x.shape[1]) + 2 * len(data.sequence_ids)  # α, slopes, offsets
    assert 1 < found.result_bytes / (4000 * 4 * states * by_stick) < 4


def test_a_fit_stops_before_a_call_that_xla_says_cannot_fit(monkeypatch):
    monkeypatch.setattr(memory, "bytes_to_run", lambda _: 10**9)
    with pytest.raises(MemoryError, match=r"needs about \S+ GB, and 0.1 GB.*fewer rows or columns"):
        inhmm.fit_batch(MODEL, [X], [Y], memory_limit=10**8, **BRIEF)


def test_lengths_share_few_shapes_and_pad_little():
    assert len({padded_length(length) for length in range(200, 361)}) == 3
    assert all(n <= padded_length(n) < 1.34 * n for n in range(16, 5000))


@pytest.mark.parametrize("path_thinning", [3, None])
def test_storing_fewer_paths_leaves_the_forecast_unchanged(path_thinning):
    full, thinned = seven.fit(), seven.fit(path_thinning=path_thinning)
    if path_thinning is None:
        assert "path" not in thinned["hidden"]
    else:
        np.testing.assert_array_equal(thinned["hidden"]["path"], full["hidden"]["path"][:, ::3])
    assert full["hidden"]["path"].dtype == np.int8
    np.testing.assert_array_equal(
        *(inhmm.forecast(MODEL, idata, [0.5]).paths for idata in (full, thinned))
    )


@pytest.mark.slow
def test_all_thai_provinces_in_one_call(shared_data):
    provinces = dict(
        list(pd.read_csv(shared_data / "original/chap_THA_admin1_monthly.csv").groupby("location"))
    )
    xs = {code: rows["rainfall"].to_numpy() for code, rows in provinces.items()}
    ys = {code: np.log1p(rows["disease_cases"].to_numpy()) for code, rows in provinces.items()}
    table = inhmm.diagnostics(inhmm.fit_batch(inhmm.models.switching(), xs, ys, **BRIEF))
    assert len(table) == 77
    assert sum(np.isnan(y).sum() for y in ys.values()) == 696
    assert (table["error"] == "").all()
    assert table["num_states"].between(2, 20).all()
