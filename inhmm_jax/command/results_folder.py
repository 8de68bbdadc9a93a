"""The folder of a command's results: what a run writes there, and what it may replace."""

import contextlib
import os
import re
import unicodedata
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import pandas as pd

from inhmm_jax import files
from inhmm_jax.command.tables.messages import note, quote
from inhmm_jax.command.text_output import as_csv

if TYPE_CHECKING:  # a dry run or a refusal should not wait for these
    from matplotlib.figure import Figure

    from inhmm_jax.results.store import Fit

_RESULTS = {
    "forecast": r"forecast\.csv|forecast(-\d+-.*)?\.png|fit(-\d+-.*)?\.nc",
    "states": r"(states|probabilities)\.csv|states(-\d+-.*)?\.png|fit(-\d+-.*)?\.nc",
}


def check(folder: Path, command: str, *, overwrite: bool, source: Path | None = None) -> None:
    """`source` is the file that the command reads."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise NotADirectoryError(
            f"{quote(nearest)} is not a folder that can be written to. Choose another for --out."
        )
    earlier = _named_as_results(folder, command)
    for path in earlier:
        if source is not None and source.exists() and path.exists() and path.samefile(source):
            raise FileExistsError(
                f"The results would replace {quote(path)}, which is the file that is read. Choose "
                "another folder for --out."
            )
        files.check_target(path)
    if earlier and not overwrite:
        raise FileExistsError(
            f"{quote(folder)} already holds {quote(earlier[0].name)}. Choose another folder, or "
            "pass --overwrite (in Python, overwrite=True) to replace earlier results."
        )


def save(
    folder: Path,
    command: str,
    tables: Mapping[str, pd.DataFrame],
    fits: Mapping[Hashable, "Fit"],
    pictures: Mapping[Hashable, Callable[[], "Figure"]],
    *,
    overwrite: bool,
) -> None:
    """All of the files, or none. Fits and pictures are by group, or under None."""
    check(folder, command, overwrite=overwrite)
    contents = {folder / f"{name}.csv": _table_writer(table) for name, table in tables.items()}
    for kind, by_group, writer in (
        ("fit{}.nc", fits, _fit_writer),
        (command + "{}.png", pictures, _picture_writer),
    ):
        for number, (group, content) in enumerate(by_group.items(), 1):
            name = kind.format(_suffix(number, len(by_group), group))
            contents[folder / name] = writer(content, _signature(command, name))
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        files.write(contents)
    except BaseException:
        with contextlib.suppress(OSError):
            for path in made:
                path.rmdir()
        raise
    _remove_stale(folder, command, list(contents))


def _remove_stale(folder: Path, command: str, fresh: list[Path]) -> None:
    written = {path.stat().st_ino for path in fresh}  # a name's case may differ on the disk
    others = []
    for path in filter(Path.is_file, _named_as_results(folder, command)):
        if path in fresh or path.stat().st_ino in written:
            continue
        if _signature(command, path.name).encode() in path.read_bytes():
            path.unlink()
        else:
            others.append(path.name)
    if others:
        note(f"These files are not of this run, and were left: {', '.join(map(quote, others))}.")


def _signature(command: str, name: str) -> str:
    """In a fit's attributes and a picture's metadata. A copy under another name is the user's."""
    return f"Written by inhmm {command} as {name}."


def _table_writer(table: pd.DataFrame) -> files.Writer:
    return lambda file: file.write(as_csv(table).encode())


def _fit_writer(idata: Any, signature: str) -> files.Writer:
    from inhmm_jax.results import netcdf

    return netcdf.writer_of(idata, more_attrs={"history": signature})


def _picture_writer(draw: Any, signature: str) -> files.Writer:
    def write(file: IO[bytes]) -> None:
        draw().savefig(file, format="png", dpi=130, metadata={"Comment": signature})

    return write


def _suffix(number: int, count: int, group: Hashable) -> str:
    """Numbered, so that groups whose names differ only in punctuation or case stay apart."""
    letters = unicodedata.normalize("NFKD", str(group)).encode("ascii", "ignore").decode()
    words = "_".join(re.findall(r"[A-Za-z0-9]+", letters))
    return "" if group is None else f"-{number:0{len(str(count))}}-{words[:40]}"


def _named_as_results(folder: Path, command: str) -> list[Path]:
    """In any case, since some disks do not tell States.csv from states.csv."""
    return sorted(
        path
        for path in folder.glob("*")
        if re.fullmatch(_RESULTS[command], path.name)
        or (
            re.fullmatch(_RESULTS[command], lower := path.name.lower())
            and (folder / lower).exists()
        )
    )
