"""Drawing the missing responses of a fit from their posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from inhmm_jax.process import variates
from inhmm_jax.program import evaluate, families, padding
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.reading import Problem
from inhmm_jax.program.structure import Inputs, Params, Program
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.store import Fit
from inhmm_jax.sampling import compiling
from inhmm_jax.sampling.resuming import matching_problem
from inhmm_jax.sampling.settings import whole_number


def impute(model: Model, idata: Fit, *, seed: int = 0) -> xr.DataArray:
    """y as given, with every gap drawn from its posterior: (chain, draw, time[, response]).

    The gaps of one draw are drawn jointly. If the fit has `path_thinning` above 1, only the draws
    with a stored path appear, unless the model is autoregressive.

    Args:
        model: the model that was fitted.
        idata: the result of `fit`, or a saved one opened with `arviz.from_netcdf`.
        seed: the same seed gives the same draws. An autoregression's were made by `fit`.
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
    (chosen, paths), draws = stored.paths("Imputing"), stored.device_draws(problem)
    params = {name: value[chosen] for name, value in (draws.shared | draws.by_slot).items()}
    paths = padding.pad(paths.T, len(problem.inputs.y)).T

    rows, columns = np.nonzero(np.isnan(problem.data.y_columns))
    arguments = (params, paths, problem.inputs, (rows, columns))
    gaps = np.asarray(
        compiling.call(
            _complete, (problem.program,), variates.key_data(rng), *padding.canonical(arguments)
        )
    )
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


def _complete(
    program: Program,
    key_data: UInt32[Array, " words"],
    params: Params,
    paths: Int[Array, "draws time"],
    inputs: Inputs,
    cells: tuple[Int[Array, " gaps"], Int[Array, " gaps"]],
) -> Float[Array, "draws gaps"]:
    def one(draw: tuple[Array, Params, Array]) -> Array:
        key, values, path = draw
        trace, y = evaluate.run(program, values, path, inputs), jnp.asarray(inputs.y)
        for rank, response in enumerate(program.responses):
            fn, seen = trace[response.name]["fn"], response.take(inputs.observed)
            whole = families.complete(jax.random.fold_in(key, rank), fn, response.take(y), seen)
            y = y.at[:, list(response.columns)].set(whole.reshape(len(y), -1))
        return y[cells]

    key = variates.as_key(key_data)
    return lax.map(one, (jax.random.split(key, len(paths)), params, paths))
