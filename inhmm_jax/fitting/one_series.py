"""Fitting one series."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax

from inhmm_jax.analysis.chain_discrepancy import describe_forecast_gap
from inhmm_jax.data.filling import Fill
from inhmm_jax.data.observations import read_observations
from inhmm_jax.data.user_types import Ids, Lengths, RowsLike
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.reading import read_problem
from inhmm_jax.program.structure import GibbsFn
from inhmm_jax.results.diagnostics import ConvergenceWarning, find_trouble
from inhmm_jax.results.store import Fit
from inhmm_jax.running import settings as defaults
from inhmm_jax.running.hardware import BackendChoice, ChainMethod, Hardware
from inhmm_jax.running.jobs import Job, run_jobs
from inhmm_jax.running.progress import Progress
from inhmm_jax.sweep.transition_half import Sampler


def fit(
    model: Model,
    x: RowsLike | None,
    y: RowsLike,
    *,
    covariates: Mapping[str, RowsLike] | None = None,
    sequences: Ids = None,
    lengths: Lengths = None,
    known_states: RowsLike | None = None,
    fill: Fill | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    num_chains: int = 4,
    thinning: int | None = None,
    sampler: Sampler = "default",
    seed: int = 0,
    progress_bar: bool = True,
    path_thinning: int | None = 1,
    gibbs_fn: GibbsFn | None = None,
    gibbs_sites: Sequence[str] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    backend: BackendChoice = "auto",
    chain_method: ChainMethod = "auto",
    devices: Sequence[jax.Device] | None = None,
) -> Fit:
    """Draw from the posterior of `model`, and return ArviZ's InferenceData.

    Args:
        model: a NumPyro function `model(x, y=None, **covariates)` that calls `hidden_states`.
        x: the predictors, (time,) or (time, predictors), or None. Row t drives the move into t.
            A pandas Categorical is a factor.
        y: the responses, (time,) or (time, responses), with NaN where missing.
        covariates: more series by name, which the model receives as keywords.
        sequences: an id for each row, or the name of a level of the index. Sequences share
            parameters and scaling; each starts afresh. Their rows may be interleaved.
        lengths: the rows in each sequence, if they lie end to end. Or pass x and y as lists of
            arrays of unequal length. Either way, `sequences` may hold an id for each.
        known_states: a label for each step whose state is known, and None or NaN elsewhere.
        fill: fill gaps in x, and absent dates, here and in later rows: "previous" by the last
            known value, or "seasonal" by the mean of the season in earlier rows.
        num_warmup: the sweeps to discard at the start of each chain; by default 1,000.
        num_samples: the draws to keep from each chain; by default 1,000.
        num_chains: chains run in parallel, from different starts.
        thinning: the sweeps between kept draws; by default 8. If this, `num_warmup` and
            `num_samples` are all None, it doubles from 2, and the warm-up may grow, until the
            chains agree.
        sampler: "default", or "paper" for the published moves alone.
        seed: the same seed gives the same draws.
        progress_bar: show the stage and the sweeps done, on standard error or in a notebook.
        path_thinning: store the path of every so many kept draws, or with None of none.
        gibbs_fn, gibbs_sites: an update of your own, `gibbs_fn(key, values, data)`, and its sites.
        checkpoint: a file in which to keep progress. The same call resumes from it.
        backend: the kernels that move the transitions: "native", which are C++, or "jax". Both
            draw from the same posterior. "auto" takes the first wherever it runs, which is for the
            default sampler on a CPU. The fit's `attrs["inhmm_backend"]` says which one ran.
        chain_method: "parallel" gives each chain a thread, and "vectorized" runs them together,
            sharded over `devices`. "auto" takes a GPU only for 100 or more chains to each core.
        devices: where vectorized chains run, by default on every local device; the first also
            takes the steps before and after.

    Returns:
        An `arviz.InferenceData`, or under ArviZ 1.x an `xarray.DataTree`: see docs/format.md.

    Example:
        >>> idata = inhmm.fit(inhmm.models.surveillance(), x, y, seed=1)
    """
    settings = defaults.settings_of(
        num_warmup, num_samples, num_chains, thinning, sampler, seed, path_thinning
    )
    defaults.check_gibbs(gibbs_fn, gibbs_sites)
    hardware = Hardware(chain_method, devices, backend)
    data = read_observations(
        x, y, covariates, sequences, lengths=lengths, known_states=known_states, fill=fill
    )
    with hardware.around_sampling():
        problem = read_problem(model, data, gibbs_fn=gibbs_fn, gibbs_sites=gibbs_sites)
        job = Job(problem, settings, path=None if checkpoint is None else Path(checkpoint))
        job.keep_within(hardware.free_bytes(), hardware.chains_at_once())
        job.check_checkpoint()
        for notice in job.notices:
            warnings.warn(notice, stacklevel=2)
        with Progress(num_chains * settings.first_sweeps, shown=progress_bar) as bar:
            run_jobs([job], hardware, bar)
            idata = job.result()
        if trouble := find_trouble(idata):
            if settings.may_run_longer and num_chains > 1:
                trouble = f"{trouble} {describe_forecast_gap(model, idata, data)}"
            warnings.warn(trouble, ConvergenceWarning, stacklevel=2)
    return idata
