"""Every release must open what an earlier one stored."""

import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inhmm_jax as inhmm
from tests.results.released.make import CASES, MONTHS, RAIN, RUN, model

FOLDER = Path(__file__).with_name("released")


def test_a_stored_fit_is_read_forecast_and_updated():
    idata = az.from_netcdf(FOLDER / "fit-1.nc")
    assert list(inhmm.diagnostics(idata).index)[2:] == ["num_states", "carry_over"]
    assert_allclose(inhmm.states(idata).probabilities.sum(axis=1), 1, atol=0.3)
    prediction = inhmm.forecast(model, idata, [0.9, -0.9])
    assert list(prediction.index) == list(MONTHS.shift(2)[-2:])
    assert_array_equal(prediction.history["cases"], CASES)
    assert 1 < prediction.mean().min() <= prediction.mean().max() < 20
    longer = inhmm.update(model, idata, [0.5], [6], num_warmup=2, progress_bar=False)
    assert_array_equal(longer["observed_data"]["y"], [*CASES, 6])


@pytest.mark.arviz
def test_a_stored_fit_opens_whole():
    idata = az.from_netcdf(FOLDER / "fit-1.nc")
    assert idata["hidden"]["path"].shape == (2, 12, 14)
    assert idata["hidden"]["imputed"].shape == (2, 12, 1)
    assert_array_equal(idata["constant_data"]["x"].squeeze(), RAIN)
    assert inhmm.states(idata).table.shape[0] == idata["posterior"].sizes["state"]


def test_a_stored_checkpoint_resumes_and_keeps_its_draws(tmp_path):
    path = shutil.copy(FOLDER / "checkpoint-1.npz", tmp_path)
    with np.load(path) as archive:
        kept = archive["1/kept/draws/shared/carry_over"]
    idata = inhmm.fit(model, RAIN, CASES, checkpoint=path, **RUN)
    assert idata["posterior"]["carry_over"].shape == (2, 12)
    assert_array_equal(idata["posterior"]["carry_over"][1, :5], kept)
    # That release had no such move.
    assert np.isnan(idata["sample_stats"]["accept_reflection"][1]).values.nonzero()[0].tolist() == [
        *range(5)
    ]
