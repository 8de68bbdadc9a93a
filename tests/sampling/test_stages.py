"""The rule by which a run of open length goes on."""

import dataclasses

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import inhmm_jax as inhmm
from inhmm_jax.results import diagnostics
from inhmm_jax.results.load import StoredFit
from inhmm_jax.running import stages
from inhmm_jax.running.settings import Settings
from tests.support import seven_points as seven

OPEN = Settings(may_run_longer=True, may_stop_early=True)
NOISE = np.random.default_rng(0).normal(size=(4, 1000))
OPEN_LENGTH = {"num_warmup": None, "num_samples": None, "thinning": None}


def apart_until(draw):
    return {"log_path": NOISE + 5 * np.outer(np.arange(4) == 0, np.arange(1000) < draw)}


def after(series, rows=500, **settings):
    then = stages.next_stage(dataclasses.replace(OPEN, **settings), series, rows, is_fresh=True)
    return then and (then.num_warmup, then.thinning)


def test_a_chain_that_joined_the_others_late_lengthens_the_warm_up():
    assert after(apart_until(0), thinning=16) is None
    assert after(apart_until(400), thinning=16) == (9000, 16)
    assert after(apart_until(900), thinning=16) == (1000, 32)
    assert after(apart_until(400), thinning=16, num_warmup=9000) == (9000, 32)


@pytest.mark.parametrize(("rows", "last"), [(200, 256), (5000, 64), (20_000, 16), (10**6, 8)])
def test_a_longer_series_has_a_lower_limit(rows, last):
    assert after(apart_until(1000), rows, thinning=last // 2) == (1000, last)
    assert after(apart_until(1000), rows, thinning=last) is None


def test_a_run_goes_beyond_its_limit_only_while_enough_effective_draws_are_within_reach():
    slow = {"log_path": signal.lfilter([1], [1, -0.985], NOISE)}
    assert 12.5 < diagnostics._table_of(slow)["ess_bulk"].item() < 25
    assert after(slow, thinning=256) == (1000, 512)
    assert after(slow, thinning=512) == (1000, 1024)
    assert after(slow, thinning=1024) is None
    assert after(slow, rows=20_000, thinning=16) is None


def test_a_longer_warm_up_keeps_the_same_chains_and_resumes(tmp_path, monkeypatch):
    def slide_once(now, *_, **__):
        return dataclasses.replace(now, num_warmup=2000) if now.num_warmup == 1000 else None

    monkeypatch.setattr(stages, "next_stage", slide_once)
    fixed = seven.fit(num_warmup=2000, num_samples=1000, thinning=2)
    for _ in range(2):
        found = seven.fit(checkpoint=tmp_path / "fit.npz", **OPEN_LENGTH)
        xr.testing.assert_equal(found["hidden"]["path"], fixed["hidden"]["path"])
        assert StoredFit(found).manifest["settings"]["num_warmup"] == 2000


@pytest.mark.slow
def test_an_update_and_a_refresh_run_longer_unless_their_length_is_given(monkeypatch):
    idata = seven.fit(num_samples=201, num_chains=4)
    monkeypatch.setattr(diagnostics, "MIN_ESS", 10_000)
    monkeypatch.setattr(stages, "_MOST_THINNING", 2)

    def thinning_of(result):
        return StoredFit(result).manifest["settings"]["thinning"]

    rows = (seven.MODEL, idata, [0.1], [0.2])
    assert thinning_of(inhmm.update(*rows, progress_bar=False)) == 8
    assert thinning_of(inhmm.update(*rows, thinning=2, progress_bar=False)) == 2
    watch = inhmm.monitor(seven.MODEL, idata)
    watch.refresh()
    assert (thinning_of(watch.idata), watch.num_draws) == (16, 500)


@pytest.mark.slow
def test_the_limit_counts_every_column(monkeypatch):
    sizes = []
    monkeypatch.setattr(stages, "next_stage", lambda now, series, size, **_: sizes.append(size))
    y = np.random.default_rng(0).normal(size=(30, 2))
    inhmm.fit(inhmm.models.switching(), None, y, progress_bar=False)
    assert sizes == [60]
