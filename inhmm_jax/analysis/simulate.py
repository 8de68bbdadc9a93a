"""Drawing whole series from a fit, or from the prior."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Int

from inhmm_jax.analysis.ancestral_sampling import check_finite, simulate_whole
from inhmm_jax.analysis.model_on_rows import series_of, with_anonymous_sequences
from inhmm_jax.analysis.parameter_draws import posterior_draws, prior_draws
from inhmm_jax.analysis.without_data import problem_without_y
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.data.encoding import encode_index, id_coordinate
from inhmm_jax.data.layouts import Rows, as_one_table
from inhmm_jax.data.new_rows import count_rows, no_responses, read_new_rows, standing_alone
from inhmm_jax.data.observations import read_observations
from inhmm_jax.data.user_types import Ids, RowsLike
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.reading import read_problem
from inhmm_jax.program.site_names import own_dim, stored_name
from inhmm_jax.program.structure import STATE_NUMBER
from inhmm_jax.results import store
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.rebuilding import matching_problem


def simulate(
    model: Model,
    idata: store.Fit | None,
    x: RowsLike | None,
    *,
    covariates: Mapping[str, RowsLike] | None = None,
    sequences: Ids = None,
    y: RowsLike | None = None,
    num_draws: int = 1,
    seed: int = 0,
) -> xr.Dataset:
    """New series, each from its own draw of the parameters. They start afresh, unlike a forecast.

    Args:
        model: the model that was fitted, or any model if `idata` is None.
        idata: the result of `fit`, or a saved one; or None, to draw from the prior.
        x: the predictors, as for `fit`; or with no predictor, the number of steps.
        covariates, sequences: as for `fit`. A sequence has its own parameters if the fit knows its
            id, and else draws them from the population.
        y: only for the prior of a model that learns constants from y: responses to learn them from.
        num_draws: how many series to draw.
        seed: the same seed gives the same series.

    Returns:
        The path and each response by `draw` and `time`, under the names of their sites, and on the
        scale of y as given. From a fit, states are numbered as in `states(idata).table`, and higher
        numbers are states that the draw had not visited. From the prior, they are sticks' labels,
        or the numbers of states that have priors of their own.

    Example:
        >>> inhmm.simulate(model, idata, x[:24], num_draws=5)["y"].shape
        (5, 24)
    """
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    x, y, covariates, sequences, _ = as_one_table(Rows(x, y, covariates, sequences))
    count, (x, length) = (
        whole_number("num_draws", num_draws, 1),
        count_rows(x, covariates, sequences),
    )
    if idata is None:
        rows = read_observations(x, np.zeros(length) if y is None else y, covariates, sequences)
        problem = problem_without_y(model, rows) if y is None else read_problem(model, rows)
        data = dataclasses.replace(problem.data, y=np.full_like(problem.data.y, np.nan))
        series = series_of(problem, data)
        path, drawn = simulate_whole(series, draws := prior_draws(series, rng, count))
        if series.program.fixed_states is not None:
            states = draws.at_labels(series, np.arange(count).repeat(len(series)), path.ravel())
            path = states.own[STATE_NUMBER].reshape(path.shape)
    else:
        if y is not None:
            raise ValueError("y serves only the prior: a fit has learned its constants. Omit it.")
        stored = StoredFit(idata)
        past, nearest = stored.observations(), stored.flat("hidden", "nearest_state")
        new = read_new_rows(past, x, no_responses(past, length), covariates, sequences)
        data, sequences = standing_alone(past, new).filled(past), new.ids
        problem = matching_problem(stored, model)
        series = series_of(
            with_anonymous_sequences(problem) if sequences is None else problem, data
        )
        chosen = np.resize(rng.permutation(len(nearest)), count)
        draws = posterior_draws(stored, series, rng, chosen).without_imputed()
        labels, drawn = simulate_whole(series, draws)
        check_finite(series, drawn)
        first_new, rows_of = (
            stored.group("hidden").sizes["state"],
            (labels, draws.chains.label, nearest[chosen]),
        )
        path = np.array([_as_states(*one, first_new) for one in zip(*rows_of, strict=True)])

    if lost := int((~np.isfinite(drawn)).any((1, 2)).sum()):
        warnings.warn(
            f"{lost} of the {count} series are not finite. Narrow the priors of the per-state "
            "parameters, or check the predictors and covariates.",
            stacklevel=2,
        )
    variables, drawn = {series.program.path_name: path}, series.as_given(drawn)
    for site in series.program.responses:
        variables[site.name] = site.from_table(drawn)
    coords: dict[str, Any] = {"draw": np.arange(count), "time": encode_index(data.index)[0]}
    if sequences is not None:
        coords["sequence"] = ("time", np.asarray(id_coordinate(data.sequence_ids))[data.sequence])
    named = {stored_name(k): store.variable(k, v, ("draw", "time")) for k, v in variables.items()}
    if "y" in data.given_names:
        vectors = (site for site in series.program.responses if site.is_vector)
        coords |= {own_dim(s.name, 0): [data.y_names[n] for n in s.columns] for s in vectors}
    return xr.Dataset(named, coords)


def _as_states(
    path: Int[np.ndarray, " time"], label: np.ndarray, nearest: np.ndarray, first_new: int
) -> Int[np.ndarray, " time"]:
    in_slot = path[:, None] == label
    states, is_new = nearest[in_slot.argmax(1)].astype(int), ~in_slot.any(1)
    states[is_new] = first_new + np.unique(path[is_new], return_inverse=True)[1]
    return states
