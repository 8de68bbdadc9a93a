"""A model that has changed never runs as it was compiled before."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem
from tests.support import seven_points as seven


def model_with(scale_of):
    def model(x, y=None):
        z = inhmm.hidden_states("z", x, inhmm.StickPrior())
        with inhmm.state_plate():
            mean = inhmm.conjugate("mean", dist.Normal(0.0, 0.1))
        numpyro.sample("y", dist.Normal(mean[z], scale_of()), obs=y)

    return model


def program_of(model):
    return read_problem(model, read_observations(seven.X, seven.Y)).program


def test_programs_are_equal_only_while_they_compute_the_same():
    scales = [1.0]
    model = model_with(lambda: scales[-1])
    first, again = program_of(model), program_of(model_with(lambda: 1.0))
    scales.append(2.0)
    assert first == again != program_of(model)


def test_what_a_callback_has_captured_is_not_taken_from_an_earlier_reading():
    scales = [1.0]

    def scale_of():
        captured = np.float32(scales[-1])
        return jax.pure_callback(lambda: captured, jax.ShapeDtypeStruct((), np.float32))

    model = model_with(scale_of)
    first = program_of(model)
    scales.append(2.0)
    assert first != program_of(model)


@pytest.mark.slow
def test_a_monitor_refuses_a_model_that_has_changed_and_spoils_no_later_forecast():
    scales = [1.0]
    model = model_with(lambda: scales[-1])
    idata = seven.fit(model=model, num_samples=200)
    watch = inhmm.monitor(model, idata, refresh_below=0)
    scales.append(10.0)
    for use in (lambda: watch.forecast([0.0]), lambda: watch.observe(0.0, 0.0), watch.refresh):
        with pytest.raises(ValueError, match="a variable that it reads has changed"):
            use()
    scales.pop()
    assert inhmm.forecast(model, idata, [0.0]).paths.std() == pytest.approx(1, abs=0.2)
    assert watch.forecast([0.0]).paths.std() == pytest.approx(1, abs=0.2)
