"""What ArviZ needs for predictive plots, `loo` and `compare`, and to show the transitions."""

import functools
from typing import Any

import numpy as np

from inhmm_jax.analysis.ancestral_sampling import redraw, simulate_whole
from inhmm_jax.analysis.at_predictors import stationary_distribution
from inhmm_jax.analysis.leave_one_out import leave_one_out
from inhmm_jax.analysis.model_on_rows import series_of
from inhmm_jax.analysis.parameter_draws import posterior_draws, prior_draws
from inhmm_jax.analysis.states import states
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.data.user_types import RowsLike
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
    of_rows = {str(name): index.values for name, index in stored.responses().coords.items()}
    coords |= of_rows
    length, (loc, scale) = len(problem.data), problem.y_loc_and_scale

    def by_site(y: np.ndarray, chains: int) -> dict[str, Any]:
        y = (loc + scale * y).reshape(chains, -1, length, y.shape[-1])
        return {
            r.name: store.variable(r.name, r.from_table(y), (*store.SAMPLE, "time"))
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
            rows = {
                r.name: store.variable(
                    r.name, r.from_table(problem.data.y_columns[seen]), ("time",)
                )
                for r in problem.program.responses
            }
            groups["observed_data"] = store.dataset(rows, of_rows | {"time": coords["time"][seen]})
    if whole_number("num_prior_draws", num_prior_draws, 0):
        y = simulate_whole(series.unobserved(), prior_draws(series, rng, num_prior_draws))[1]
        drawn = store.dataset(by_site(y, 1), of_rows)
        groups["prior_predictive"] = drawn.isel(time=seen)
    return store.assemble(groups, idata.attrs)


def with_transitions(idata: store.Fit, x: RowsLike | None = None) -> store.Fit:
    """A copy of the fit whose posterior also has the transitions, for `arviz.summary` and plots.

    Args:
        idata: the result of `fit`, or a saved one opened with `arviz.from_netcdf`.
        x: rows of predictors, as for `States.transitions_at`; or None if the fit has none.

    Returns:
        The fit with `transition`, by `from_state` and `to_state`, and `stationary`, by `state`.
        With `x`, both are by `row` too.

    Example:
        >>> both = inhmm.with_transitions(idata, [1.0, 3.0])
        >>> table = arviz.summary(both, var_names=["transition", "stationary"])
    """
    stored = StoredFit(idata)
    moves, groups = states(stored.idata).transitions_at(x), stored.groups()
    posterior = groups["posterior"].drop_dims(["row", "from_state", "to_state"], errors="ignore")
    posterior = posterior.drop_vars("stationary", errors="ignore")
    if taken := {"transition", "stationary"} & {*groups["slots"], *posterior}:
        raise ValueError(f"The model has a site {taken.pop()!r}. Use States.transitions_at.")
    values = moves.values.reshape(posterior.sizes["chain"], -1, *moves.shape[1:])
    names = posterior["state"].values
    posterior = posterior.assign(
        transition=((*store.SAMPLE, "row", "from_state", "to_state"), values),
        stationary=((*store.SAMPLE, "row", "state"), stationary_distribution(values)),
    ).assign_coords(row=moves["row"].values, from_state=names, to_state=names)
    posterior = posterior.isel(row=0, drop=True) if x is None else posterior
    return store.assemble(groups | {"posterior": posterior}, idata.attrs)
