"""The groups that ArviZ needs for predictive plots, `loo` and `compare`."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from inhmm_jax.analysis import smoother
from inhmm_jax.analysis.ancestral_sampling import redraw, simulate_whole
from inhmm_jax.analysis.model_on_rows import ModelOnRows, series_of
from inhmm_jax.analysis.parameter_draws import ParameterDraws, posterior_draws, prior_draws
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.hmm.forward_backward import weigh
from inhmm_jax.program.primitives import Model
from inhmm_jax.results import store
from inhmm_jax.results.batch import Batch
from inhmm_jax.results.load import StoredFit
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
        posterior: add `posterior_predictive`, which is given each draw's hidden path, and
            `log_likelihood`: log p(y_t | every other y, parameters) with the path summed out, for
            each step whose response is neither missing nor given. In an autoregression, both keep
            y as the regressors. A fit with known states gets no `log_likelihood`.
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

    if posterior:
        chosen, paths = stored.paths("A posterior predictive")
        if not chosen.all():
            raise ValueError(
                "A posterior predictive needs every draw's path. Fit again with path_thinning=1."
            )
        chains, draws = len(coords["chain"]), posterior_draws(stored, series, rng)
        y = np.concatenate(list(redraw(series, draws, paths, np.zeros_like(series.is_gap))))
        groups["posterior_predictive"] = store.dataset(by_site(y, chains), coords)
    if posterior and problem.data.known is None:
        seen, sites = problem.is_scored.any(1), problem.program.responses
        terms = _left_out(series, draws)[:, seen].reshape(chains, -1, seen.sum())
        # One variable, so that `loo` leaves out a whole step.
        groups["log_likelihood"] = store.dataset(
            {sites[0].name if len(sites) == 1 else "y": ((*store.SAMPLE, "time"), terms)},
            coords | {"time": coords["time"][seen]},
        )
    if whole_number("num_prior_draws", num_prior_draws, 0):
        y = simulate_whole(series.unobserved(), prior_draws(series, rng, num_prior_draws))[1]
        groups["prior_predictive"] = store.dataset(by_site(y, 1), {"time": coords["time"]})
    return store.assemble(groups, idata.attrs)


def _left_out(series: ModelOnRows, draws: ParameterDraws) -> Float[np.ndarray, "draws time"]:
    """log p(y_t | every other y, parameters), with the path summed out."""
    rows, terms = range(len(series)), np.empty((draws.size, len(series)))
    for chosen, some in smoother.in_batches(draws, len(rows)):
        passed = smoother.advance(series, smoother.start(series, some, covers_tails=False), rows)
        # Where gaps feed later steps, their values are among the parameters.
        gaps = None
        if some.imputed.size:
            gaps = smoother.log_likelihoods(series, passed.end.draws, rows, series.is_gap).sum(0)
        for part, _, later, _ in passed.backward():
            others = passed.predicted[part] * later
            rest = np.log(others.sum(2)) if gaps is None else weigh(others, gaps[part])[1]
            terms[chosen, part] = (passed.log_density[part] - rest).T
    return terms - series.log_jacobians
