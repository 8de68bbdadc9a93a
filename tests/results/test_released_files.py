"""Every release must open what an earlier one stored."""

import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import inhmm_jax as inhmm
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.rebuilding import matching_problem
from inhmm_jax.running.chunks import stream_of
from tests.results.released import make_models as made
from tests.results.released import make_models_2 as made_2
from tests.results.released import make_ranks
from tests.results.released.make import CASES, MONTHS, RAIN, RUN, model

FOLDER = Path(__file__).with_name("released")
EVERY_FORMAT = pytest.mark.parametrize("version", [1, 2])


@EVERY_FORMAT
def test_a_stored_fit_is_read_forecast_and_updated(version):
    idata = az.from_netcdf(FOLDER / f"fit-{version}.nc")
    assert list(inhmm.diagnostics(idata).index)[2:] == ["num_states", "carry_over"]
    assert_allclose(inhmm.states(idata).probabilities.sum(axis=1), 1, atol=0.3)
    prediction = inhmm.forecast(model, idata, [0.9, -0.9])
    assert list(prediction.index) == list(MONTHS.shift(2)[-2:])
    assert_array_equal(prediction.history["cases"], CASES)
    assert 1 < prediction.mean().min() <= prediction.mean().max() < 20
    longer = inhmm.update(model, idata, [0.5], [6], num_warmup=2, progress_bar=False)
    assert_array_equal(longer["observed_data"]["y"], [*CASES, 6])
    assert ("slope" in longer["hidden"]) == (version > 1)


@pytest.mark.newest
@EVERY_FORMAT
def test_a_stored_fit_opens_whole(version):
    idata = az.from_netcdf(FOLDER / f"fit-{version}.nc")
    assert idata["hidden"]["path"].shape == (2, 12, 14)
    assert idata["hidden"]["imputed"].shape == (2, 12, 1)
    assert_array_equal(idata["constant_data"]["x"].squeeze(), RAIN)
    assert inhmm.states(idata).table.shape[0] == idata["posterior"].sizes["state"]


@EVERY_FORMAT
def test_a_stored_checkpoint_resumes_and_keeps_its_draws(version, tmp_path):
    path = shutil.copy(FOLDER / f"checkpoint-{version}.npz", tmp_path)
    with np.load(path) as archive:
        kept = archive["1/kept/draws/shared/carry_over"]
    idata = inhmm.fit(model, RAIN, CASES, checkpoint=path, **RUN)
    assert idata["posterior"]["carry_over"].shape == (2, 12)
    assert_array_equal(idata["posterior"]["carry_over"][1, :5], kept)
    # Format 1's release had no such move.
    unknown = np.isnan(idata["sample_stats"]["accept_reflection"][1].values)
    assert_array_equal(unknown, (np.arange(12) < 5) & (version == 1))


@pytest.mark.slow
@pytest.mark.parametrize("name", made.CASES)
def test_every_ready_made_model_forecasts_updates_and_resumes(name, tmp_path):
    model, y, options = made.CASES[name]
    idata = az.from_netcdf(made.FOLDER / f"{name}.nc")
    assert len(inhmm.states(idata).table) == idata["posterior"].sizes["state"]
    prediction = inhmm.forecast(model, idata, [0.9])
    assert prediction.index[0] == made.MONTHS.shift(1)[-1]
    assert y.min() - y.std() <= prediction.quantile(0.5).item() <= y.max() + y.std()
    longer = inhmm.update(model, idata, [0.5], y.values[-1:], num_warmup=2, num_samples=4)
    assert_array_equal(longer["observed_data"]["y"], [*y, y.iloc[-1]])
    assert set(idata["posterior"].data_vars) <= set(longer["posterior"].data_vars)

    path = shutil.copy(made.FOLDER / f"{name}.npz", tmp_path)
    resumed = inhmm.fit(model, made.RAIN, y, checkpoint=path, **options)
    assert count_sites_with_the_kept_draws(made.FOLDER / f"{name}.npz", resumed)


@pytest.mark.slow
@pytest.mark.parametrize("name", made_2.CASES)
def test_format_2_forecasts_updates_and_resumes(name, tmp_path):
    model, x, y, options = made_2.CASES[name]
    idata, row = az.from_netcdf(made_2.FOLDER / f"{name}.nc"), x.to_numpy()[-1:]
    assert len(inhmm.states(idata).table) == idata["posterior"].sizes["state"]
    assert y.min() - y.std() <= inhmm.forecast(model, idata, row).quantile(0.5).item()
    longer = inhmm.update(model, idata, row, y.values[-1:], num_warmup=2, num_samples=4)
    assert_array_equal(longer["observed_data"]["y"], [*y, y.iloc[-1]])

    path = shutil.copy(made_2.FOLDER / f"{name}.npz", tmp_path)
    resumed = inhmm.fit(model, x, y, checkpoint=path, **options)
    assert count_sites_with_the_kept_draws(made_2.FOLDER / f"{name}.npz", resumed)
    assert resumed["posterior"].sizes["draw"] == idata["posterior"].sizes["draw"]


