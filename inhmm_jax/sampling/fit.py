"""Fitting one series."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from tqdm.auto import tqdm

from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.reading import read_problem
from inhmm_jax.program.structure import GibbsFn
from inhmm_jax.results.diagnostics import ConvergenceWarning, find_trouble
from inhmm_jax.results.store import Fit, build_fit
from inhmm_jax.sampling import settings as defaults
from inhmm_jax.sampling.chain import Chain
from inhmm_jax.sampling.sweep import Sampler
from inhmm_jax.sampling.threads import run_in_threads


def fit(
    model: Model,
    x: Any,
    y: Any,
    *,
    covariates: Mapping[str, Any] | None = None,
    sequences: Any = None,
    num_warmup: int = defaults.NUM_WARMUP,
    num_samples: int = defaults.NUM_SAMPLES,
    num_chains: int = 4,
    thinning: int = defaults.THINNING,
    sampler: Sampler = "default",
    seed: int = 0,
    progress_bar: bool = True,
    path_thinning: int | None = 1,
    gibbs_fn: GibbsFn | None = None,
    gibbs_sites: Sequence[str] = (),
) -> Fit:
    """Draw from the posterior of `model`, and return ArviZ's InferenceData.

    Args:
        model: a NumPyro function `model(x, y=None, **covariates)` that calls `hidden_states`.
        x: the predictors, (time,) or (time, predictors), or None. Row t drives the move into step t.
        y: the responses, (time,) or (time, responses), with NaN where missing.
        covariates: more series by name, which the model receives as keywords.
        sequences: an id for each row. Sequences share parameters and scaling; each starts afresh.
        num_warmup: the sweeps to discard at the start of each chain.
        num_samples: the draws to keep from each chain.
        num_chains: chains run in parallel, from different starts.
        thinning: the sweeps between kept draws.
        sampler: "default", or "paper" for the published moves alone.
        seed: the same seed gives the same draws.
        progress_bar: show progress on standard error, or as a widget in a notebook.
        path_thinning: store the path of every so many kept draws, or with None of none.
        gibbs_fn, gibbs_sites: an update of your own, `gibbs_fn(key, values, data)`, and its sites.
    """
    settings = defaults.Settings(
        num_warmup, num_samples, num_chains, thinning, sampler, seed, path_thinning
    )
    if (gibbs_fn is None) != (not gibbs_sites) or isinstance(gibbs_sites, str):
        raise ValueError(
            "Pass gibbs_fn together with gibbs_sites, a list of the sites that it draws."
        )
    data = read_observations(x, y, covariates, sequences)
    problem = read_problem(model, data, gibbs_fn=gibbs_fn, gibbs_sites=gibbs_sites)
    chains = [Chain(problem, settings, (settings.seed, index)) for index in range(num_chains)]

    with tqdm(
        total=num_chains * settings.num_sweeps, unit=" sweeps", disable=not progress_bar
    ) as bar:

        def on_progress() -> None:
            bar.update(sum(chain.sweep for chain in chains) - bar.n)
            for chain in chains:
                if chain.error is not None:
                    raise chain.error

        run_in_threads(chains, on_progress)
    idata = finish(chains)
    if trouble := find_trouble(idata):
        warnings.warn(trouble, ConvergenceWarning, stacklevel=2)
    return idata


def finish(chains: Sequence[Chain]) -> Fit:
    tunings = [chain.state.tuning for chain in chains]
    return build_fit(
        chains[0].problem, [chain.parts for chain in chains], tunings, vars(chains[0].settings)
    )
