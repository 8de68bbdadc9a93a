import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import inhmm_jax as inhmm
from tests.support.compilations import compilations
from tests.support.seven_points import MODEL

# No other test has this length, so nothing here can have been compiled before.
X, Y = np.random.default_rng(0).normal(size=(2, 37))


def with_cell(values, cell):
    return [*values[:5], cell, *values[6:]]


def no_path(x, y=None):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 1), obs=y)


def prior_out_of_range(x, y=None):
    inhmm.hidden_states("z", x, inhmm.StickPrior(beta_scale=-1))


CASES = {
    "lengths": ({"x": X[:-1]}, ValueError, "y has 37, x has 36"),
    "empty": ({"x": [], "y": []}, ValueError, "y is empty"),
    "text": ({"x": with_cell(X, "wet")}, TypeError, "x holds 'wet' at row 5"),
    "nan": ({"x": with_cell(X, np.nan)}, ValueError, "x is NaN at row 5"),
    "infinity": ({"x": with_cell(X, np.inf)}, ValueError, "x is infinite at row 5"),
    "infinite y": ({"y": with_cell(Y, -np.inf)}, ValueError, "y is infinite at row 5"),
    "no y seen": ({"y": Y * np.nan}, ValueError, "no observed value"),
    "constant": ({"x": pd.DataFrame({"rain": X, "area": 0.1})}, ValueError, "'area' is constant"),
    "prior": ({"model": prior_out_of_range}, ValueError, "beta_scale must be greater than 0"),
    "no path": ({"model": no_path}, ValueError, "Add z = inhmm.hidden_states"),
    "factory": ({"model": inhmm.models.inhmm1}, ValueError, "factory first"),
    "sampler": ({"sampler": "nuts"}, ValueError, "'default' or 'paper'"),
    "draws": ({"num_samples": 0}, ValueError, "num_samples must be a whole number"),
}


@pytest.mark.parametrize(("changes", "error", "message"), CASES.values(), ids=CASES)
def test_bad_input_is_refused_before_anything_compiles(changes, error, message):
    with compilations() as compiled, pytest.raises(error, match=message):
        inhmm.fit(**({"model": MODEL, "x": X, "y": Y} | changes))
    assert compiled == []


def test_the_watcher_sees_a_compilation():
    with compilations() as compiled:
        jax.jit(lambda x: x + 1)(X)
    assert len(compiled) == 1
