"""Fitting many independent series."""

import os
import warnings
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from inhmm_jax.data import long_tables, notices
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.data.filling import Fill
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.structure import GibbsFn
from inhmm_jax.results.batch import Batch, Resources
from inhmm_jax.results.by_series import report_failures
from inhmm_jax.results.diagnostics import MAX_LISTED, ConvergenceWarning, find_trouble_in_batch
from inhmm_jax.results.failure import FailedFit
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.store import Fit
from inhmm_jax.running import folder_of_checkpoints, memory
from inhmm_jax.running import settings as defaults
from inhmm_jax.running.chunks import NamedSeries, Recipe, fit_series
from inhmm_jax.running.cluster import fit_on_cluster
from inhmm_jax.running.hardware import BackendChoice, ChainMethod, Hardware
from inhmm_jax.running.progress import Progress
from inhmm_jax.sweep.transition_half import Sampler

if TYPE_CHECKING:
    from distributed import Client

# A long table, a list or a mapping.
Several = Any


def fit_batch(
    model: Model,
    xs: Several,
    ys: Several,
    *,
    by: Hashable | None = None,
    covariates: Several = None,
    sequences: Several = None,
    lengths: Several = None,
    known_states: Several = None,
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
    memory_limit: int | None = None,
    client: "Client | None" = None,
) -> Batch:
    """Fit `model` to each series apart.

    A series that fails gives a `FailedFit` in its place, and a `BatchWarning` that names it. If all
    of them fail, the first error is raised. The arguments not listed here are those of `fit`.

    Args:
        model: as for `fit`.
        xs, ys, covariates, sequences, lengths, known_states: lists or mappings, with what `fit`
            takes for each series; or columns of a long table, whose index names the series.
        by: the level of that index that does; by default the one that holds no times.
        checkpoint: a folder in which to keep progress. The same call resumes from it.
        memory_limit: bytes for the work in progress; by default what is free.
        client: a `dask.distributed.Client`, whose workers then do the work.

    Returns:
        A `Batch`, which gives each series' fit by its key or position.

    Example:
        >>> fits = inhmm.fit_batch(model, {"north": x, "south": x}, {"north": y, "south": 2 * y})
        >>> list(fits)
        ['north', 'south']
    """
    settings = defaults.settings_of(
        num_warmup, num_samples, num_chains, thinning, sampler, seed, path_thinning
    )
    defaults.check_gibbs(gibbs_fn, gibbs_sites)
    if client is not None and devices is not None:
        raise ValueError(
            "Each Dask worker uses its own devices, so pass client or devices, not both."
        )
    given = {"xs": xs, "ys": ys, "covariates": covariates, "sequences": sequences}
    level, columns = _taken_apart(given | {"lengths": lengths, "known_states": known_states}, by)
    names, results, series = (
        _names(columns[1]),
        dict[Hashable, Fit | FailedFit](),
        list[NamedSeries](),
    )
    doubts: dict[Hashable, list[str]] = {name: [] for name in names}
    for name in names:
        *rows, own_lengths, known = (column[name] for column in columns)
        try:
            options = {"lengths": own_lengths, "known_states": known, "fill": fill}
            series.append(
                NamedSeries(name, read_observations(*rows, **options, warn=doubts[name].append))
            )
        except Exception as error:
            results[name] = FailedFit(name, error)
    _warn_of(doubts)

    limit = None if memory_limit is None else whole_number("memory_limit", memory_limit, 1)
    resources = Resources(backend, chain_method, devices, limit, client)
    recipe = Recipe(
        model,
        settings,
        hardware_of(resources),
        gibbs_fn,
        gibbs_sites,
        expect_gaps=any(np.isnan(one.data.y).any() for one in series),
        folder=None if checkpoint is None else Path(checkpoint).absolute(),
    )
    with recipe.hardware.around_sampling():
        _require_room_for_results(recipe, series)
        with folder_of_checkpoints.opened(recipe, series, names) as recipe:
            results |= run_batch(recipe, series, client, progress_bar=progress_bar)
    results = {name: results[name] for name in names}
    report(results)
    is_list = not isinstance(ys, Mapping | pd.Series | pd.DataFrame)
    return Batch(results, level, is_list, resources)


