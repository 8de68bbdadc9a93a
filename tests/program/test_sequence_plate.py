"""Reading models whose sequences have parameters of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import Predictive

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem
from inhmm_jax.program.structure import ModelError

DATA = read_observations(None, np.sin(np.arange(12.0)), sequences=list("aaaabbbbbccc"))


def with_effect(use):
    def model(x, y=None):
        z = inhmm.hidden_states("z", x, num_steps=12)
        with inhmm.state_plate():
            mean = inhmm.conjugate("mean", dist.Normal())
        with inhmm.sequence_plate() as sequence:
            effect = numpyro.sample("effect", dist.Normal())
        numpyro.sample("y", dist.Normal(mean[z] + use(effect, sequence, y)), obs=y)

    return model


def test_plates_nest_in_either_order():
    def model(x, y=None):
        z = inhmm.hidden_states("z", x)
        with inhmm.state_plate():
            mean = inhmm.conjugate("mean", dist.Normal())
            with inhmm.sequence_plate() as sequence:
                inner = inhmm.conjugate("inner", dist.Normal(mean))
        with inhmm.sequence_plate(), inhmm.state_plate():
            outer = numpyro.sample("outer", dist.Normal().expand([2]).to_event(1))
        loc = inner[sequence, z] + outer[z, sequence, 1] * inhmm.lagged(y)
        numpyro.sample("y", dist.Normal(loc), obs=y)

    sites = read_problem(model, DATA).program.sites
    assert [(s.shape, s.slot_axis, s.sequence_axis, s.update) for s in sites] == [
        ((), 0, None, "gradient"),
        ((3,), 1, 0, "gradient"),
        ((3, 2), 0, 1, "gradient"),
    ]


@pytest.mark.parametrize(
    "use",
    [
        lambda effect, s, y: effect[s] - effect.mean(),
        lambda effect, s, y: effect[s] - effect[0],
        lambda effect, s, y: effect[s] + s,
        lambda effect, s, y: effect[s] * jnp.arange(len(y)),
        lambda effect, s, y: effect[s] * jnp.pad(y, (1, 0))[:-1],
    ],
    ids=["centred", "a reference", "its number", "the table's rows", "a lag across sequences"],
)
def test_a_sequence_that_depends_on_the_others_is_refused(use):
    with pytest.raises(ModelError, match="'y' depends on the other sequences"):
        read_problem(with_effect(use), DATA)


def test_plain_numpyro_has_one_sequence():
    model = with_effect(lambda effect, s, y: effect[s])
    trace = jax.eval_shape(Predictive(model, num_samples=1), jax.random.key(0), None)
    assert (trace["effect"].shape[1:], trace["y"].shape[1:]) == ((1,), (12,))


def test_districts_that_begin_in_different_seasons_share_a_calendar():
    months, model = (
        pd.period_range("2020-01", periods=40, freq="M"),
        inhmm.models.surveillance(pooled=True),
    )

    def read(late):
        y = pd.Series(3.0, months.append(months[late:]))
        return read_problem(
            model, read_observations(None, y, sequences=["a"] * 40 + ["b"] * (40 - late))
        )

    assert read(12).random_effect_ids == ("a", "b")
    assert read(5).inputs.calendar_steps[:75].tolist() == [*range(40), *range(5, 40)]
