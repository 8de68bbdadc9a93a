"""Where chains disagree, the warning and the tables say about what."""

import copy
import re

import numpy as np
import pandas as pd
import pytest

import inhmm_jax as inhmm
from inhmm_jax.results import disagreement
from inhmm_jax.results.diagnostics import find_trouble
from inhmm_jax.results.load import StoredFit

RUN = {"num_warmup": 500, "num_samples": 300, "thinning": 4, "num_chains": 2, "progress_bar": False}


@pytest.fixture(scope="module")
def agreed():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    return inhmm.fit(inhmm.models.switching(), x, 8 * (x > 0) + rng.normal(size=100), **RUN)


def test_chains_that_agree_have_no_subject(agreed):
    assert disagreement.subjects(StoredFit(agreed)) == []
    assert inhmm.states(agreed).table["r_hat"].max() < 1.05
    assert inhmm.states(agreed).relevance.item() > 0.9


def test_a_level_and_a_predictor_are_named_and_not_averaged(agreed):
    idata = copy.deepcopy(agreed)
    idata["posterior"]["level"].values[1, :, 1] += 3
    idata["hidden"]["effect_level"].values[1] = 0
    idata["sample_stats"]["log_emission"].values[1] += 50
    told = r"level in state 1 \(by chain, [78]\S*, 1[01]\S*\), and whether x matters \(by chain, 1"
    assert re.search(told, find_trouble(idata))
    found = inhmm.states(idata)
    assert list(found.table["r_hat"] > 1.1) == [False, True]
    with pytest.warns(inhmm.ConvergenceWarning, match=r"whether \['x'\] matter"):
        assert found.relevance.isna().all()
    assert found.relevance_by_chain.round().to_numpy().tolist() == [[1, 0]]


def test_chains_with_other_numbers_of_states_are_told_to_enrich_the_emissions(agreed):
    idata = copy.deepcopy(agreed)
    idata["posterior"]["num_states"].values[1] += 3
    trouble = find_trouble(idata)
    assert "the number of states (by chain, 2." in trouble
    assert "StickPrior(num_sticks=" in trouble


@pytest.mark.slow
def test_the_response_that_chains_disagree_about_is_named():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["north", "south"])
    run = {"num_warmup": 200, "num_samples": 100, "thinning": 2, "num_chains": 2}
    model = inhmm.models.switching(prior=inhmm.StickPrior(num_sticks=1))
    idata = inhmm.fit(model, None, y, progress_bar=False, **run)
    idata["posterior"]["level"].values[0, :, :, 1] += 10
    assert disagreement.subjects(StoredFit(idata))[0].startswith("level[south] in state 0")
