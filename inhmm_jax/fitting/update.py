"""Extending a fit to new observations."""

import dataclasses
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from inhmm_jax.data.extension import append_observed
from inhmm_jax.data.observations import Observations
from inhmm_jax.data.user_types import Ids, RowsLike
from inhmm_jax.fitting.many_series import hardware_of, report, run_batch
from inhmm_jax.numerics.keys import key_data
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.structure import GibbsFn
from inhmm_jax.results.batch import Batch
from inhmm_jax.results.diagnostics import ConvergenceWarning, find_trouble
from inhmm_jax.results.failure import FailedFit
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.rebuilding import matching_problem
from inhmm_jax.results.store import Fit
from inhmm_jax.running import settings as defaults
from inhmm_jax.running.chunks import NamedSeries, Recipe, stream_of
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
    x_new: RowsLike | None,
    y_new: RowsLike,
    *,
    covariates: Mapping[str, RowsLike] | None = None,
    sequences: Ids = None,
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
            is. A `Batch` takes rows as `fit_batch` does, and a series without any keeps its fit.
        x_new, y_new, covariates: the new rows, as for `fit`.
        sequences: an id for each new row, or one for them all; by default that of the last
            sequence. A row goes after the end of its sequence, and an id that the fit lacks starts
            one.
        num_samples: the draws to keep from each chain; by default as many as `idata` has.
        num_warmup, thinning, seed, progress_bar, gibbs_fn, backend, chain_method: as for `fit`.

    Returns:
        A new fit, or a new `Batch`.

    Example:
        >>> longer = inhmm.update(model, idata, [3.0, 3.5], [80, 95])
    """
    changes = {
        "is_open": num_warmup is None and num_samples is None and thinning is None,
        "num_warmup": _NUM_WARMUP if num_warmup is None else num_warmup,
        "thinning": _THINNING if thinning is None else thinning,
        "seed": seed,
    } | ({} if num_samples is None else {"num_samples": num_samples})
    rows = {"x_new": x_new, "y_new": y_new, "covariates": covariates, "sequences": sequences}
    if isinstance(idata, Batch):
        chosen: Any = {"backend": backend, "chain_method": chain_method}
        chosen = {name: choice for name, choice in chosen.items() if choice != "auto"}
        hardware = hardware_of(dataclasses.replace(idata.resources, **chosen))
        return _update_batch(model, idata, rows, gibbs_fn, hardware, progress_bar, changes)
    stored, hardware = StoredFit(idata), Hardware(chain_method, backend=backend)
    with hardware.around_sampling():
        longer = _with_new_rows(model, stored, gibbs_fn, rows)
    result = carry_on(
        model, stored, longer, gibbs_fn, hardware, progress_bar=progress_bar, **changes
    )
    if trouble := find_trouble(result) or _unsettled(stored, StoredFit(result)):
        warnings.warn(trouble, ConvergenceWarning, stacklevel=2)
    return result


def _with_new_rows(
    model: Model, stored: StoredFit, gibbs_fn: GibbsFn | None, rows: Mapping[str, Any]
) -> Observations:
    check_can_go_on(stored, gibbs_fn)
    return append_observed(matching_problem(stored, model).data, **rows)


def _unsettled(old: StoredFit, new: StoredFit) -> str | None:
    before, after = (one.group("constant_data").sizes["time"] for one in (old, new))
    usual, settled = (one.manifest["settings"]["num_warmup"] for one in (old, new))
    if after - before <= _MAX_NEW_SHARE * before or settled >= min(usual, defaults.NUM_WARMUP):
        return None
    return (
        f"The chains had {settled} sweeps to settle after {after - before} rows joined {before}. "
        "Raise num_warmup, or fit afresh, which also learns the scaling anew."
    )


@dataclasses.dataclass(frozen=True)
class _GoingOn(Recipe):
    changes: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def job_of(self, series: NamedSeries) -> Job:
        stored, stream = StoredFit(series.earlier), (stream_of(series.name),)
        return _job(self.model, stored, series.data, self.gibbs_fn, stream, self.changes)


def _update_batch(
    model: Model,
    batch: Batch,
    rows: Mapping[str, Any],
    gibbs_fn: GibbsFn | None,
    hardware: Hardware,
    progress_bar: bool,
    changes: Mapping[str, Any],
) -> Batch:
    results: dict[Hashable, Fit] = dict(batch.failures.items())
    series = []
    with hardware.around_sampling():
        for key, own in batch.split(rows).items():
            try:
                if key not in results:
                    longer = _with_new_rows(model, StoredFit(batch[key]), gibbs_fn, own)
                    series.append(NamedSeries(key, longer, batch[key]))
            except Exception as error:
                results[key] = FailedFit(key, error.with_traceback(None))
    if series:
        settings = _settings(StoredFit(series[0].earlier), **changes)
        recipe = _GoingOn(model, settings, hardware, gibbs_fn, (), False, None, changes=changes)
        results |= run_batch(recipe, series, batch.resources.open_client, progress_bar=progress_bar)
    for key, result in results.items():
        if isinstance(result, FailedFit) and result is not batch[key]:
            result.previous = batch[key]
    report(results, batch.failures)
    doubts = {
        one.name: _unsettled(StoredFit(one.earlier), StoredFit(results[one.name]))
        for one in series
        if not isinstance(results[one.name], FailedFit)
    }
    if names := [name for name, doubt in doubts.items() if doubt]:
        message = f"In {len(names)} series, such as {names[0]!r}: {doubts[names[0]]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return batch.with_fits(dict(batch.items()) | results)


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
    **changes: Any,
) -> Fit:
    """The fit's chains, run on over `longer` with these `changes` to their settings."""
    with hardware.around_sampling():
        job = _job(model, stored, longer, gibbs_fn, (), changes)
        job.keep_within(hardware.free_bytes(), hardware.chains_at_once())
        with Progress(job.total_sweeps, shown=progress_bar) as bar:
            run_jobs([job], hardware, bar)
        return job.result()


def _settings(stored: StoredFit, *, is_open: bool, **changes: Any) -> defaults.Settings:
    settings = dataclasses.replace(
        defaults.Settings(**stored.manifest["settings"]),
        num_chains=stored.group("sampler_state").sizes["chain"],
        **changes,
    )
    is_open &= settings.path_thinning in (1, None) and settings.num_chains > 1
    return dataclasses.replace(settings, may_run_longer=is_open, may_stop_early=is_open)


def _job(
    model: Model,
    stored: StoredFit,
    longer: Observations,
    gibbs_fn: GibbsFn | None,
    stream: tuple[int, ...],
    changes: Mapping[str, Any],
) -> Job:
    problem = stored.problem(model, longer, gibbs_fn)
    job = Job(problem, _settings(stored, **changes), (len(problem.data), *stream), is_fresh=False)
    for chain, state in zip(job.chains, last_states(stored, problem), strict=True):
        key: Any = key_data(np.random.default_rng(chain.entropy))
        capacity = Capacity(*map(max, chain.first_capacity, capacity_of(state)))
        chain.state = grow(problem.program, state._replace(key=key), capacity)
    return job
