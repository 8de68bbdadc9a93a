"""The one way in which the package writes files: whole, or not at all."""

import os
import shutil
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO

Writer = Callable[[IO[bytes]], object]


def write(contents: Mapping[Path, Writer]) -> None:
    """No file takes an old one's place until all are on the disk. A failure is an `OSError`."""
    drafts: dict[Path, Path] = {}
    try:
        for path, writer in contents.items():
            check_target(path)
            target = path.resolve()  # so that a link stays a link
            drafts[target] = target.with_name(f".inhmm-{uuid.uuid4().hex}")
            try:
                _write_draft(drafts[target], target, writer)
            except OSError as error:
                if error.errno is None:
                    raise
                raise OSError(
                    error.errno,
                    f"{path} could not be written: {error.strerror}. No earlier file was changed. "
                    "Free some space, or choose a folder that you can write to.",
                ) from error
        for target, draft in drafts.items():
            draft.replace(target)
    finally:
        for draft in filter(os.path.exists, drafts.values()):
            draft.unlink()


def check_target(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to save in. Make it first.")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise PermissionError(f"{path} is not a file that may be replaced. Choose another name.")


def _write_draft(draft: Path, target: Path, writer: Writer) -> None:
    with draft.open("xb") as file:
        if target.exists():
            shutil.copymode(target, draft)
        writer(file)
        file.flush()
        os.fsync(file.fileno())
