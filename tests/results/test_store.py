import subprocess
import sys

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import inhmm_jax as inhmm
from inhmm_jax.results.diagnostics import diagnostics
from tests.support.seven_points import MODEL, MONTHS, X_FUTURE, X, Y, monthly_fit

pytestmark = pytest.mark.newest

GROUPS = (
    "posterior",
    "sample_stats",
    "hidden",
    "slots",
    "observed_data",
    "constant_data",
    "sampler_state",
)
FORECAST_FROM_FILE = """
import sys
import arviz, numpy
import inhmm_jax as inhmm

idata = arviz.from_netcdf(sys.argv[1])
prediction = inhmm.forecast(inhmm.models.inhmm1(), idata, numpy.array(sys.argv[3:], float))
numpy.savez(sys.argv[2], paths=prediction.paths, mean=prediction.mean())
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    monthly_fit().to_netcdf(str(path))
    return path


def test_the_result_is_what_arviz_expects():
    idata = monthly_fit()
    assert isinstance(idata, az.InferenceData if az.__version__.startswith("0.") else xr.DataTree)
    assert idata.attrs["inhmm_format"] == 2
    assert set(idata["posterior"].data_vars) == {"mean", "variance", "num_states"}
    assert idata["posterior"]["mean"].dims == ("chain", "draw", "state")
    assert len(az.summary(idata)) == 1 + 2 * idata["posterior"].sizes["state"]
    np.testing.assert_array_equal(idata["observed_data"]["time"], MONTHS)
    np.testing.assert_array_equal(idata["observed_data"]["y"], Y)
    np.testing.assert_array_equal(idata["constant_data"]["x"], X)
    table = diagnostics(idata)
    assert list(table.index) == ["log_path", "log_emission", "num_states"]
    assert (table["r_hat"] < 1.05).all()


def test_the_stored_draws_reproduce_the_stored_log_densities():
    idata = monthly_fit()
    grid = idata["constant_data"]["predictor_grid"].values[0]
    for draw in (0, 777, 1999):
        hidden, slots, reported = (
            {name: value.values[1, draw] for name, value in idata[group].data_vars.items()}
            for group in ("hidden", "slots", "sample_stats")
        )
        path, log_path = hidden["path"], 0.0
        for x, row, label in zip(
            (X - X.mean()) / X.std(), [0, *(path[:-1] + 1)], hidden["label"][path], strict=True
        ):
            eta = (
                hidden["alpha"][:, row]
                - hidden["beta"][:, 0] * (x - grid[hidden["centre"][:, 0]]) ** 2
            )
            log_path += stats.norm.logcdf(eta[label]) + stats.norm.logsf(eta[:label]).sum()
        log_emission = stats.norm.logpdf(Y, slots["mean"][path], np.sqrt(slots["variance"][path]))
        assert reported["log_path"] == pytest.approx(log_path, abs=1e-3)
        assert reported["log_emission"] == pytest.approx(log_emission.sum(), abs=1e-3)
        assert idata["posterior"]["num_states"][1, draw] == len(set(path))


def test_netcdf_keeps_every_group_as_plain_arrays(saved):
    idata, loaded = monthly_fit(), az.from_netcdf(str(saved))
    assert loaded.attrs["inhmm_format"] == 2
    for group in GROUPS:
        assert set(loaded[group].variables) == set(idata[group].variables)
        for name, variable in idata[group].variables.items():
            assert variable.dtype.kind in "biufMU"
            xr.testing.assert_equal(variable, loaded[group].variables[name])


@pytest.mark.slow
def test_a_new_process_forecasts_from_the_file_alone(saved):
    output = saved.with_name("forecast.npz")
    command = [sys.executable, "-c", FORECAST_FROM_FILE, saved, output, *map(str, X_FUTURE)]
    subprocess.run(command, check=True, timeout=600)
    here, there = inhmm.forecast(MODEL, monthly_fit(), X_FUTURE), np.load(output)
    np.testing.assert_array_equal(there["paths"], here.paths)
    np.testing.assert_array_equal(there["mean"], here.mean())


def test_a_fit_in_a_later_format_is_refused():
    idata = monthly_fit().copy()
    idata.attrs = {"inhmm_format": 3}
    with pytest.raises(ValueError, match="Upgrade inhmm-jax"):
        inhmm.forecast(MODEL, idata, X_FUTURE)
