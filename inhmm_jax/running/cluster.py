"""Sending the chunks of a batch to the workers of a Dask cluster."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import jax

from inhmm_jax.results.failure import FailedFit
from inhmm_jax.results.store import Fit
from inhmm_jax.running.checkpoint import CheckpointError
from inhmm_jax.running.chunks import NamedSeries, Recipe, fit_series
from inhmm_jax.running.hardware import is_x64
from inhmm_jax.running.progress import Progress

if TYPE_CHECKING:
    from distributed import Client

_TASKS_PER_THREAD = 4  # so that the load evens out, and a lost worker costs little
_MAX_SERIES_PER_TASK = 256


def fit_on_cluster(
    client: "Client", recipe: Recipe, series: Sequence[NamedSeries], bar: Progress
) -> dict[Hashable, Fit | FailedFit]:
    """Dask runs the task of a lost worker again elsewhere, and that gives the same draws.

    It gives up on a task after a few deaths, and counts each against every task that the worker
    held, even those that were only waiting. So a series is blamed only once it has run alone.
    """
    from distributed import KilledWorker, as_completed

    threads = max(1, sum(client.nthreads().values()))
    size = min(_MAX_SERIES_PER_TASK, max(1, len(series) // (_TASKS_PER_THREAD * threads)))
    ordered = sorted(series, key=lambda one: len(one.data))
    # Dask's own threads fill a worker's cores.
    recipe = dataclasses.replace(
        recipe, hardware=dataclasses.replace(recipe.hardware, num_threads=1)
    )

    def submit(chunk: Sequence[NamedSeries]) -> Any:
        return client.submit(_FitChunk(recipe, chunk, is_x64()), pure=False)

    chunks = [ordered[first : first + size] for first in range(0, len(ordered), size)]
    pending = {submit(chunk): chunk for chunk in chunks}
    results: dict[Hashable, Fit | FailedFit] = {}
    suspects: list[NamedSeries] = []

    def collect(*, is_alone: bool) -> None:
        arrivals = as_completed(pending)
        for future in arrivals:
            chunk = pending.pop(future)
            try:
                results.update(future.result())
            except CheckpointError:
                raise
            except Exception as error:
                if len(chunk) > 1:  # one series may be ending its workers: give each a task
                    retries = {submit([one]): [one] for one in chunk}
                    pending.update(retries)
                    arrivals.update(retries)
                    continue
                if isinstance(error, KilledWorker) and not is_alone:
                    suspects.extend(chunk)
                    continue
                results[chunk[0].name] = FailedFit(chunk[0].name, error)
            finally:
                future.release()  # or Dask would compute it again when its worker is lost
            bar.update(len(chunk) * recipe.settings.num_chains * recipe.settings.first_sweeps)

    bar.enter("sampling")
    try:
        collect(is_alone=False)
        for one in suspects:
            pending[submit([one])] = [one]
            collect(is_alone=True)
    finally:
        client.cancel(list(pending))
    return results


@dataclasses.dataclass(frozen=True, eq=False)
class _FitChunk:
    """A callable, since Dask would take plain arguments apart in search of its own collections."""

    recipe: Recipe
    series: Sequence[NamedSeries]
    x64: bool

    def __call__(self) -> dict[Hashable, Fit | FailedFit]:
        if self.recipe.folder is not None:
            self.recipe.folder.mkdir(parents=True, exist_ok=True)
        with jax.enable_x64(self.x64):
            return fit_series(
                self.recipe, self.series, Progress(0, shown=False), checks_folder=False
            )
