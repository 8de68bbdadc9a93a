"""The groups that ArviZ needs for predictive plots, `loo` and `compare`."""

import functools
from typing import Any

import numpy as np

from inhmm_jax.analysis.ancestral_sampling import redraw, simulate_whole
from inhmm_jax.analysis.leave_one_out import leave_one_out
from inhmm_jax.analysis.model_on_rows import series_of
from inhmm_jax.analysis.parameter_draws import posterior_draws, prior_draws
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.program.primitives import Model
from inhmm_jax.results import store
from inhmm_jax.results.batch import Batch
from inhmm_jax.results.load import ALL_ROWS, StoredFit
from inhmm_jax.results.rebuilding import matching_problem


def with_predictive(
    model: Model,
    idata: store.Fit,
    *,
    posterior: bool = True,
    num_prior_draws: int = 0,
    seed: int = 0,
) -> store.Fit:
    """A copy of the fit, with more groups. `idata` is left as it is.

    Args:
        model: the model that was fitted.
        idata: the result of `fit`, or a saved one opened with `arviz.from_netcdf`.
            A `Batch` gives another.
        posterior: add `log_likelihood` and `posterior_predictive`: the density and a draw of each
            y_t given every other row, as `arviz.loo` and `loo_pit` need them. They follow the
            fitted states, so they cannot show that the dynamics are wrong: `check` can. Rows that
            are missing or given are left out of both, and of `observed_data`. A fit with known
            states gets only draws, along its paths.
        num_prior_draws: add `prior_predictive`, with this many whole series from the prior.
        seed: the same seed gives the same draws.

    Returns:
        The fit with the new groups, or a `Batch` of such.

    Example:
        >>> loo = arviz.loo(inhmm.with_predictive(model, idata))
    """
    if isinstance(idata, Batch):
        options: Any = {"posterior": posterior, "num_prior_draws": num_prior_draws, "seed": seed}
        return idata.with_fits(idata.each(functools.partial(with_predictive, model, **options)))
    stored, rng = StoredFit(idata), np.random.default_rng(whole_number("seed", seed, 0))
    problem = matching_problem(stored, model)
    series = series_of(problem)
    groups, coords = (
        stored.groups(),
        {name: index.values for name, index in stored.group("hidden").indexes.items()},
    )
    coords["time"] = stored.group("constant_data")["time"].values
    length, (loc, scale) = len(problem.data), problem.y_loc_and_scale

    def by_site(y: np.ndarray, chains: int) -> dict[str, Any]:
        def shaped(values: np.ndarray) -> np.ndarray:
            return values.reshape(chains, -1, length, *values.shape[1:])

        y = (loc + scale * y).reshape(-1, y.shape[-1])
        return {
            r.name: store.variable(r.name, shaped(r.take(y)), (*store.SAMPLE, "time"))
            for r in problem.program.responses
        }

    seen = np.ones(length, bool)
    if posterior:
        chosen, paths = stored.paths("A posterior predictive")
        if not chosen.all():
            raise ValueError(
                "A posterior predictive needs every draw's path. Fit again with path_thinning=1."
            )
        chains, draws = len(coords["chain"]), posterior_draws(stored, series, rng)
        if problem.data.known is not None:
            y = np.concatenate(list(redraw(series, draws, paths, np.zeros_like(series.is_gap))))
        else:
            seen, sites = np.asarray(problem.is_scored.any(1)), problem.program.responses
            terms, y = leave_one_out(series, draws, paths, rng)
            # One variable, so that `loo` leaves out a whole step.
            name, dims = sites[0].name if len(sites) == 1 else "y", (*store.SAMPLE, "time")
            scores = store.dataset({name: (dims, terms.reshape(chains, -1, length))}, coords)
            groups["log_likelihood"] = scores.isel(time=seen)
        groups["posterior_predictive"] = store.dataset(by_site(y, chains), coords).isel(time=seen)
        if not seen.all():  # ArviZ pairs the three groups by position
            groups[ALL_ROWS] = stored.responses()
            groups["observed_data"] = stored.responses().isel(time=seen)
    if whole_number("num_prior_draws", num_prior_draws, 0):
        y = simulate_whole(series.unobserved(), prior_draws(series, rng, num_prior_draws))[1]
        drawn = store.dataset(by_site(y, 1), {"time": coords["time"]})
        groups["prior_predictive"] = drawn.isel(time=seen)
    return store.assemble(groups, idata.attrs)
