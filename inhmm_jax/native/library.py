"""Finding the compiled kernel that suits this processor, and making it a target for `jax.ffi`."""

import contextlib
import ctypes
import functools
import importlib.metadata
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax

_INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
_registering = threading.Lock()


class Kernel(NamedTuple):
    target: str
    library: ctypes.CDLL

    def workspace_bytes(self, sizes: Sequence[int]) -> int:
        """`sizes` are the fields of Sizes, in native/call.h."""
        return self.library.inhmm_workspace_bytes((ctypes.c_int * len(sizes))(*sizes))


@functools.cache
def instruction_sets() -> tuple[str, ...]:
    """Those that were built and that this processor has. The last is the fastest."""
    baseline = _path("float32", "baseline")
    if baseline is None:
        raise OSError("it was not built when the package was installed")
    supported = _INSTRUCTION_SETS[: 1 + ctypes.CDLL(str(baseline)).inhmm_num_wider_kernels()]
    return tuple(name for name in supported if _path("float32", name))


def kernel(precision: str) -> Kernel:
    with _registering:
        return _registered(precision, instruction_sets()[-1])


@functools.cache
def _registered(precision: str, instructions: str) -> Kernel:
    library = ctypes.CDLL(str(_path(precision, instructions)))
    library.inhmm_workspace_bytes.restype = ctypes.c_size_t
    target = f"inhmm_transitions_{precision}_{instructions}"
    jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(library.inhmm_transitions), "cpu")
    return Kernel(target, library)


def _path(precision: str, instructions: str) -> Path | None:
    """An editable install keeps what it built apart from the source."""
    folders = [Path(__file__).with_name("built")]
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        installed = importlib.metadata.distribution("inhmm-jax")
        folders.append(Path(str(installed.locate_file("inhmm_jax/native/built"))))
    name = f"{precision}_{instructions}"
    paths = (folder / f"{name}{suffix}" for folder in folders for suffix in (".so", ".dll"))
    return next(filter(Path.is_file, paths), None)
