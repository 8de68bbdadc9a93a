"""JAX's primitives that only copy elements, in NumPy, so that following them compiles nothing."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Int

Numbers = Int[np.ndarray, "..."]


def _broadcast(
    a: Numbers, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> Numbers:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(
    a: Numbers,
    *,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> Numbers:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def pad(a: Numbers, filler: Numbers, *, padding_config: Any) -> Numbers:
    for axis, (low, high, between) in enumerate(padding_config):
        size = a.shape[axis]
        length = low + high + size + between * max(size - 1, 0)
        source, is_between = np.divmod(np.arange(length) - low, between + 1)
        source[(is_between > 0) | (source < 0) | (source >= size)] = size
        blank = np.full((*a.shape[:axis], 1, *a.shape[axis + 1 :]), filler)
        a = np.concatenate([a, blank], axis).take(source, axis)
    return a


COPIES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "pad": pad,
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(
        dimensions or range(a.ndim)
    ).reshape(new_sizes),
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: a.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda a, reps: np.tile(a, reps),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
}


def gathered(
    operand_shape: tuple[int, ...],
    indices: Int[np.ndarray, "*batch components"],
    dimensions: lax.GatherDimensionNumbers,
    slice_sizes: tuple[int, ...],
    shape: tuple[int, ...],
) -> tuple[Numbers, np.ndarray]:
    """For each element of a gather, the number of its source, and whether that was in bounds."""
    grid = np.indices(shape, sparse=True)
    batch_axes = [axis for axis in range(len(shape)) if axis not in dimensions.offset_dims]
    dropped = (*dimensions.collapsed_slice_dims, *dimensions.operand_batching_dims)
    sliced = [axis for axis in range(len(operand_shape)) if axis not in dropped]
    place: list[Any] = [np.zeros(shape, int) for _ in operand_shape]
    for axis, source in zip(sliced, dimensions.offset_dims, strict=True):
        place[axis] += grid[source]
    for axis, source in zip(
        dimensions.operand_batching_dims, dimensions.start_indices_batching_dims, strict=True
    ):
        place[axis] += grid[batch_axes[source]]
    inside = np.ones(shape, bool)
    for component, axis in enumerate(dimensions.start_index_map):
        start = np.expand_dims(indices[..., component], dimensions.offset_dims)
        held = start.clip(0, operand_shape[axis] - slice_sizes[axis])
        place[axis] += held
        inside &= held == start
    return np.ravel_multi_index(place, operand_shape) if place else np.zeros(shape, int), inside
