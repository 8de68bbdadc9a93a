"""The checkpoint of a batch: a folder with an archive for each series, and one of the settings."""

import contextlib
import dataclasses
import os
from collections.abc import Collection, Hashable, Iterator, Sequence
from pathlib import Path

import filelock

from inhmm_jax.hmm.prior import from_record
from inhmm_jax.running import checkpoint
from inhmm_jax.running.checkpoint import CheckpointError
from inhmm_jax.running.chunks import NamedSeries, Recipe

_INDEX, _LOCK = "batch.npz", ".lock"
_CURE = "It was left as it is. Give checkpoint= a new or empty folder."


@contextlib.contextmanager
def opened(
    recipe: Recipe, series: Sequence[NamedSeries], names: Collection[Hashable]
) -> Iterator[Recipe]:
    """The recipe as the folder records it. A folder of another batch is refused, and not changed.

    `names` has the series whose data were refused, too.
    """
    if (folder := recipe.folder) is None:
        yield recipe
        return
    if not (folder / _INDEX).exists() and (folder.is_file() or any(folder.glob("[!.]*"))):
        raise CheckpointError(f"{folder} is not the checkpoint of a batch. {_CURE}")
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        if os.access(folder, os.W_OK):
            try:
                stack.enter_context(filelock.FileLock(folder / _LOCK, blocking=False))
            except filelock.Timeout:
                raise CheckpointError(f"Another batch is running in {folder}. {_CURE}") from None
            stack.callback(_remove, folder / _LOCK)
        yield _checked(recipe, folder, series, names)


def _remove(lock: Path) -> None:
    with contextlib.suppress(OSError):  # Windows removes it on release, and not before
        lock.unlink()


def _checked(
    recipe: Recipe, folder: Path, series: Sequence[NamedSeries], names: Collection[Hashable]
) -> Recipe:
    if not (index := folder / _INDEX).exists():
        checkpoint.write_archive(index, recipe.settings.fixed_by_checkpoint(), {})
        return recipe
    header = checkpoint.read_header(index)
    settings = recipe.settings.as_recorded_in(header["job"])
    checkpoint.read_archive(index, settings.fixed_by_checkpoint())
    recipe = dataclasses.replace(recipe, settings=settings)
    if header["format"] == 1:  # series yet to start go as the others did
        settings = dataclasses.replace(settings, may_stop_early=False)
        recipe = dataclasses.replace(recipe, settings=settings, recorded_prior=from_record({}))
    for path in _archives_without_results(recipe, folder, series, names):
        path.unlink()
    return recipe


def _archives_without_results(
    recipe: Recipe, folder: Path, series: Sequence[NamedSeries], names: Collection[Hashable]
) -> list[Path]:
    """Of series that failed or never began, and so may have been mended. The rest must match."""
    by_path = {recipe.checkpoint_of(one.name): one for one in series}
    named, spent, begun = set(map(recipe.checkpoint_of, names)), [], []
    for path in sorted(set(folder.glob("[!.]*.npz")) - {folder / _INDEX}):
        one, has_results = by_path.get(path), checkpoint.has_results(path)
        stored = checkpoint.read_header(path)["job"].get("data")
        if not has_results:
            spent.append(path)
        elif one is not None and stored == one.data.digest:
            begun.append(one)
        elif one is not None:
            raise CheckpointError(
                f"The checkpoint {folder} was made with different data for series {one.name!r}. "
                f"{_CURE} Or, to fit that series anew, delete {path.name}."
            )
        elif path not in named:
            raise CheckpointError(
                f"The checkpoint {folder} was made with different data: {path.name} is of a "
                f"series that this batch lacks. {_CURE}"
            )
    if begun:  # another model is refused here, before it can add a series of its own
        recipe.job_of(begun[0])
    return spent
