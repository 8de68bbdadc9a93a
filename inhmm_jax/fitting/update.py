"""Extending a fit to new observations."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from inhmm_jax.data.extension import append_observed
from inhmm_jax.data.observations import Observations
from inhmm_jax.process.keys import key_data
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.structure import GibbsFn
from inhmm_jax.results.diagnostics import ConvergenceWarning, find_trouble
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.rebuilding import matching_problem
from inhmm_jax.results.store import Fit
from inhmm_jax.running import settings as defaults
from inhmm_jax.running.hardware import BackendChoice, ChainMethod, Hardware
from inhmm_jax.running.jobs import Job, run_jobs
from inhmm_jax.running.progress import Progress
from inhmm_jax.running.resuming import last_states
from inhmm_jax.sweep.chain_state import Capacity, capacity_of, grow

_MAX_NEW_SHARE = 0.25
_NUM_WARMUP, _THINNING = 100, 2


def update(
    model: Model,
    idata: Fit,
    x_new: Any,
    y_new: Any,
    *,
    covariates: Mapping[str, Any] | None = None,
    sequences: Any = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thinning: int | None = None,
    seed: int = 0,
    progress_bar: bool = True,
    gibbs_fn: GibbsFn | None = None,
    backend: BackendChoice = "auto",
    chain_method: ChainMethod = "auto",
) -> Fit:
    """The fit for the series with new rows appended, from where the chains stopped.

    Scaling and learned constants stay as they were in training. By default each chain has 100
    sweeps of warm-up and a thinning of 2, and runs longer as `fit` does until the chains agree.
    Any of `num_warmup`, `num_samples` and `thinning` fixes the length.

    Args:
        model: the model that was fitted.
        idata: the result of `fit`, or a saved one opened with `arviz.from_netcdf`. It is left as it
            is.
        x_new, y_new, covariates: the new rows, as for `fit`.
        sequences: an id for each new row, or one for them all; by default that of the last
            sequence. A row goes after the end of its sequence, and an id that the fit lacks starts
            one.
        num_samples: the draws to keep from each chain; by default as many as `idata` has.
        num_warmup, thinning, seed, progress_bar, gibbs_fn, backend, chain_method: as for `fit`.

    Example:
        >>> longer = inhmm.update(model, idata, [3.0, 3.5], [80, 95])
    """
    stored, hardware = StoredFit(idata), Hardware(chain_method, backend=backend)
    check_can_go_on(stored, gibbs_fn)
    old, past = (
        defaults.Settings(**stored.manifest["settings"]),
        matching_problem(stored, model).data,
    )
    longer = append_observed(past, x_new, y_new, covariates, sequences)
    result = carry_on(
        model,
        stored,
        longer,
        gibbs_fn,
        hardware,
        progress_bar=progress_bar,
        is_open=num_warmup is None and num_samples is None and thinning is None,
        num_warmup=_NUM_WARMUP if num_warmup is None else num_warmup,
        num_samples=old.num_samples if num_samples is None else num_samples,
        thinning=_THINNING if thinning is None else thinning,
        seed=seed,
    )
    added, settled = len(longer) - len(past), StoredFit(result).manifest["settings"]["num_warmup"]
    trouble = find_trouble(result)
    if (
        trouble is None
        and added > _MAX_NEW_SHARE * len(past)
        and settled < min(old.num_warmup, defaults.NUM_WARMUP)
    ):
        trouble = (
            f"The chains had {settled} sweeps to settle after {added} rows joined {len(past)}. "
            "Raise num_warmup, or fit afresh, which also learns the scaling anew."
        )
    if trouble:
        warnings.warn(trouble, ConvergenceWarning, stacklevel=2)
    return result


def check_can_go_on(stored: StoredFit, gibbs_fn: GibbsFn | None) -> None:
    if not stored.has_last_draws:
        raise ValueError(
            "update goes on from each chain's last draw, which this "
            "fit has lost. Pass the whole fit."
        )
    if (sites := stored.manifest["gibbs_sites"]) and gibbs_fn is None:
        raise ValueError(f"The fit drew {sites} with an update of your own. Pass it as gibbs_fn=.")
    if gibbs_fn is not None and not sites:
        raise ValueError("The fit had no gibbs_sites, so it goes on without gibbs_fn. Omit it.")


def carry_on(
    model: Model,
    stored: StoredFit,
    longer: Observations,
    gibbs_fn: GibbsFn | None,
    hardware: Hardware,
    *,
    progress_bar: bool,
    is_open: bool,
    **changes: Any,
) -> Fit:
    """The fit's chains, run on over `longer` with these `changes` to their settings."""
    settings = dataclasses.replace(
        defaults.Settings(**stored.manifest["settings"]),
        num_chains=stored.group("sampler_state").sizes["chain"],
        **changes,
    )
    is_open &= settings.path_thinning in (1, None) and settings.num_chains > 1
    settings = dataclasses.replace(settings, may_run_longer=is_open, may_stop_early=is_open)
    problem = stored.problem(model, longer, gibbs_fn)
    job = Job(problem, settings, stream=(len(problem.data),), is_fresh=False)
    job.keep_within(hardware.free_bytes(), hardware.chains_at_once())
    for chain, state in zip(job.chains, last_states(stored, problem), strict=True):
        key: Any = key_data(np.random.default_rng(chain.entropy))
        capacity = Capacity(*map(max, chain.first_capacity, capacity_of(state)))
        chain.state = grow(problem.program, state._replace(key=key), capacity)
    with Progress(settings.num_chains * settings.num_sweeps, shown=progress_bar) as bar:
        run_jobs([job], hardware, bar)
    return job.result()
