"""One draw with random effects, and perhaps known states, against a filter written out in NumPy."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import inhmm_jax as inhmm
from inhmm_jax.results import store
from inhmm_jax.results.load import StoredFit

pytestmark = pytest.mark.slow
PRIOR, SCALE = inhmm.StickPrior(num_sticks=2, sequence_offsets=True), 0.7
RNG, IDS = np.random.default_rng(0), np.arange(3).repeat(30)
PATH = (RNG.random(90) < 0.25).cumsum() % 2
Y = RNG.normal(3 * PATH + 0.5 * IDS, SCALE)
KNOWN = np.where(np.arange(90) % 10 == 9, np.array(["a", "b"])[PATH], None)


def model(x, y=None):
    z = inhmm.hidden_states("z", x, PRIOR)
    with inhmm.state_plate():
        mean = inhmm.conjugate("mean", dist.Normal(0.0, 5.0))
    with inhmm.sequence_plate() as sequence:
        effect = numpyro.sample("effect", dist.Normal(0.0, 1.0))
    numpyro.sample("y", dist.Normal(mean[z] + effect[sequence], SCALE), obs=y)


class Draw:
    """The last of a fit, repeated. States are in the order of its slots."""

    def __init__(self, known):
        run = {"num_chains": 1, "num_warmup": 200, "num_samples": 20, "progress_bar": False}
        stored = StoredFit(inhmm.fit(model, None, Y, sequences=IDS, known_states=known, **run))
        groups = stored.groups()
        for name, group in groups.items():
            if "draw" in group.dims:
                groups[name] = group.isel(draw=[-1] * 4000).assign_coords(draw=range(4000))
        self.idata, self.is_known = store.assemble(groups, stored.idata.attrs), known is not None
        one = {
            k: v.values[0, -1]
            for g in ("hidden", "slots")
            for k, v in groups[g].items()
            if v.ndim > 1
        }
        self.means = one["mean"][:2] + groups["posterior"]["effect"].values[0, -1][:, None]
        self.state, self.last, label = (
            one["nearest_state"][:2],
            one["sequence_last_slot"],
            one["label"][:2],
        )
        stays = np.append(False, label == 0) * 1
        first = stats.norm.cdf(one["alpha"][0, :3] + one["offset"][0, stays].T)
        self.moves = np.where(
            label == 0, first[..., None], 1 - first[..., None]
        )  # from the start first

    def filter(self, y, sequence, before=None):
        """The predicted probabilities and the likelihoods."""
        moves, likelihood = (
            self.moves[sequence],
            stats.norm.pdf(np.c_[y], self.means[sequence], SCALE),
        )
        predicted = [moves[0] if before is None else moves[1 + before]]
        for row in likelihood[:-1]:
            predicted.append(predicted[-1] * row / (predicted[-1] @ row) @ moves[1:])
        return np.array(predicted), likelihood

    def of_training_rows(self):
        return map(
            np.concatenate, zip(*(self.filter(Y[n == IDS], n) for n in range(3)), strict=True)
        )


@pytest.fixture(scope="module", params=[None, KNOWN], ids=["no labels", "labels"])
def draw(request):
    return Draw(request.param)


def test_decode(draw):
    predicted, likelihood = draw.of_training_rows()
    found, joint = inhmm.decode(model, draw.idata, num_draws=2), predicted * likelihood
    assert_allclose(found.log_density, np.log(joint.sum(1)), atol=1e-4)
    assert_allclose(found.filtered.iloc[:, draw.state], joint / joint.sum(1)[:, None], atol=1e-4)


def test_decode_of_later_rows(draw):
    before, y = draw.last[1], [1.5, 3.0, 0.0]
    predicted, likelihood = (
        draw.filter(y, 1, before) if draw.is_known else draw.filter([*Y[30:60], *y], 1)
    )
    found = inhmm.decode(model, draw.idata, None, y, sequences=1, continues=True, num_draws=2)
    assert_allclose(found.log_density, np.log((predicted * likelihood).sum(1))[-3:], atol=1e-4)


def test_residuals(draw):
    below = (next(draw.of_training_rows()) * stats.norm.cdf(np.c_[Y], draw.means[IDS], SCALE)).sum(
        1
    )
    error = stats.norm.cdf(inhmm.residuals(model, draw.idata)) - below
    assert np.abs(error).max() < 0.05  # the states are sampled, four to a draw
    assert abs(error.mean()) < 0.003


def test_log_likelihood(draw):
    groups = StoredFit(draw.idata).groups()
    few = {name: group.isel(draw=[0, 1], missing_dims="ignore") for name, group in groups.items()}
    found = StoredFit(inhmm.with_predictive(model, store.assemble(few, draw.idata.attrs))).groups()
    if draw.is_known:
        assert "log_likelihood" not in found
        return

    def evidence(left_out):
        moves, likelihood = draw.moves[2], draw.filter(Y[60:], 2)[1]
        likelihood[left_out] = 1
        forward = moves[0] * likelihood[0]
        for row in likelihood[1:]:
            forward = forward @ moves[1:] * row
        return np.log(forward.sum())

    right = [evidence([]) - evidence([row]) for row in range(30)]
    assert_allclose(found["log_likelihood"]["y"].values[0, 0, 60:], right, atol=1e-3)


@pytest.mark.parametrize("sequence", [0, 2])
def test_forecast_and_simulate(draw, sequence):
    moves, means = draw.moves[sequence], draw.means[sequence]

    def expected(first):
        return [first @ np.linalg.matrix_power(moves[1:], n) @ means for n in range(3)]

    ahead = inhmm.forecast(model, draw.idata, horizon=3, sequence=sequence)
    assert_allclose(ahead.mean(), expected(moves[1 + draw.last[sequence]]), atol=0.06)
    drawn = inhmm.simulate(model, draw.idata, 3, sequences=[sequence] * 3, num_draws=4000)
    assert_allclose(drawn["y"].mean("draw"), expected(moves[0]), atol=0.1)