@pytest.mark.slow
def test_a_stored_monitor_keeps_its_history_and_goes_on():
    watch = inhmm.Monitor.load(made_2.MONITORED, made_2.FOLDER / "monitor.nc")
    stored = pd.read_json(made_2.FOLDER / "monitor-history.json")
    assert_allclose(watch.history.to_numpy(float), stored.to_numpy(float), atol=1e-6)
    assert np.isfinite(watch.observe(0.2, 0.5).log_density.item())
    watch.refresh()
    assert watch.idata["observed_data"].sizes["time"] == len(made.LEVELS) + 4
    assert np.isfinite(watch.forecast([0.3]).mean()).all()


@pytest.mark.slow
def test_stored_ranks_stay_ranks(tmp_path):
    model, idata = inhmm.models.switching(), az.from_netcdf(make_ranks.FOLDER / "fit.nc")
    stored = pd.read_csv(make_ranks.FOLDER / "transitions.csv")["probability"]
    assert_allclose(inhmm.states(idata).transitions()["probability"], stored, atol=0.02)
    path = shutil.copy(make_ranks.FOLDER / "checkpoint.npz", tmp_path)
    for _ in range(2):  # the second reads what this release wrote
        resumed = inhmm.fit(model, make_ranks.SKEWED, made.LEVELS, checkpoint=path, **made.SHORT)
    assert count_sites_with_the_kept_draws(make_ranks.FOLDER / "checkpoint.npz", resumed)
    longer = inhmm.update(model, idata, [0.5], [1.0], num_warmup=2, num_samples=4)
    ranks = stats.rankdata(make_ranks.SKEWED)
    for fit in (idata, resumed, longer):
        steps = matching_problem(StoredFit(fit), model).steps
        assert_allclose(steps.grid, idata["constant_data"]["predictor_grid"], atol=1e-5)
        scores = stats.norm.ppf((ranks - 0.5) / len(ranks))
        assert np.corrcoef(steps.x[0, : len(ranks)], scores)[0, 1] > 0.99
    with pytest.raises(ValueError, match="scaling must be one of"):
        inhmm.StickPrior(scaling="normal_scores")


def count_sites_with_the_kept_draws(checkpoint, idata):
    with np.load(checkpoint) as archive:
        names = [name for name in archive if "/kept/draws/by_slot/" in name]
        for name in names:
            kept, chain, site = archive[name], int(name[0]), name.rpartition("/")[2]
            assert_allclose(
                idata["slots"][site][chain, : len(kept), : kept.shape[1]], kept, rtol=1e-5
            )
    return len(names)


@pytest.mark.slow
def test_a_stored_batch_resumes(tmp_path):
    folder = shutil.copytree(made.FOLDER / "batch", tmp_path / "batch")
    fits = inhmm.fit_batch(*made.BATCH, checkpoint=folder, **made.SHORT)
    streams = {name: stream_of(name) for name in fits}
    assert sum(
        count_sites_with_the_kept_draws(made.FOLDER / "batch" / f"{streams[name]:024x}.npz", idata)
        for name, idata in fits.items()
    )
    south = az.from_netcdf(made.FOLDER / "batch-south.nc")
    assert inhmm.forecast(made.BATCH[0], south, [0.9]).quantile(0.5).item() < 0


def test_format_1_refuses_a_model_with_other_predictors(tmp_path):
    def shifted(x, y=None):
        made.CASES["normal"][0](inhmm.lagged(x, 3), y)

    with pytest.raises(ValueError, match="other predictors"):
        inhmm.forecast(shifted, az.from_netcdf(made.FOLDER / "normal.nc"), [0.9])
    path = shutil.copy(made.FOLDER / "normal.npz", tmp_path)
    with pytest.raises(inhmm.CheckpointError, match="other predictors"):
        inhmm.fit(shifted, made.RAIN, made.LEVELS, checkpoint=path, **made.SHORT)


def test_a_stored_batch_is_read_and_forecast():
    fits = inhmm.Batch.load(FOLDER / "batch-1.zip")
    assert list(fits) == ["a", 2]
    assert "lengths differ" in str(fits.failures[2].error)
    prediction = inhmm.forecast(model, fits, [0.9, -0.9])["a"]
    assert_array_equal(prediction.history["cases"], CASES)
    assert 1 < prediction.mean().min() <= prediction.mean().max() < 20
