import numpy as np
import pandas as pd
import pytest

import inhmm_jax as inhmm
from inhmm_jax import models
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.recording import record
from tests.support.seven_points import X, Y


@pytest.mark.parametrize("name", ["inhmm1", "inhmm2", "ihmmp1", "ihmmp2"])
def test_a_ready_made_model_has_the_papers_prior_unless_given_another(name):
    build, data, homogeneous = (
        getattr(models, name),
        read_observations(X, Y),
        name.startswith("ihmmp"),
    )
    assert record(build(), data).prior == inhmm.StickPrior.paper(homogeneous=homogeneous)
    assert record(build(prior=inhmm.StickPrior()), data).prior == inhmm.StickPrior(
        homogeneous=homogeneous
    )


def test_the_regression_prior_is_centred_on_least_squares_of_what_was_observed():
    data = read_observations(X, [np.nan, *Y[1:]])
    centre = record(models.inhmm2(), data).constants["least_squares"]
    np.testing.assert_allclose(centre, np.polyfit(X[1:], Y[1:], 1)[::-1])


def test_a_regression_needs_a_predictor():
    with pytest.raises(ValueError, match="use inhmm1"):
        inhmm.fit(models.inhmm2(), None, Y)


@pytest.mark.slow
def test_accumulated_rainfall_improves_the_forecast_of_malaria(shared_data):
    table = pd.read_csv(shared_data / "malaria_ahmedabad.csv", index_col="month", parse_dates=True)
    x = table["rainfall_chirps"].rolling(4).sum().shift(1).dropna()
    cases = np.log1p(table["falciparum_cases"][x.index])
    y = (cases - cases[:-24].mean()) / cases[:-24].std()
    settings = {"num_warmup": 1000, "num_samples": 400, "thinning": 5, "num_chains": 2}

    log_score = {}
    for build in (models.inhmm1, models.ihmmp1):
        idata = inhmm.fit(build(), x[:-24], y[:-24], progress_bar=False, **settings)
        prediction = inhmm.forecast(build(), idata, x[-24:])
        low, high = prediction.quantile([0.025, 0.975]).T
        assert prediction.index.equals(y.index[-24:])
        assert (low < prediction.mean()).all()
        assert (prediction.mean() < high).all()
        print(build.__name__, "95% intervals cover", ((low < y[-24:]) & (y[-24:] < high)).mean())
        log_score[build.__name__] = np.log(np.diag(prediction.density(y[-24:]))).mean()
    print(log_score)
    assert log_score["inhmm1"] > log_score["ihmmp1"]
