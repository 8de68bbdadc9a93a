"""Compiling each function once for each shape, however many threads or processes ask for it."""

import collections
import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from inhmm_jax.compilation import background, folder, keys, serialising
from inhmm_jax.compilation.lowering import lower

LOADED_EVENT = "/inhmm_jax/loaded_from_disk"  # for listeners to jax.monitoring
_MAX_KEPT = 256
# Chains already fill the cores, and splitting small loops across threads only slows them.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_BRIEF_CPU_OPTIONS = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Entry:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Any = None
        self.compiling: Any = None  # a future


class _JaxCache(threading.local):
    """What comes out of JAX's own cache on disk loses its kernels if it is serialised again."""

    was_hit = False

    def listen(self, event: str, **_: Any) -> None:
        self.was_hit |= event == "/jax/compilation_cache/cache_hits"


_entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_entries_lock = threading.Lock()
_unfinished: set[_Entry] = set()
_jax_cache = _JaxCache()
jax.monitoring.register_event_listener(_jax_cache.listen)


def compiler_options() -> dict[str, Any]:
    return _CPU_OPTIONS if jax.default_backend() == "cpu" else {}


def briefly(function: _Function) -> _Function:
    """Marks a function that runs for less time than it compiles, so that it is optimised less."""
    function.runs_briefly = True  # type: ignore[attr-defined]
    return function


def _options_for(function: Callable[..., Any]) -> dict[str, Any]:
    is_brief = getattr(function, "runs_briefly", False) and jax.default_backend() == "cpu"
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


def compiled(
    function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any
) -> Callable[..., Any]:
    """`function`, with its leading arguments fixed at `static`, compiled for `arguments`."""
    key = _key_in_memory(function, static, arguments)
    with _entries_lock:
        entry = _entries.setdefault(key, _Entry())
        _entries.move_to_end(key)
        if len(_entries) > _MAX_KEPT:
            _entries.popitem(last=False)
    if entry.executable is None:
        with background.waiting(), entry.lock:
            if entry.executable is None and entry.compiling is None:
                _load_or_start(entry, function, static, arguments)
            if entry.executable is None:
                _wait_for(entry)
    return entry.executable


def call(function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any) -> Any:
    return compiled(function, static, *arguments)(*arguments)


def holds(function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any) -> bool:
    """Whether `compiled` has been asked for this before, here or in a process that kept it."""
    if _key_in_memory(function, static, arguments) in _entries:
        return True
    place = folder.location()
    key = place and _key_on_disk(function, static, arguments)
    return bool(place and key and folder.read(place, key))


def _key_in_memory(
    function: Callable[..., Any], static: tuple[Hashable, ...], arguments: tuple[Any, ...]
) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    layout = tuple((np.shape(leaf), leaf.dtype, _spread(leaf)) for leaf in leaves)
    return function, static, structure, layout, keys.jax_settings()


def _key_on_disk(
    function: Callable[..., Any], static: tuple[Hashable, ...], arguments: tuple[Any, ...]
) -> str | None:
    leaves, structure = jax.tree.flatten(arguments)
    types = list(map(_type_of, leaves))
    return keys.key_of(function, static, structure, types, _options_for(function))


def _spread(leaf: Any) -> Hashable:
    sharding = getattr(leaf, "sharding", None)
    return sharding if sharding is not None and sharding.num_devices > 1 else None


def is_compiling() -> bool:
    """Whether any thread is tracing a program, or waiting for the compiler."""
    return bool(_unfinished)


@contextlib.contextmanager
def _counted(entry: _Entry) -> Iterator[None]:
    _unfinished.add(entry)
    try:
        yield
    finally:
        _unfinished.discard(entry)


def _load_or_start(
    entry: _Entry,
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    arguments: tuple[Any, ...],
) -> None:
    options, place = _options_for(function), folder.location()
    key = None if place is None else _key_on_disk(function, static, arguments)
    if place and key and (content := folder.read(place, key)):
        entry.executable = serialising.from_bytes(content, arguments)
        if entry.executable is not None:
            jax.monitoring.record_event(LOADED_EVENT, fun_name=getattr(function, "__name__", ""))
            return
    # Traced in the caller's thread, under its settings. A GPU's default for float32 products has
    # about three digits.
    with _counted(entry), jax.default_matmul_precision("highest"):
        lowered = lower(_with_static(function, static), *arguments)
    x64 = jax.config.values["jax_enable_x64"]

    def compile_and_keep() -> Any:
        with jax.enable_x64(x64):
            executable = _compile(lowered, options)
            is_fresh = not _jax_cache.was_hit
            if place and key and is_fresh and (content := serialising.to_bytes(executable)):
                folder.write(place, key, content)
        return executable

    entry.compiling = background.start(compile_and_keep)


def _wait_for(entry: _Entry) -> None:
    """If the wait is interrupted, the next caller takes it up."""
    try:
        with _counted(entry):
            entry.executable = background.result_of(entry.compiling)
    finally:
        if entry.compiling.done():
            entry.compiling = None


def _with_static(function: Callable[..., Any], static: tuple[Hashable, ...]) -> Callable[..., Any]:
    def bound(*arguments: Any) -> Any:
        return function(*static, *arguments)

    bound.__name__ = getattr(function, "__name__", "program")  # for profiles and JAX's logs
    return bound


def _type_of(leaf: Any) -> tuple[Any, ...]:
    placed = leaf.sharding if getattr(leaf, "committed", False) else None
    return np.shape(leaf), str(leaf.dtype), getattr(leaf, "weak_type", False), placed
