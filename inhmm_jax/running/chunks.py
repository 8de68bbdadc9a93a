"""Fitting a list of series in one process, a memory budget's worth at a time."""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from inhmm_jax.data.observations import Observations
from inhmm_jax.process.prior import StickPrior
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.reading import read_problem
from inhmm_jax.program.structure import GibbsFn
from inhmm_jax.results.failure import FailedFit
from inhmm_jax.results.store import Fit
from inhmm_jax.running import memory
from inhmm_jax.running.checkpoint import CheckpointError
from inhmm_jax.running.hardware import Hardware
from inhmm_jax.running.jobs import Job, run_jobs
from inhmm_jax.running.progress import Progress
from inhmm_jax.running.settings import Settings

_SERIES_PER_THREAD = 4  # enough to keep a core busy; more would only hold memory
_MAX_VECTORIZED_SERIES = 1024


class Series(NamedTuple):
    name: Hashable
    data: Observations

    @property
    def stream(self) -> int:
        """From the name alone, so that a series' draws do not depend on what else is in the
        batch."""
        return int.from_bytes(hashlib.sha256(str(self.name).encode()).digest()[:12])


@dataclasses.dataclass(frozen=True)
class Recipe:
    """All that the series of a batch share."""

    model: Model
    settings: Settings
    hardware: Hardware
    gibbs_fn: GibbsFn | None
    gibbs_sites: Sequence[str]
    expect_gaps: bool
    memory_limit: int | None
    folder: Path | None
    recorded_prior: StickPrior | None = None

    def checkpoint_of(self, series: Series) -> Path | None:
        return None if self.folder is None else self.folder / f"{series.stream:024x}.npz"

    def budget(self) -> int:
        return self.memory_limit or self.hardware.free_bytes()


def fit_series(
    recipe: Recipe, series: Sequence[Series], bar: Progress
) -> dict[Hashable, Fit | FailedFit]:
    results: dict[Hashable, Fit | FailedFit] = {}

    def attempt(one: Series, action: Callable[[], object]) -> object:
        try:
            return action()
        except (CheckpointError, OSError):
            raise  # these are the batch's trouble, and not one series'
        except Exception as error:
            return FailedFit(one.name, error.with_traceback(None))

    for chunk in _chunks(recipe, series):
        jobs = {one.name: attempt(one, lambda one=one: _job(recipe, one)) for one in chunk}  # type: ignore[misc]
        run_jobs([job for job in jobs.values() if isinstance(job, Job)], recipe.hardware, bar)
        for one in chunk:
            job = jobs.pop(one.name)
            results[one.name] = attempt(one, job.result) if isinstance(job, Job) else job
            if not isinstance(job, Job):
                bar.update(recipe.settings.num_chains * recipe.settings.num_sweeps)
    return results


def _job(recipe: Recipe, series: Series) -> Job:
    at_once = recipe.hardware.chains_at_once(recipe.settings)
    memory.require_for_series(len(series.data), recipe.settings, at_once, recipe.budget())
    problem = read_problem(
        recipe.model,
        series.data,
        gibbs_fn=recipe.gibbs_fn,
        gibbs_sites=recipe.gibbs_sites,
        expect_gaps=recipe.expect_gaps,
    )
    if recipe.recorded_prior is not None:
        problem = problem.with_unset_from(recipe.recorded_prior)
    return Job(problem, recipe.settings, (series.stream,), recipe.checkpoint_of(series))


def _chunks(recipe: Recipe, series: Sequence[Series]) -> Iterator[list[Series]]:
    """Series of like length go together, since they share shapes."""
    at_once = recipe.hardware.chains_at_once(recipe.settings)
    most = _MAX_VECTORIZED_SERIES if recipe.hardware.is_vectorized else _SERIES_PER_THREAD * at_once
    # Half is held back, for spare lanes and for chains that grow.
    budget, chunk, used = recipe.budget() // 2, list[Series](), 0
    for one in sorted(series, key=lambda one: len(one.data)):
        needed = memory.series_bytes(len(one.data), recipe.settings, at_once)
        if chunk and (len(chunk) == most or used + needed > budget):
            yield chunk
            chunk, used = [], 0
        chunk.append(one)
        used += needed
    if chunk:
        yield chunk
