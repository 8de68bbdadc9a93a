"""The examples of docs/writing-models.md."""

import re
from pathlib import Path

import numpy as np
import pytest

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem
from tests.sampling.test_emissions import assert_update_is_exact
from tests.support import invariance

PAGE = Path(__file__).parents[1] / "docs" / "writing-models.md"
X = np.random.default_rng(0).normal(size=len(invariance.PATH))
Y = np.where(np.arange(len(X)) == 3, np.nan, np.arange(len(X)) % 4 + 1)


@pytest.fixture(scope="module")
def page():
    names = {}
    for example in re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL):
        exec(example, names)
    return names


@pytest.mark.slow
def test_the_first_example_forecasts_and_imputes(page):
    np.testing.assert_allclose(page["ahead"].quantile(0.5)[:, 0], [10, 60], rtol=0.2)
    assert page["filled"].dims == ("chain", "draw", "time")
    assert (page["filled"].values % 1 == 0).all()


@pytest.mark.parametrize(
    ("name", "width", "samples_gaps"),
    [
        ("hierarchical", 1, False),
        ("in_order", 1, False),
        ("joint", 2, False),
        ("cases_and_costs", 2, True),
        ("autoregression", 1, True),
    ],
)
def test_each_model_is_accepted(page, name, width, samples_gaps):
    y = Y if width == 1 else np.column_stack([Y, Y[::-1]])
    assert read_problem(page[name], read_observations(X, y)).program.imputes == samples_gaps


@pytest.mark.slow
def test_a_whole_fit_uses_the_users_update(page):
    x, model = np.tile([-1.0] * 8 + [1.0] * 8, 5), page["with_own_update"]
    y = np.random.default_rng(0).exponential(np.where(x > 0, 20, 0.5))
    run = {"num_warmup": 200, "num_samples": 200, "thinning": 2, "progress_bar": False}
    rates = inhmm.fit(model, x, y, **page["own_update"], **run)["posterior"]["rate"]
    expected = 1 / y[x < 0].mean(), 1 / y[x > 0].mean()
    np.testing.assert_allclose(rates.median(["chain", "draw"])[[0, -1]], expected, rtol=0.3)


@pytest.mark.slow
def test_the_users_update_is_exact(page):
    assert_update_is_exact(invariance.problem_of(page["with_own_update"], Y, **page["own_update"]))
