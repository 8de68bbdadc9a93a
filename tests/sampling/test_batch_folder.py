"""A batch's checkpoint gives back what is finished, and holds one batch alone."""

import filelock
import numpy as np
import pytest

import inhmm_jax as inhmm
from inhmm_jax.running import chunks, host_chain, runner
from tests.support.full_disk import full_disk
from tests.support.seven_points import MODEL, X, Y

BRIEF = {"num_warmup": 20, "num_samples": 20, "thinning": 2, "num_chains": 2, "progress_bar": False}
pytestmark = pytest.mark.filterwarnings("ignore::inhmm_jax.BatchWarning")


def run(ys, folder, model=MODEL, **options):
    return inhmm.fit_batch(model, dict.fromkeys(ys, X), ys, checkpoint=folder, **BRIEF | options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def with_value(value):
    return [*Y[:3], value, *Y[4:]]


def fail_at_minus_y(monkeypatch, error):
    keep = host_chain.Chain._keep

    def keep_or_fail(chain, *arguments):
        if np.array_equal(chain.problem.data.y, -Y):
            raise error
        return keep(chain, *arguments)

    monkeypatch.setattr(host_chain.Chain, "_keep", keep_or_fail)


@pytest.mark.parametrize("bad", [np.inf, 1e30, 10**400, "n/a", 1j, {}, "in mid-run"], ids=repr)
def test_a_mended_series_is_fitted_and_the_finished_ones_come_back(tmp_path, monkeypatch, bad):
    fail_at_minus_y(monkeypatch, FloatingPointError("overflow"))
    first = run({"a": Y, "b": -Y if bad == "in mid-run" else with_value(bad)}, tmp_path)
    assert [bool(one) for one in first.values()] == [True, False]
    before = contents(tmp_path)
    second = run({"a": Y, "b": 2 * Y}, tmp_path)
    assert first["a"]["slots"]["mean"].equals(second["a"]["slots"]["mean"])
    np.testing.assert_array_equal(second["b"]["observed_data"]["y"], 2 * Y)
    assert before.items() - contents(tmp_path).items() <= {
        item for item in before.items() if f"{chunks.stream_of('b'):024x}" in item[0]
    }


@pytest.mark.slow
def test_a_series_that_is_mended_with_a_gap_changes_no_other(tmp_path):
    model = inhmm.models.switching("normal", lags=1)
    first = run({"a": Y, "b": with_value(np.inf)}, tmp_path, model)
    second = run({"a": Y, "b": with_value(np.nan)}, tmp_path, model)
    assert first["a"]["slots"]["level"].equals(second["a"]["slots"]["level"])
    assert second["b"]["hidden"].sizes["gap"] == 1


@pytest.mark.slow
def test_an_error_of_one_series_spares_those_that_share_its_call(monkeypatch):
    fail_at_minus_y(monkeypatch, KeyError("odd"))
    found = run({"a": Y, "b": -Y, "c": 2 * Y}, None, chain_method="vectorized")
    assert [bool(one) for one in found.values()] == [True, False, True]


@pytest.mark.parametrize(
    ("ys", "options", "cause"),
    [
        ({"a": 2 * Y, "b": Y}, {}, r"different data for series 'a'.*delete \w+\.npz"),
        ({"c": Y}, {}, "a series that this batch lacks"),
        ({"b": Y, "a": Y}, {"model": inhmm.models.ihmmp1()}, "different model"),
        ({"a": Y, "b": Y}, {"seed": 1}, "different seed"),
    ],
)
def test_another_batch_is_refused_before_it_writes(tmp_path, ys, options, cause):
    run({"a": Y, "b": with_value(np.inf)}, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(inhmm.CheckpointError, match=cause):
        run(ys, tmp_path, **options)
    assert contents(tmp_path) == before


def test_a_folder_that_a_batch_is_running_in_is_refused(tmp_path):
    with (
        filelock.FileLock(tmp_path / ".lock"),
        pytest.raises(inhmm.CheckpointError, match="Another batch is running"),
    ):
        run({"a": Y}, tmp_path)


def test_a_checkpoint_that_cannot_be_written_is_reported_before_sampling(tmp_path, monkeypatch):
    finished = run({"a": Y}, tmp_path)
    monkeypatch.setattr(runner, "Group", None)
    with full_disk(200):
        assert run({"a": Y}, tmp_path)["a"]["slots"]["mean"].equals(finished["a"]["slots"]["mean"])
        with pytest.raises(OSError, match="could not be written"):
            run({"a": Y, "b": Y}, tmp_path)
        with pytest.raises(OSError, match="could not be written"):
            inhmm.fit(MODEL, X, Y, checkpoint=tmp_path / "one.npz", **BRIEF)


def test_a_disk_that_fills_in_mid_run_costs_no_fit(tmp_path, monkeypatch):
    expected = run({"a": Y, "b": Y}, None)
    monkeypatch.setattr(chunks, "_SERIES_PER_THREAD", 1 / runner.num_cores())  # a chunk each
    with pytest.warns(UserWarning, match="checkpoint is out of date"), full_disk(8000):
        found = run({"a": Y, "b": Y}, tmp_path)
    assert all(
        found[name]["slots"]["mean"].equals(expected[name]["slots"]["mean"]) for name in "ab"
    )
    assert run({"a": Y, "b": Y}, tmp_path)["b"]["slots"]["mean"].equals(found["b"]["slots"]["mean"])
