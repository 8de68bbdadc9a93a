import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import inhmm_jax as inhmm

pytestmark = pytest.mark.slow
BRIEF = {"num_warmup": 300, "num_samples": 300, "thinning": 1, "num_chains": 1}


def fit(model, x, y, **options):
    return inhmm.fit(model, x, y, progress_bar=False, **(BRIEF | options))


def by_step(idata, name):
    """The posterior mean of a state parameter at each step."""
    values, paths = idata["slots"][name].values[0], idata["hidden"]["path"].values[0]
    return np.mean([value[path] for value, path in zip(values, paths, strict=True)], axis=0)


def test_earthquakes_have_quiet_and_active_years(shared_data):
    counts = pd.read_csv(shared_data / "earthquakes.csv", index_col="year")["count"]
    model = inhmm.models.switching("poisson")
    idata = fit(model, None, counts, thinning=5)
    rate = pd.Series(by_step(idata, "level"), counts.index)
    assert rate.loc[1943:1950].mean() > 26
    assert rate.loc[1982:1993].mean() < 15
    table = inhmm.forecast(model, idata, horizon=3).to_dataframe([0.05, 0.5, 0.95])
    assert list(table.index) == [2007, 2008, 2009]
    low, median, high = table.loc[2007].iloc[1:]
    assert 5 <= low < 11 <= median <= 16 < high <= 28


def eruptions(x, y=None):
    z = inhmm.hidden_states("z", x)
    standard = inhmm.standardize("y", y)
    with inhmm.state_plate():
        covariance = inhmm.conjugate("covariance", dist.InverseWishart(5.0, 0.5 * jnp.eye(2)))
        mean = inhmm.conjugate("mean", dist.MultivariateNormal(jnp.zeros(2), covariance / 0.1))
    numpyro.sample("y", dist.MultivariateNormal(mean[z], covariance[z]), obs=standard)


def test_a_short_eruption_of_the_geyser_is_followed_by_a_long_one(shared_data):
    whole = pd.read_csv(shared_data / "geyser.csv")
    hidden = (whole["waiting"] < 60) & (whole.index % 4 == 0)
    y = whole.assign(duration=whole["duration"].mask(hidden))
    assert y["duration"].iloc[-1] < 3
    idata = fit(eruptions, None, y, num_warmup=2000, thinning=10)  # this series mixes slowly
    forecast = inhmm.forecast(eruptions, idata, horizon=2)
    assert forecast["duration"].exceedance(3)[0] > 0.85
    two_rows_on = whole[whole["duration"].shift(2) < 3]
    seen = two_rows_on["waiting"].corr(two_rows_on["duration"])  # -0.29, where all rows give -0.64
    standard_error = (1 - seen**2) / np.sqrt(len(two_rows_on))
    assert abs(np.corrcoef(forecast.paths[:, 1].T)[0, 1] - seen) < 2 * standard_error
    imputed = inhmm.impute(eruptions, idata).sel(response="duration").median(["chain", "draw"])
    assert np.abs(imputed.values - whole["duration"])[hidden].mean() < 0.5


def test_the_rat_learns_to_weigh_its_two_stimuli(shared_data):
    rows = pd.read_csv(shared_data / "rat_choices.csv")
    model = inhmm.models.switching("bernoulli", regression=True)
    options = {"sequences": rows["session"], "num_warmup": 20, "num_samples": 10}
    idata = fit(model, rows[["s1", "s2"]], rows["choice_right"], **options)
    assert len(np.unique(idata["constant_data"]["sequence"])) == 80
    late = rows["session"] > 60
    _, first, second = by_step(idata, "coefficients")[late].mean(0)
    assert first > 0.2
    assert second < -0.2


def test_dengue_with_gaps_is_imputed_and_forecast(shared_data):
    table = pd.read_csv(shared_data / "original" / "chap_THA_admin1_monthly.csv")
    rows = table[table["location"] == "TH-27"].reset_index()
    whole, people = rows["disease_cases"], rows["population"].to_numpy(float)
    assert whole.isna().any()
    hidden = (rows.index % 25 == 12) & whole.notna()
    model = inhmm.models.switching("negative_binomial", lags=1, period=12)
    idata = fit(model, rows["rainfall"], whole.mask(hidden), covariates={"exposure": people})

    imputed = inhmm.impute(model, idata).values[0]
    assert (imputed % 1 == 0).all()
    assert (imputed == whole.to_numpy())[:, whole.notna() & ~hidden].all()
    assert np.abs(np.log(np.median(imputed, 0)[hidden] / whole[hidden])).median() < 0.6
    future = {"exposure": people[-3:]}
    forecast = inhmm.forecast(model, idata, rows["rainfall"].values[-12:-9], covariates=future)
    low, median, high = forecast.quantile([0.1, 0.5, 0.9])[0]
    last = np.median(imputed[:, -1])
    assert last / 3 < median < 2 * last
    assert last / 2 < high - low < 3 * last
