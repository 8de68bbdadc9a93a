"""Where compiled code is kept between processes: JAX's persistent cache, in a private folder."""

import contextlib
import functools
import logging
import os
import stat
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

# By default JAX keeps only what took a second to compile, and a fit has many smaller programs.
_SETTINGS = {
    "jax_persistent_cache_min_compile_time_secs": 0,
    "jax_compilation_cache_max_size": 2**30,
}
_log = logging.getLogger(__name__)
_lock = threading.Lock()
_compiling: set[int] = set()  # the threads that are within `in_use`
_users_settings: dict[str, Any] = {}


@contextlib.contextmanager
def in_use() -> Iterator[None]:
    """JAX's settings are global, so they name this folder only while the package compiles."""
    with _lock:
        if not _compiling and (folder := location()):
            ours = _SETTINGS | {"jax_compilation_cache_dir": str(folder)}
            _users_settings.update({name: jax.config.values[name] for name in ours})
            _apply(ours)
        _compiling.add(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _compiling.discard(threading.get_ident())
            if not _compiling and _users_settings:
                _apply(_users_settings)
                _users_settings.clear()


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads them only at its first compile


def location() -> Path | None:
    """None leaves JAX's cache as the user has set it."""
    chosen, settings = os.environ.get("INHMM_CACHE_DIR"), jax.config.values
    own = settings["jax_compilation_cache_dir"]
    has_own = own and (chosen is None or os.path.realpath(chosen) == os.path.realpath(own))
    if chosen == "" or has_own or not settings["jax_enable_compilation_cache"]:
        return None
    try:
        folder = Path(chosen or platformdirs.user_cache_path("inhmm-jax", False) / "compiled")
        folder = folder.expanduser()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        is_private = _is_private(folder.stat()) and _is_ours(folder.lstat())
    except (OSError, RuntimeError) as error:  # the second, where there is no home folder
        _say_once(f"Compiled code is not kept: {error}. Set INHMM_CACHE_DIR to another folder.")
        return None
    if not is_private:
        _say_once(
            f"Compiled code is not kept in {folder}, since other users could change it there. "
            "Make it yours alone (chmod 700), or set INHMM_CACHE_DIR to another folder."
        )
    return folder if is_private else None


def _is_ours(status: os.stat_result) -> bool:
    return os.name != "posix" or status.st_uid in (os.geteuid(), 0)


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such modes. There the user's cache folder is private to begin with."""
    others_write = os.name == "posix" and status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return _is_ours(status) and not others_write


@functools.cache
def _say_once(message: str) -> None:
    _log.warning(message)
