"""The name of a compiled program on disk: a hash of everything that its code depends on."""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
import types
import uuid
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# Marks a text that means nothing to another process. No key is made from a value that holds one.
LOCAL = f"local {uuid.uuid4()}"

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "numpyro", "blackjax", "numpy", "scipy")
_COVERED = {"builtins", "inhmm_jax", *_LIBRARIES}
_SETTINGS = (
    "jax_allow_f16_reductions",
    "jax_default_device",
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_enable_x64",
    "jax_exec_time_optimization_effort",
    "jax_explicit_x64_dtypes",
    "jax_high_dynamic_range_gumbel",
    "jax_memory_fitting_effort",
    "jax_memory_fitting_level",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_optimization_level",
    "jax_random_seed_offset",
    "jax_softmax_custom_jvp",
    "jax_threefry_gpu_kernel_lowering",
    "jax_threefry_partitionable",
    "jax_use_shardy_partitioner",
)
_CPU_FIELDS = ("model name", "flags", "Features", "CPU part")


class _Unstable(Exception):
    """The value cannot be recognised in another process."""


def jax_settings() -> tuple[Any, ...]:
    """The settings that change what is traced or compiled, as this thread sees them."""
    values = jax.config.values
    return tuple(values.get(name) for name in _SETTINGS)


def key_of(*parts: Any) -> str | None:
    """None if some part could not be told from another in a later process."""
    try:
        described = (_surroundings(), _describe((jax_settings(), parts)))
    except _Unstable:
        return None
    return hashlib.sha256(repr(described).encode()).hexdigest()


def is_covered(definition: Any) -> bool:
    """Whether this class or function is known by its name, given the versions in every key."""
    if definition is types.NoneType:  # which `builtins` does not list
        return True
    module = getattr(definition, "__module__", None) or ""
    found: Any = sys.modules.get(module)
    for name in definition.__qualname__.split("."):
        found = getattr(found, name, None)
    return module.partition(".")[0] in _COVERED and found is definition


def _describe(value: Any) -> Any:
    """Nested tuples of plain values, whose `repr` differs whenever the values do."""
    kind = type(value)
    if kind is str and LOCAL in value:
        raise _Unstable
    if value is None or kind in (bool, int, float, str, bytes):
        return value
    if isinstance(value, type | types.FunctionType):
        if not is_covered(value):
            raise _Unstable
        return ("named", value.__module__, value.__qualname__)
    if isinstance(value, np.dtype | np.generic | PartitionSpec):
        return (kind.__name__, repr(value))
    if isinstance(value, jax.Device):
        return ("device", value.platform, value.device_kind, value.id)
    if isinstance(value, jax.tree_util.PyTreeDef):
        node = value.node_data()
        if node and hasattr(node[0], "gather_pytree_data_fields"):
            raise _Unstable  # a NumPyro distribution, whose leaves come in the order of a set
        return ("tree", _describe(node), *map(_describe, value.children()))
    if isinstance(value, functools.partial):
        return ("partial", _describe((value.func, value.args, value.keywords)))
    return (_describe(kind), *map(_describe, _parts_of(value)))


def _parts_of(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, frozenset):
        return sorted(value, key=repr)
    if isinstance(value, enum.Enum):
        return [value.name]
    if isinstance(value, Mesh):
        return [value.axis_names, value.axis_types, value.devices.tolist()]
    if isinstance(value, NamedSharding):
        return [value.mesh, value.spec, value.memory_kind]
    if isinstance(value, jax.sharding.Sharding) and value.num_devices == 1:
        return [*value.device_set, value.memory_kind]
    if dataclasses.is_dataclass(value) and type(value).__eq__ is not object.__eq__:
        return [getattr(value, f.name) for f in dataclasses.fields(value) if f.compare]
    raise _Unstable


def _surroundings() -> tuple[Any, ...]:
    # After an edit, this process may be running either the old source or the new.
    if not _SOURCES or _list_sources() != _SOURCES:
        raise _Unstable
    devices = jax.devices()
    return (
        _hash_sources(),
        _versions(),
        _processor(),
        (_describe(devices), devices[0].client.platform_version),
        os.environ.get("XLA_FLAGS", ""),
    )


def _list_sources() -> list[tuple[Path, int, int]]:
    try:
        found = [(path, path.stat()) for path in sorted(_PACKAGE.rglob("[!.]*.py"))]
    except OSError:
        return []
    return [(path, status.st_mtime_ns, status.st_size) for path, status in found]


_SOURCES = _list_sources()


@functools.cache
def _hash_sources() -> str:
    hasher = hashlib.sha256()
    for path, _, size in _SOURCES:
        hasher.update(f"{path.relative_to(_PACKAGE)} {size} ".encode() + path.read_bytes())
    return hasher.hexdigest()


@functools.cache
def _versions() -> tuple[str, ...]:
    try:
        return (platform.python_version(), *map(importlib.metadata.version, _LIBRARIES))
    except importlib.metadata.PackageNotFoundError:
        raise _Unstable from None


@functools.cache
def _processor() -> tuple[Any, ...]:
    """Machines that share a home folder may differ in the instructions that they have."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    listed = sorted({line for line in lines if line.startswith(_CPU_FIELDS)})
    detected = getattr(np._core._multiarray_umath, "__cpu_features__", None)  # type: ignore[attr-defined]
    return platform.system(), platform.machine(), listed, detected
