"""A picture of what each state emits."""

import operator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int
from matplotlib.axes import Axes

from inhmm_jax.analysis.compiled_model import Emitted, along_paths
from inhmm_jax.analysis.mixture import AngleMixture, Mixture, mixture_of
from inhmm_jax.analysis.model_on_rows import series_of
from inhmm_jax.analysis.parameter_draws import posterior_draws, spread_over
from inhmm_jax.data.known_states import state_names
from inhmm_jax.graphics import style
from inhmm_jax.graphics.histograms import bins_for, draw_densities
from inhmm_jax.numerics import hashing
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.reading import Problem
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.rebuilding import matching_problem
from inhmm_jax.results.store import Fit

_DRAWS = 32
_COMPONENTS = 1000  # for each state
_PANELS_ACROSS = 3


class _Visits(NamedTuple):
    """Every array leads with (draws, time)."""

    state: Int[np.ndarray, "draws time"]
    emitted: Emitted


def emissions(
    model: Model, idata: Fit, *, response: str | int | None = None, ax: Axes | None = None
) -> Any:
    """Each state's emission density, times its share of the rows, over a histogram of the data.

    A density is averaged over posterior draws, and over the regressors of the rows that the state
    covers. So the curves add up to what the model expects of the histogram.

    Args:
        model: the model that was fitted.
        idata: the result of `fit`.
        response: which one to show, by name or position. By default each has a panel, and several
            give an array of axes; with `ax`, the default is the first.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes, or an array of them for several responses.

    Example:
        >>> ax = inhmm.plots.emissions(model, idata)
    """
    stored = StoredFit(idata)
    problem = matching_problem(stored, model)
    names = problem.data.y_names
    if response not in (None, *names, *range(len(names))):
        raise ValueError(f"There is no response {response!r}. The responses are {list(names)}.")
    visits = _visits(stored, problem)
    if response is not None or ax is not None or len(names) == 1:
        column = names.index(response) if isinstance(response, str) else response or 0
        return style.with_legend(_draw(style.axes_for(ax, (6, 4)), problem, visits, column))

    import matplotlib.pyplot as plt  # chooses a back end

    across = min(len(names), _PANELS_ACROSS)
    down = -(-len(names) // across)
    figure = plt.figure(figsize=(4.5 * across, 3.2 * down + 0.5), layout="constrained")
    entries: dict[str, Any] = {}
    for column in range(len(names)):
        panel = style.axes_for(figure.add_subplot(down, across, column + 1))
        handles, labels = _draw(panel, problem, visits, column).get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True)) | entries
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=8,
        frameon=False,
        fontsize="small",
    )
    return np.array(figure.axes)


def _visits(stored: StoredFit, problem: Problem) -> _Visits:
    has_path, paths = stored.paths("Drawing each state's emissions")
    some, series = spread_over(len(paths), _DRAWS), series_of(problem)
    chosen, paths = np.flatnonzero(has_path)[some], paths[some]
    draws = posterior_draws(stored, series, np.random.default_rng(0), chosen)
    emitted = along_paths(
        series,
        hashing.key_data(draws.chains.seed, "response", 0),
        draws.as_states(),
        paths,
        draws.imputed,
        np.zeros_like(series.is_gap),
        with_sites=True,
    )
    nearest = stored.flat("hidden", "nearest_state")[chosen]
    return _Visits(np.take_along_axis(nearest, paths, axis=1), emitted)


def _by_state(problem: Problem, visits: _Visits, column: int) -> tuple[pd.Series, Mixture]:
    """Each state's share of the observed rows, and a mixture that has a step for each state."""
    draw, row = np.indices(visits.state.shape)[:, :, ~np.isnan(problem.data.y_columns[:, column])]
    state, rng = visits.state[draw, row].ravel(), np.random.default_rng(0)
    shares = pd.Series(state).value_counts(normalize=True).sort_index()
    picks = np.array(
        [rng.choice(np.flatnonzero(state == one), _COMPONENTS) for one in shares.index]
    )
    at_picks = operator.itemgetter((draw.ravel()[picks], row.ravel()[picks]))
    ((response, fn),) = (
        site
        for site in zip(problem.program.responses, visits.emitted.sites, strict=True)
        if column in site[0].columns
    )
    samples, (loc, scale) = (
        at_picks(visits.emitted.y)[..., response.columns],
        problem.y_loc_and_scale,
    )
    site = (jax.tree.map(at_picks, fn), np.ones(picks.shape), samples)
    return shares, mixture_of(*site, response.columns.index(column), loc[column], scale[column])


def _draw(ax: Axes, problem: Problem, visits: _Visits, column: int) -> Axes:
    shares, mixture = _by_state(problem, visits, column)
    values = pd.Series(
        problem.data.y_columns[:, column], name=problem.data.y_names[column]
    ).dropna()
    is_angle, is_discrete = isinstance(mixture, AngleMixture), mixture.is_discrete
    bins = bins_for(values.to_numpy(), is_discrete=is_discrete, is_angle=is_angle)
    points, edges = bins.points(), bins.edges
    try:
        density = mixture.density(points[None])
    except NotImplementedError:  # a column of a joint family, which is known by its draws alone
        points = (edges[1:] + edges[:-1]) / 2
        density = np.diff(mixture.cdf(edges[None])) / np.diff(edges)
    at_zero, zero = 0.0, np.zeros((1, 1))
    if not (is_discrete or is_angle) and (values == 0).any():
        at_zero = float(shares @ (mixture.cdf(zero) - mixture.below(zero))[:, 0].round(9))
    if is_angle:
        ax.set_xticks(np.pi * np.linspace(-1, 1, 5), ["-π", "-π/2", "0", "π/2", "π"])
    curves = pd.DataFrame(density.T, points, shares.index) * shares
    names = state_names(problem.data.state_labels, shares.index.max() + 1)
    return draw_densities(ax, values, bins, curves, at_zero=at_zero, names=names)
