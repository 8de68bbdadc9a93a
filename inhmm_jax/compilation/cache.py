"""Compiling each function once for each shape, however many threads ask for it.

In memory a program is known by its function and static arguments, among which a model stands by its
fingerprint. On disk JAX knows it by its own text.
"""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import cachetools
import jax
import numpy as np
import psutil

from inhmm_jax.compilation import disk
from inhmm_jax.compilation.devices import default_platform
from inhmm_jax.compilation.lowering import lower

# Chains already fill the cores, and splitting small loops across threads only slows them.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_BRIEF_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# Those that change what is traced or compiled.
_JAX_SETTINGS = (
    "jax_default_device",
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_enable_x64",
    "jax_explicit_x64_dtypes",
    "jax_high_dynamic_range_gumbel",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_random_seed_offset",
    "jax_threefry_partitionable",
)
_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Entry:
    def __init__(self) -> None:
        self.tracing, self.compiling = threading.Lock(), threading.Lock()
        self.lowered: Any = None
        self.result_shapes: Any = None
        self.executable: Any = None


_entries = cachetools.LRUCache[Hashable, _Entry](256)
_entries_lock = threading.Lock()
_busy_threads: set[int] = set()


def compiler_options() -> dict[str, object]:
    return _CPU_OPTIONS if default_platform() == "cpu" else {}


def briefly(function: _Function) -> _Function:
    """Marks a function that runs for less time than it compiles, so that it is optimised less."""
    function.runs_briefly = True  # type: ignore[attr-defined]
    return function


def compiled(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    *arguments: Any,
    donates_first: bool = False,
) -> Callable[..., Any]:
    """`function`, with its leading arguments fixed at `static`, compiled for `arguments`."""
    entry = _traced(function, static, arguments, donates_first)
    with entry.compiling:
        if entry.executable is None:
            with _busy(), disk.in_use():
                entry.executable = _compile(entry.lowered, _options_for(function))
            entry.lowered = None
            psutil.heap_trim()  # or the process keeps hundreds of MB that have been freed
    return entry.executable


def call(function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any) -> Any:
    return compiled(function, static, *arguments)(*arguments)


def result_shapes(
    function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any
) -> Any:
    """Of `call`, without waiting for the compiler."""
    return _traced(function, static, arguments, False).result_shapes


def is_compiling() -> bool:
    """Whether any thread is tracing a program, or waiting for the compiler."""
    return bool(_busy_threads)


def is_tracing() -> bool:
    with _entries_lock:
        return any(entry.tracing.locked() for entry in list(_entries.values()))


def forget_unfinished() -> None:
    """After an interrupt. A thread that is left tracing could see the user's next edit."""
    with _entries_lock:
        for key in [key for key, entry in list(_entries.items()) if entry.result_shapes is None]:
            del _entries[key]


def _traced(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    arguments: tuple[Any, ...],
    donates_first: bool,
) -> _Entry:
    leaves, structure = jax.tree.flatten(arguments)
    layout = tuple((np.shape(leaf), leaf.dtype, _placement(leaf)) for leaf in leaves)
    settings = tuple(map(jax.config.values.get, _JAX_SETTINGS))
    key = (function, static, structure, layout, settings, donates_first)
    with _entries_lock:
        entry = _entries.setdefault(key, _Entry())

    def bound(*arguments: Any) -> Any:
        return function(*static, *arguments)

    bound.__name__ = getattr(function, "__name__", "program")  # for profiles and JAX's logs
    with entry.tracing:
        if entry.result_shapes is None:
            # A GPU's default for float32 products has about three digits.
            with _busy(), jax.default_matmul_precision("highest"):
                entry.lowered = lower(bound, *arguments, donates_first=donates_first)
            entry.result_shapes = entry.lowered.out_info
    return entry


def _placement(leaf: Any) -> Hashable:
    return leaf.sharding if getattr(leaf, "committed", False) else None


def _options_for(function: Callable[..., Any]) -> dict[str, object]:
    is_brief = getattr(function, "runs_briefly", False) and default_platform() == "cpu"
    return compiler_options() | (_BRIEF_CPU_OPTIONS if is_brief else {})


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> Any:
    """The options only help, so one that this XLA does not know is dropped."""
    options = dict(options)
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if not (unknown := [name for name in options if name in str(error)]):
                raise
            del options[unknown[0]]


@contextlib.contextmanager
def _busy() -> Iterator[None]:
    _busy_threads.add(threading.get_ident())
    try:
        yield
    finally:
        _busy_threads.discard(threading.get_ident())
