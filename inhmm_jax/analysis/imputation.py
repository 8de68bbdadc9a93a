"""Drawing the missing responses of a fit from their posterior."""

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from inhmm_jax.analysis.ancestral_sampling import redraw
from inhmm_jax.analysis.model_on_rows import series_of
from inhmm_jax.analysis.parameter_draws import posterior_draws
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.reading import Problem
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.rebuilding import matching_problem
from inhmm_jax.results.store import Fit


def impute(model: Model, idata: Fit, *, seed: int = 0) -> xr.DataArray:
    """y as given, with every gap drawn from its posterior: (chain, draw, time[, response]).

    The gaps of one draw are drawn jointly. If the fit has `path_thinning` above 1, only the draws
    with a stored path appear, unless the model is autoregressive.

    Args:
        model: the model that was fitted.
        idata: the result of `fit`, or a saved one opened with `arviz.from_netcdf`.
        seed: the same seed gives the same draws. An autoregression's were made by `fit`.

    Returns:
        The responses by chain, draw and time, and by response if there are several.

    Example:
        >>> completed = inhmm.impute(model, idata).mean(["chain", "draw"])
    """
    stored, rng = StoredFit(idata), np.random.default_rng(whole_number("seed", seed, 0))
    problem, hidden = matching_problem(stored, model), stored.group("hidden")
    data, missing = problem.data, np.isnan(problem.data.y_columns)
    draws = hidden["draw"].values
    if not missing.any():
        gaps = np.empty((hidden.sizes["chain"], len(draws), 0))
    elif "imputed" in hidden:
        gaps = hidden["imputed"].values
    else:
        draws, gaps = _draw_gaps(stored, problem, rng)

    y = np.tile(data.y_columns, (*gaps.shape[:2], 1, 1))
    y[:, :, missing] = gaps
    coords = {
        "chain": hidden["chain"].values,
        "draw": draws,
        "time": stored.group("constant_data")["time"].values,
        "response": list(data.y_names),
    }
    table = xr.DataArray(y, coords, tuple(coords), name="y")
    return table if data.y.ndim == 2 else table.isel(response=0, drop=True)


def _draw_gaps(
    stored: StoredFit, problem: Problem, rng: np.random.Generator
) -> tuple[Int[np.ndarray, " draws"], Float[np.ndarray, "chains draws gaps"]]:
    """The numbers of the draws that have a path, and their gaps on the scale of y as given."""
    (chosen, paths), series = stored.paths("Imputing"), series_of(problem)
    draws = posterior_draws(stored, series, rng, chosen)
    rows, columns = np.nonzero(series.is_gap)
    batches = redraw(series, draws, paths, ~series.is_gap)
    gaps = np.concatenate([y[:, rows, columns] for y in batches])
    if not np.isfinite(gaps).all():
        row = problem.data.describe_row(int(rows[(~np.isfinite(gaps)).any(0).argmax()]))
        raise FloatingPointError(
            f"The imputed response at {row} is not finite in some draws. "
            "Narrow the priors of the per-state parameters."
        )
    loc, scale = problem.y_loc_and_scale
    numbers = stored.group("hidden")["draw"].values
    numbers = numbers[chosen[: len(numbers)]]
    return numbers, (loc[columns] + scale[columns] * gaps).reshape(-1, len(numbers), len(rows))
