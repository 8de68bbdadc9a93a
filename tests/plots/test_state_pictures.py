import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import inhmm_jax as inhmm
from inhmm_jax.graphics import histograms, probability_bands
from tests.support import seven_points as seven

IDS = [("elk", 2)] * 3 + ["deer"] * 4


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    plt.close("all")


def bands_at(ax, x):
    """The share of the height that each state fills."""
    points = np.c_[np.full(1000, x), (np.arange(1000) + 0.5) / 1000]
    return [band.get_paths()[0].contains_points(points).mean() for band in ax.collections]


def test_each_sequence_has_its_series_above_its_probabilities():
    idata = seven.fit(sequences=IDS)
    smoothed, figure = inhmm.states(idata).probabilities, inhmm.plots.probabilities(idata)
    figure.canvas.draw()
    assert [ax.get_title("left") for ax in figure.axes] == ["('elk', 2)", "", "deer", ""]
    assert_array_equal(figure.axes[2].lines[0].get_ydata(), seven.Y[3:])
    for row in range(7):
        assert_allclose(
            bands_at(figure.axes[1 + 2 * (row > 2)], row), smoothed.loc[row], atol=0.002
        )

    other = pd.DataFrame({0: np.arange(7) / 10, "new": 1 - np.arange(7) / 10})
    figure = inhmm.plots.probabilities(idata, other, sequences="deer")
    assert [ax.get_title("left") for ax in figure.axes] == ["deer", ""]
    assert_allclose(bands_at(figure.axes[1], 4), [0.4, 0.6])
    assert [text.get_text() for text in figure.legends[0].texts] == ["state 0", "new"]
    with pytest.raises(ValueError, match="no sequence 'moose'"):
        inhmm.plots.probabilities(idata, sequences=["deer", "moose"])
    with pytest.raises(ValueError, match="3 rows, but the fit has 7"):
        inhmm.plots.probabilities(idata, other[:3])


def test_sequences_that_are_left_out_are_counted(monkeypatch):
    monkeypatch.setattr(probability_bands, "_MAX_PANELS", 4)
    table = pd.DataFrame({0: 1.0}, seven.MONTHS)
    figure = probability_bands.draw_probabilities(table, None, range(7))
    figure.canvas.draw()
    assert len(figure.axes) == 4
    assert figure.legends[0].get_title().get_text() == "The first 4 of 7 sequences"


def test_each_curve_is_a_states_part_of_the_posterior_density():
    idata = seven.monthly_fit()
    ax = inhmm.plots.emissions(seven.MODEL, idata)
    *curves, total = ax.lines
    grid, hidden, slots = total.get_xdata(), idata["hidden"], idata["slots"]
    mean, variance, state = (
        np.take_along_axis(values.values, hidden["path"].values.astype(int), 2)[:, ::10].ravel()
        for values in (slots["mean"], slots["variance"], hidden["nearest_state"])
    )
    terms = stats.norm.pdf(grid[:, None], mean, np.sqrt(variance))
    assert len(curves) == len(inhmm.states(idata).table)
    for number, curve in enumerate(curves):
        right = (terms * (state == number)).mean(1)
        assert np.abs(curve.get_ydata() - right).sum() < 0.15 * terms.mean(1).sum()
    assert_allclose(total.get_ydata(), sum(curve.get_ydata() for curve in curves))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("cases", "density")
    with pytest.raises(ValueError, match="no response 'rain'"):
        inhmm.plots.emissions(seven.MODEL, idata, response="rain")


@pytest.mark.parametrize(
    ("family", "is_log"),
    [
        (stats.bernoulli(0.3), False),
        (stats.poisson(4), False),
        (stats.poisson(900), False),
        (stats.nbinom(0.3, 0.003), True),
        (stats.lognorm(1.5), True),
        (stats.vonmises(1.0), False),
    ],
    ids=lambda value: value.dist.name if hasattr(value, "dist") else "",
)
def test_the_true_density_follows_the_histogram_on_every_kind_of_axis(family, is_log):
    values = pd.Series(family.rvs(100_000, random_state=0) * 1.0)
    is_discrete, is_angle = hasattr(family.dist, "pmf"), family.dist.name == "vonmises"
    bins = histograms.bins_for(values.to_numpy(), is_discrete=is_discrete, is_angle=is_angle)
    points = bins.points()
    curves = pd.DataFrame({0: (family.pmf if is_discrete else family.pdf)(points)}, points)
    ax = histograms.draw_densities(plt.subplots()[1], values, bins, curves)
    ax.figure.canvas.draw()
    heights, edges, _ = ax.patches[0].get_data()
    places = bins.along_axis(edges)
    assert bins.is_log == is_log
    assert heights @ np.diff(places) == pytest.approx(1)
    middles = bins.along_axis((edges[1:] + edges[:-1]) / 2)
    drawn = np.interp(middles, bins.along_axis(points), ax.lines[0].get_ydata())
    assert np.abs(drawn - heights) @ np.diff(places) < 0.04


def test_a_notebook_shows_the_tables():
    idata = seven.monthly_fit()
    assert "<th>dwell</th>" in inhmm.states(idata)._repr_html_()
    shown = inhmm.forecast(seven.MODEL, idata, seven.X[:1])._repr_html_()
    assert all(part in shown for part in ("Forecast of cases", "<th>97.5%</th>", "2020-08-01"))
    assert "num_states" in inhmm.states(seven.fit(path_thinning=None))._repr_html_()
