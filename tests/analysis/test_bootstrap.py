"""Predictors that are drawn ahead cover what follows, and keep what the past shows of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from inhmm_jax.analysis.bootstrap import USUAL_PERIODS, History, Past, draw_ahead

LENGTH, HORIZON = 240, 6
STEPS = np.arange(LENGTH + HORIZON)
WAVE = np.cos(2 * np.pi * STEPS / 12)


def persistent(rng, slope=0.8):
    return signal.lfilter([1], [1, -slope], rng.normal(size=len(STEPS) + 50))[50:]


def ahead(table, count=1000, given=None, **options):
    table = np.reshape(table, (len(STEPS), -1))
    future = np.full((count, HORIZON, table.shape[1]), np.nan if given is None else given)
    history = History(table[:LENGTH], STEPS[:LENGTH], STEPS[:LENGTH])
    return draw_ahead(
        Past(history, USUAL_PERIODS), future, LENGTH, np.random.default_rng(0), **options
    )


KINDS = {
    "noise": lambda rng: rng.normal(size=len(STEPS)),
    "persistent": persistent,
    "a random walk": lambda rng: persistent(rng, 1),
    "seasonal": lambda rng: 3 * WAVE + persistent(rng, 0.5),
    "a monsoon": lambda rng: np.exp(2 * WAVE + 0.5 * persistent(rng, 0.4)),
}


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_intervals_cover_as_they_claim(make):
    ranks = []
    for seed in range(60):
        x = make(np.random.default_rng(seed))
        ranks.append((ahead(x, 200)[..., 0] < x[LENGTH:]).mean(0))
    distance = np.abs(np.array(ranks) - 0.5)
    assert np.mean(distance < 0.25) == pytest.approx(0.5, abs=0.1)
    assert np.mean(distance < 0.45) == pytest.approx(0.9, abs=0.07)


def test_persistence_is_kept():
    x = persistent(np.random.default_rng(0))
    x[LENGTH - 1] = 4
    drawn = ahead(x)[..., 0]
    assert_allclose(drawn.mean(0), 4 * 0.8 ** np.arange(1, 7), atol=0.7)
    assert drawn[:, 0].std() == pytest.approx(1, abs=0.15)
    assert np.corrcoef(drawn[:, 4], drawn[:, 5])[0, 1] == pytest.approx(0.8, abs=0.1)


def test_links_are_kept_and_a_known_column_informs_the_others():
    rng = np.random.default_rng(0)
    one = rng.normal(size=len(STEPS))
    table = np.c_[one, 2 * one + 0.3 * rng.normal(size=len(STEPS))]
    assert np.corrcoef(*ahead(table)[:, 0].T)[0, 1] > 0.95
    drawn = ahead(table, given=[1.5, np.nan])
    assert (drawn[..., 0] == 1.5).all()
    assert_allclose([drawn[..., 1].mean(), drawn[..., 1].std()], [3, 0.3], atol=0.1)


def test_what_the_calendar_fixes_goes_on_exactly():
    table = np.c_[WAVE, STEPS / 10, STEPS % 12 < 2, STEPS > 100, np.full(len(STEPS), 3.0)]
    assert_allclose(ahead(table, 20) - table[LENGTH:], 0, atol=1e-3)


def test_zeros_and_levels_keep_their_chances():
    rng = np.random.default_rng(0)
    is_wet = np.cumsum(rng.random(len(STEPS)) < 0.15) % 2
    rain = is_wet * rng.gamma(1, 5, len(STEPS))
    drawn = ahead(np.c_[rain, rng.random(len(STEPS)) < 0.5])
    assert drawn.min() == 0
    assert np.mean((drawn[:, 0, 0] > 0) == is_wet[LENGTH - 1]) == pytest.approx(0.85, abs=0.08)
    assert set(drawn[..., 1].ravel()) == {0, 1}
    assert_allclose(drawn[..., 1].mean(0), 0.5, atol=0.12)


def test_a_new_sequence_does_not_start_where_the_last_ended():
    x = persistent(np.random.default_rng(0))
    x[LENGTH - 1] = 4
    assert ahead(x, last_row=None)[:, 0].mean() == pytest.approx(x.mean(), abs=0.3)