def hardware_of(resources: Resources) -> Hardware:
    return Hardware(
        resources.chain_method, resources.devices, resources.backend, None, resources.memory_limit
    )


def run_batch(
    recipe: Recipe, series: Sequence[NamedSeries], client: "Client | None", *, progress_bar: bool
) -> dict[Hashable, Fit | FailedFit]:
    sweeps = len(series) * recipe.settings.num_chains * recipe.settings.first_sweeps
    with Progress(sweeps, shown=progress_bar) as bar:
        if client is None:
            return fit_series(recipe, series, bar)
        return fit_on_cluster(client, recipe, series, bar)


def _taken_apart(
    given: Mapping[str, Several], by: Hashable | None
) -> tuple[Hashable, list[Mapping[Hashable, Any]]]:
    """What the series are called, and each argument by series."""
    ys = given["ys"]
    if not isinstance(ys, pd.Series | pd.DataFrame):
        if by is not None:
            raise ValueError(
                "by names a level of a long table's index, but ys is no table. Omit it."
            )
        return "series", [_by_name(name, values, ys) for name, values in given.items()]
    level = long_tables.level_of_series(ys.index, by, given["sequences"])
    if not isinstance(given["lengths"], Mapping | None):
        raise ValueError("With a long table, lengths must be a mapping by series.")
    parts = [long_tables.split_like(one, ys.index, level, name) for name, one in given.items()]
    return ys.index.names[level] or "series", [*parts]


def _names(ys: Several) -> list[Hashable]:
    if isinstance(ys, str) or not hasattr(ys, "__len__"):
        raise TypeError("ys must be a list or a mapping of series, or a long table.")
    names = list(ys) if isinstance(ys, Mapping) else list(range(len(ys)))
    if not names:
        raise ValueError("ys is empty. Pass at least one series.")
    if len(set(map(str, names))) < len(names):
        raise ValueError("Two keys of ys read the same as text. Give each series a distinct name.")
    return names


def _by_name(argument: str, values: Several, ys: Several) -> Mapping[Hashable, Any]:
    names = _names(ys)
    if values is None or isinstance(values, str):
        return dict.fromkeys(names, values)
    if isinstance(ys, Mapping):
        if not isinstance(values, Mapping) or set(values) != set(ys):
            raise ValueError(
                f"ys is a mapping, so {argument} must be a mapping with the same keys."
            )
        return values
    if isinstance(values, Mapping | pd.DataFrame) or len(values) != len(ys):
        raise ValueError(
            f"ys is a list of {len(ys)} series, so {argument} must be a "
            "list with one entry for each."
        )
    return dict(enumerate(values))


def _warn_of(doubts: Mapping[Hashable, Sequence[str]]) -> None:
    """One warning for the whole batch, however many series have something odd in their data."""
    if odd := [name for name, messages in doubts.items() if messages]:
        listing = "".join(f"\n  {name!r}: {' '.join(doubts[name])}" for name in odd[:MAX_LISTED])
        more = f"\n  and {len(odd) - MAX_LISTED} more" if len(odd) > MAX_LISTED else ""
        notices.warn(f"Check the data of {len(odd)} of {len(doubts)} series:{listing}{more}")


def _require_room_for_results(recipe: Recipe, series: Sequence[NamedSeries]) -> None:
    for example in series:
        try:
            problem = recipe.problem_of(example)
        except Exception:  # that series reports it, in its turn
            continue
        memory.require(
            sum(
                memory.Footprint(problem, one.data, recipe.settings).result_bytes for one in series
            ),
            memory.host_bytes(),
            f"The results of {len(series)} series need",
            "Lower num_samples and raise thinning, store fewer paths with path_thinning, or split "
            "the batch.",
        )
        return


def report(results: Mapping[Hashable, Fit | FailedFit], failed_before: Any = ()) -> None:
    report_failures(results, failed_before)
    fits = {name: result for name, result in results.items() if not isinstance(result, FailedFit)}
    _warn_of({name: StoredFit(idata).manifest["notices"] for name, idata in fits.items()})
    if trouble := find_trouble_in_batch(fits, len(results)):
        warnings.warn(trouble, ConvergenceWarning, stacklevel=3)
