"""Fitting a list of series in one process, a memory budget's worth at a time."""

import dataclasses
import hashlib
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from inhmm_jax.data.observations import Observations
from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.reading import Problem, read_problem
from inhmm_jax.program.structure import GibbsFn
from inhmm_jax.results.failure import FailedFit
from inhmm_jax.results.store import Fit
from inhmm_jax.running.checkpoint import CheckpointError
from inhmm_jax.running.hardware import Hardware
from inhmm_jax.running.jobs import Job, run_jobs
from inhmm_jax.running.progress import Progress
from inhmm_jax.running.settings import Settings

_SERIES_PER_THREAD = 4  # enough to keep a core busy; more would only hold memory
_MAX_VECTORIZED_SERIES = 1024


class NamedSeries(NamedTuple):
    name: Hashable
    data: Observations
    earlier: Fit = None  # a fit to its first rows, if the chains are to go on from there


def stream_of(name: Hashable) -> int:
    """From the name alone, so that a series' draws do not depend on what else is in the batch."""
    return int.from_bytes(hashlib.sha256(str(name).encode(errors="backslashreplace")).digest()[:12])


@dataclasses.dataclass(frozen=True)
class Recipe:
    """All that the series of a batch share."""

    model: Model
    settings: Settings
    hardware: Hardware
    gibbs_fn: GibbsFn | None
    gibbs_sites: Sequence[str]
    expect_gaps: bool
    folder: Path | None
    recorded_prior: StickPrior | None = None

    def checkpoint_of(self, name: Hashable) -> Path | None:
        return None if self.folder is None else self.folder / f"{stream_of(name):024x}.npz"

    def problem_of(self, series: NamedSeries) -> Problem:
        problem = read_problem(
            self.model,
            series.data,
            gibbs_fn=self.gibbs_fn,
            gibbs_sites=self.gibbs_sites,
            expect_gaps=self.expect_gaps,
        )
        prior = self.recorded_prior
        return problem if prior is None else problem.with_unset_from(prior)

    def job_of(self, series: NamedSeries) -> Job:
        stream, path = (stream_of(series.name),), self.checkpoint_of(series.name)
        return Job(self.problem_of(series), self.settings, stream, path)


def fit_series(
    recipe: Recipe, series: Sequence[NamedSeries], bar: Progress, *, checks_folder: bool = True
) -> dict[Hashable, Fit | FailedFit]:
    """With `checks_folder`, an unwritable checkpoint is an error until sampling has begun."""
    results: dict[Hashable, Fit | FailedFit] = {}
    with recipe.hardware.around_sampling():
        for jobs in _chunks(recipe, series, results):
            if checks_folder and (unfinished := [job for job in jobs.values() if not job.is_done]):
                unfinished[0].check_checkpoint()
                checks_folder = False
            run_jobs(list(jobs.values()), recipe.hardware, bar)
            for name in list(jobs):
                try:
                    results[name] = jobs.pop(name).result()
                except Exception as error:
                    results[name] = FailedFit(name, error.with_traceback(None))
    bar.update(bar.total - bar.done)
    return results


def _chunks(
    recipe: Recipe, series: Sequence[NamedSeries], failures: dict[Hashable, FailedFit]
) -> Iterator[dict[Hashable, Job]]:
    """Series of like length go together, since they share shapes."""
    hardware = recipe.hardware.for_chains(len(series) * recipe.settings.num_chains)
    at_once = hardware.chains_at_once()
    most = _MAX_VECTORIZED_SERIES if hardware.is_vectorized else _SERIES_PER_THREAD * at_once
    chunk, used = dict[Hashable, Job](), 0
    for one in sorted(series, key=lambda one: len(one.data)):
        budget = hardware.free_bytes()
        try:
            job = recipe.job_of(one)
            job.keep_within(budget, at_once)
        except CheckpointError:
            raise  # the batch's trouble, and not one series'
        except Exception as error:
            failures[one.name] = FailedFit(one.name, error.with_traceback(None))
            continue
        needed = job.footprint.peak_bytes(at_once)
        # Half is held back, for chains that find more states than is usual.
        if chunk and (len(chunk) == most or 2 * (used + needed) > budget):
            yield chunk
            chunk, used = {}, 0
        chunk[one.name], used = job, used + needed
    if chunk:
        yield chunk
