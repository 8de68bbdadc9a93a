"""A picture of how each state's mean follows a regressor."""

import dataclasses

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes

from inhmm_jax.analysis.at_predictors import points_over
from inhmm_jax.analysis.compiled_model import along_paths
from inhmm_jax.analysis.mixture import mixture_of
from inhmm_jax.analysis.model_on_rows import ModelOnRows, series_of
from inhmm_jax.analysis.parameter_draws import posterior_draws, spread_over
from inhmm_jax.data.known_states import state_names
from inhmm_jax.data.observations import Observations
from inhmm_jax.graphics import style
from inhmm_jax.graphics.curves import draw_curves
from inhmm_jax.numerics import hashing
from inhmm_jax.program.primitives import Model
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.rebuilding import matching_problem
from inhmm_jax.results.store import Fit

_DRAWS = 200


def response(
    model: Model,
    idata: Fit,
    regressor: str | int = 0,
    *,
    response: str | int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Each state's mean response against a regressor, with 90% bands: a psychometric curve, say.

    Other regressors stay at their medians. Lags and the season are as at a series' first step.

    Args:
        model: the model that was fitted.
        idata: the result of `fit`.
        regressor: a column of the covariates or of x, by name, or by position in that order.
        response: which response to show, by name or position.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> ax = inhmm.plots.response(model, idata)
    """
    stored = StoredFit(idata)
    problem = matching_problem(stored, model)
    names = list(problem.data.y_names)
    if response not in (*names, *range(len(names))):
        raise ValueError(f"There is no response {response!r}. The responses are {names}.")
    column = names.index(response) if isinstance(response, str) else response
    points, rows = _varying(problem.data, regressor, own_sequences=not problem.random_effect_ids)
    means = _means(stored, series_of(problem, rows), column)
    ax = style.axes_for(ax, (6, 4))
    ax.set_ylabel(f"mean {style.plain(names[column])}")
    return draw_curves(ax, points, means, state_names(stored.state_labels, means.shape[2]))


def _varying(
    data: Observations, regressor: str | int, *, own_sequences: bool
) -> tuple[pd.Index, Observations]:
    """The regressor's values, and a row for each."""
    series = data.covariates | ({} if data.x is None else {"x": data.x})
    places: dict[str, tuple[str, int]] = {}
    for name, values in series.items():
        width = values[0].size
        counted = [name] if values.ndim == 1 else [f"{name}[{n}]" for n in range(width)]
        labels = data.x_names if name == "x" else data.given_names.get(name, counted)
        places |= {label: (name, n) for n, label in enumerate(labels) if label not in places}
    if isinstance(regressor, str) and regressor in series and series[regressor][0].size == 1:
        places.setdefault(regressor, (regressor, 0))  # a single column also goes by its keyword
    if regressor not in (*places, *range(len(places))):
        raise ValueError(f"There is no regressor {regressor!r}. The fit has {list(places)}.")
    label = regressor if isinstance(regressor, str) else list(places)[regressor]
    name, place = places[label]
    fitted = series[name].reshape(len(data), -1)[:, place]
    is_whole = series[name].dtype.kind != "f"
    points = np.unique(fitted) if is_whole else points_over(fitted)
    usual = {
        key: np.quantile(values * 1, [0.5] * len(points), 0, method="lower").astype(values.dtype)
        for key, values in series.items()
    }
    usual[name].reshape(len(points), -1)[:, place] = points
    sequence = np.arange(len(points)) * own_sequences
    rows = dataclasses.replace(
        data.rows(np.zeros(len(points), int)),
        x=usual.pop("x", None),
        y=np.full((len(points), *data.y.shape[1:]), np.nan),
        covariates=usual,
        sequence=sequence,
        sequence_ids=tuple(range(len(points))) if own_sequences else data.sequence_ids[:1],
        known=None,
    )
    return pd.Index(points, name=label), rows


def _means(
    stored: StoredFit, series: ModelOnRows, column: int
) -> Float[np.ndarray, "draws points states"]:
    slots = stored.flat("hidden", "slot_of_state")
    chosen, (loc, scale) = spread_over(len(slots), _DRAWS), series.problem.y_loc_and_scale
    draws = posterior_draws(stored, series, np.random.default_rng(0), chosen).without_imputed()
    keys, nothing = hashing.key_data(draws.chains.seed, "response", 0), np.zeros_like(series.is_gap)
    rank, site = next(
        one for one in enumerate(series.program.responses) if column in one[1].columns
    )
    means = []
    for slot in slots[chosen].T:
        paths = np.repeat(slot[:, None], len(series), 1)
        emitted = along_paths(
            series, keys, draws.as_states(), paths, draws.imputed, nothing, with_sites=True
        )
        own = (emitted.sites[rank], emitted.y[..., site.columns])
        fn, samples = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), own)
        mixture = mixture_of(fn, np.ones(samples.shape[:2]), samples, site.columns.index(column))
        means.append(loc[column] + scale[column] * mixture.components.mean().T)
    return np.stack(means, -1)
