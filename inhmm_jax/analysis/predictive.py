"""The groups that ArviZ needs for predictive plots, `loo` and `compare`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float, UInt32

from inhmm_jax.analysis.simulation import Future, future_of, simulate
from inhmm_jax.process import sticks as st
from inhmm_jax.process import variates
from inhmm_jax.program import evaluate, families, padding
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.reading import Problem
from inhmm_jax.program.structure import Program
from inhmm_jax.results import store
from inhmm_jax.results.draws import Draws, blank
from inhmm_jax.results.load import StoredFit
from inhmm_jax.sampling import compiling
from inhmm_jax.sampling.resuming import matching_problem
from inhmm_jax.sampling.settings import whole_number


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
        posterior: add `posterior_predictive` and `log_likelihood`. Both are given each draw's
            hidden path and, in an autoregression, the observed earlier responses.
        num_prior_draws: add `prior_predictive`, with this many whole series from the prior.
        seed: the same seed gives the same draws.
    """
    stored, rng = StoredFit(idata), np.random.default_rng(whole_number("seed", seed, 0))
    problem = matching_problem(stored, model)
    draws, past = stored.device_draws(problem), future_of(problem, problem.data, first=0)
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
        paths = padding.pad(paths.T, len(past.inputs.y)).T.astype(np.int32)
        y, terms = jax.device_get(
            compiling.call(
                _replicate,
                (problem.program,),
                variates.key_data(rng),
                draws._replace(path=paths),
                past,
            )
        )
        groups["posterior_predictive"] = store.dataset(
            by_site(y[:, :length], len(coords["chain"])), coords
        )
        groups["log_likelihood"] = store.dataset(
            _log_likelihood(problem, terms, len(coords["chain"])), coords
        )
    if whole_number("num_prior_draws", num_prior_draws, 0):
        empty = jax.tree.map(
            lambda leaf: np.full((num_prior_draws, *leaf.shape[1:]), blank(leaf.dtype), leaf.dtype),
            draws._replace(imputed=None),
        )
        y = np.asarray(
            compiling.call(_simulate_prior, (problem.program,), variates.key_data(rng), empty, past)
        )
        groups["prior_predictive"] = store.dataset(by_site(y, 1), {"time": coords["time"]})
    return store.assemble(groups, idata.attrs)


def _log_likelihood(
    problem: Problem, terms: Float[np.ndarray, "draws sites padded"], chains: int
) -> dict[str, Any]:
    """One variable, so that `loo` leaves out a whole step. A step with nothing observed adds 0."""
    seen, sites = ~np.isnan(problem.data.y_columns), problem.program.responses
    total = terms.sum(1, dtype=float)[:, : len(seen)] - seen @ np.log(problem.y_loc_and_scale[1])
    return {
        sites[0].name if len(sites) == 1 else "y": (
            (*store.SAMPLE, "time"),
            total.reshape(chains, -1, len(seen)),
        )
    }


def _replicate(
    program: Program, key_data: UInt32[Array, " words"], draws: Draws, past: Future
) -> tuple[Float[Array, "draws time responses"], Float[Array, "draws sites time"]]:
    def one(arguments: tuple[Array, Draws]) -> tuple[Array, Array]:
        key, draw = arguments
        inputs = past.inputs_of(draw)
        trace, y = (
            evaluate.run(program, draw.shared | draw.by_slot, draw.path, inputs),
            jnp.asarray(inputs.y),
        )
        for rank, response in enumerate(program.responses):
            fresh = families.draw(
                jax.random.fold_in(key, rank), trace[response.name]["fn"], response.take(y).shape
            )
            y = y.at[:, list(response.columns)].set(fresh.reshape(len(y), -1).astype(y.dtype))
        return y, evaluate.log_likelihoods(program, trace, inputs)

    return lax.map(one, (jax.random.split(variates.as_key(key_data), len(draws.label)), draws))


def _simulate_prior(
    program: Program, key_data: UInt32[Array, " words"], empty: Draws, past: Future
) -> Float[Array, "draws time responses"]:
    """A forecast from the first step, by draws that have visited no state."""
    prior, path = program.prior, jnp.zeros(len(past.inputs.y), jnp.int32)

    def from_prior(key: Array, draw: Draws) -> Draws:
        stickiness_key, variance_key, *site_keys = jax.random.split(key, 2 + len(program.sites))
        keys = dict(zip(program.sites, site_keys, strict=True))
        trace = evaluate.run(
            program,
            draw.shared | draw.by_slot,
            path,
            past.inputs,
            lambda site, fn, _: families.draw(keys[site], fn),
        )
        values = evaluate.values_of(program.sites, trace)
        variance = families.draw(
            variance_key,
            dist.InverseGamma(prior.alpha_variance_concentration, prior.alpha_variance_rate),
        )
        return draw._replace(
            shared={name: values[name] for name in draw.shared},
            by_slot={name: values[name] for name in draw.by_slot},
            pooling=st.Pooling(
                prior.stickiness_mean + prior.stickiness_scale * jax.random.normal(stickiness_key),
                variance if prior.alpha_scale is None else jnp.asarray(prior.alpha_scale**2),
            ),
        )

    keys = jax.random.split(variates.as_key(~key_data), len(empty.label))
    return simulate(program, key_data, jax.vmap(from_prior)(keys, empty), past).path
