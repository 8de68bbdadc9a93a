"""Fits whose sequences have their own emissions and transitions, and what is read from them."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import inhmm_jax as inhmm

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::inhmm_jax.ConvergenceWarning")]
ROWS, IDS = 60, np.arange(8).repeat(60)
EFFECT = np.array([-1.5, 1.5, 0.0, 0.5, -0.5, 1.0, -1.0, 0.0])
SWITCHING = np.array([0.04, 0.04, 0.04, 0.04, 0.6, 0.6, 0.6, 0.6])
RUN = {"num_chains": 2, "num_warmup": 300, "num_samples": 300, "progress_bar": False}


def animals(prior):
    def model(x, y=None):
        z = inhmm.hidden_states("z", x, prior)
        spread = numpyro.sample("spread", dist.HalfNormal(1.0))
        with inhmm.state_plate():
            mean = inhmm.conjugate("mean", dist.Normal(0.0, 5.0))
        with inhmm.sequence_plate() as sequence:
            effect = numpyro.deterministic("effect", spread * numpyro.sample("raw", dist.Normal()))
        numpyro.sample("y", dist.Normal(mean[z] + effect[sequence], 0.5), obs=y)

    return model


MODEL = animals(inhmm.StickPrior(sequence_offsets=True))
_rng = np.random.default_rng(0)
PATH = (_rng.random((8, ROWS)) < SWITCHING[:, None]).cumsum(1) % 2
Y = _rng.normal(10 * PATH - 5 + EFFECT[:, None], 0.5).ravel()


@pytest.fixture(scope="module")
def idata(tmp_path_factory):
    folder = tmp_path_factory.mktemp("animals")
    for _ in range(2):  # the second is read back from the checkpoint
        fitted = inhmm.fit(MODEL, None, Y, sequences=IDS, checkpoint=folder / "run.npz", **RUN)
    fitted.to_netcdf(str(folder / "fit.nc"))
    return az.from_netcdf(folder / "fit.nc")


def low_level(values):
    return values[values < 0]


def test_each_sequence_finds_its_own_effect(idata):
    effect = idata["posterior"]["effect"]
    assert effect.dims == ("chain", "draw", "sequence")
    found = effect.mean(["chain", "draw"]).values
    np.testing.assert_allclose(found - found.mean(), EFFECT, atol=0.25)
    assert len(inhmm.states(idata).table) == 2


def test_a_forecast_has_its_sequences_own_effect_and_offsets(idata):
    for name, ahead in inhmm.forecast(MODEL, idata, horizon=6, sequence=[0, 1, 5]).items():
        assert np.median(low_level(ahead.paths)) == pytest.approx(EFFECT[name] - 5, abs=0.3)
        switches = np.diff(ahead.paths > 0).mean()
        assert switches == pytest.approx(np.diff(PATH[name] > 0).mean(), abs=0.1)


def test_new_sequences_come_from_the_population(idata):
    with pytest.raises(ValueError, match=r"no sequence 'calf'.*new=True"):
        inhmm.forecast(MODEL, idata, horizon=1, sequence="calf")
    ahead = inhmm.forecast(MODEL, idata, horizon=1, sequence=["calf", "foal"], new=True)
    calf, foal = (one.paths[:, 0] for one in ahead.values())
    assert 0.9 < np.subtract(*np.quantile(low_level(calf), [0.84, 0.16])) / 2 < 1.7
    are_low = (calf < 0) & (foal < 0)
    assert abs(np.corrcoef(calf[are_low], foal[are_low])[0, 1]) < 0.4

    ids = [1] * 20 + ["calf"] * 20
    drawn = inhmm.simulate(MODEL, idata, 40, sequences=ids, num_draws=200)["y"].values
    own, new = ((part - 5 * np.sign(part)).mean(1) for part in np.split(drawn, 2, axis=1))
    assert np.median(own) == pytest.approx(1.5, abs=0.2)
    assert np.ptp(np.quantile(new, [0.25, 0.75])) > 4 * np.ptp(np.quantile(own, [0.25, 0.75]))


def test_only_a_given_id_is_taken_for_a_known_sequence(idata):
    def score(**ids):
        return inhmm.decode(MODEL, idata, None, Y[:ROWS], **ids).log_density.mean()

    assert score(sequences=[0] * ROWS) > score() + 0.5
    assert score() == score(sequences=["calf"] * ROWS)
    assert score() > score(sequences=[1] * ROWS)


def test_an_update_learns_a_new_sequence_and_a_monitor_refuses_one(idata):
    longer = inhmm.update(
        MODEL, idata, None, Y[:25] + 2.5, sequences="calf", num_samples=100, progress_bar=False
    )
    effect = longer["posterior"]["effect"].mean(["chain", "draw"]).values
    assert effect[-1] - effect[0] == pytest.approx(2.5, abs=0.3)

    watch = inhmm.monitor(MODEL, idata, num_draws=100, refresh_below=0)
    assert watch.observe(None, Y[ROWS - 1], sequence=0).log_density.item() > -2.5
    with pytest.raises(ValueError, match=r"none for 'calf'.*inhmm.update"):
        watch.observe(None, 0.0, sequence="calf")


def test_with_nothing_to_learn_from_the_paths_are_the_priors():
    """The sweep against `simulate`, which shares none of its code."""
    prior = inhmm.StickPrior(sequence_offsets=True, offset_variance_rate=1.0, alpha_mean=0.5)

    def model(x, y=None):
        z = inhmm.hidden_states("z", x, prior)
        with inhmm.state_plate():
            mean = inhmm.conjugate("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean[z], 1e3), obs=y)

    def summaries(labels):
        by_sequence = labels.reshape(-1, 3, 4)
        stays, first = np.diff(by_sequence) == 0, by_sequence == 0
        return np.column_stack(
            [first.mean(2), stays.mean(2), stays.mean(2).std(1), first.mean(2).std(1)]
        )

    ids, run = np.arange(3).repeat(4), RUN | {"num_samples": 10_000, "thinning": 2}
    hidden = inhmm.fit(model, None, 1e3 * np.sin(np.arange(12)), sequences=ids, **run)["hidden"]
    labels = np.take_along_axis(hidden["label"].values, hidden["path"].values.astype(int), 2)
    direct = summaries(inhmm.simulate(model, None, 12, sequences=ids, num_draws=10_000)["z"].values)
    is_small = hidden["offset_scale"].values.reshape(-1, 1) ** 2 < 1 / np.log(2)
    batches = np.hstack([summaries(labels), is_small]).reshape(40, 500, -1).mean(1)
    error = np.sqrt(batches.var(0, ddof=1) / 40 + np.append(direct.var(0), 0) / len(direct))
    np.testing.assert_array_less(np.abs(batches.mean(0) - [*direct.mean(0), 0.5]), 4.5 * error)
    assert error.max() < 0.02
