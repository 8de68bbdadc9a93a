"""Draws on the host: trimmed to the slots and sticks in use, and joined."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

from inhmm_jax.data.observations import Observations
from inhmm_jax.hmm.prior import BY_ORIGIN
from inhmm_jax.hmm.sticks import NO_LABEL, Pooling, Sticks
from inhmm_jax.program.reading import Problem

_SKETCH_STEPS = 1024


class Draws(NamedTuple):
    """One draw, or many along leading axes. Occupied slots come first, in order of label."""

    shared: dict[str, Any]
    by_slot: dict[str, Any]
    label: Any
    sticks: Sticks
    pooling: Pooling
    path: Any
    imputed: Any
    stats: dict[str, Any]

    def with_rows_from_prior(self, rng: np.random.Generator) -> "Draws":
        """Many draws, with every α and slope that the path left at its prior drawn from there."""
        sticks: Any = self.sticks
        stickiness, variance = (np.asarray(value)[:, None, None] for value in self.pooling[:2])
        rows = np.pad(self.label, ((0, 0), (1, 0)), constant_values=NO_LABEL)
        own = np.arange(sticks.alpha.shape[1])[:, None] == rows[:, None]

        def filled(field: np.ndarray, loc: np.ndarray, scale: Any) -> np.ndarray:
            return np.where(np.isnan(field), rng.normal(loc, scale, field.shape), field)

        alpha = filled(sticks.alpha, sticks.mean[..., None] + stickiness * own, np.sqrt(variance))
        if (effects := self.pooling.effects) is not None:
            scale = effects[:, None, None, BY_ORIGIN]
            sticks = sticks._replace(
                slope=filled(sticks.slope, sticks.slope_mean[:, :, None], scale)
            )
        return self._replace(sticks=sticks._replace(alpha=alpha))


class Kept(NamedTuple):
    """Consecutive draws of one chain."""

    draws: Draws  # `path` has only the stored draws, and `imputed` only the missing cells
    sketch: np.ndarray  # the path of every draw at `sketch_times`, for aligning states
    last_slots: np.ndarray  # the slot of every draw at the end of each sequence
    last_path: Any  # the whole path of the last draw, to go on from


def sketch_times(data: Observations) -> np.ndarray:
    """Evenly spread steps, the last among them; and one in each known state."""
    spread = np.linspace(len(data) - 1, 0, min(len(data), _SKETCH_STEPS)).round().astype(int)
    return np.union1d(spread, data.first_known_rows)


def blank(dtype: DTypeLike) -> Any:
    """What stands where there is no slot or stick."""
    return np.nan if np.issubdtype(dtype, np.floating) else NO_LABEL


def keep(written: Draws, numbers: np.ndarray, problem: Problem, path_thinning: int | None) -> Kept:
    """The first draws of the sampler's buffer; `numbers` counts them within their chain.

    Slots are put in order of label, and what the path leaves at its prior becomes NaN.
    """
    length, each = len(problem.data), np.arange(len(numbers))[:, None]
    draws = jax.tree.map(lambda leaf: leaf[: len(numbers)], written._replace(sticks=None))  # type: ignore[arg-type]
    depth, counts = draws.label.max(1) + 1, (draws.label != NO_LABEL).sum(1)
    order = np.argsort(np.where(draws.label == NO_LABEL, depth.max(), draws.label), stable=True)
    place, order = order.argsort().astype(draws.path.dtype), order[:, : counts.max()]
    label, path = draws.label[each, order], np.take_along_axis(place, draws.path[:, :length], 1)

    labels = np.arange(depth.max())
    stick = np.minimum(labels, depth[:, None] - 1) + (depth.cumsum() - depth)[:, None]
    rows = np.pad(order + 1, ((0, 0), (1, 0)))
    is_reached = labels[:, None] <= _deepest_reached(path, label, problem)[:, None]
    by_row = (written.sticks.alpha, written.sticks.slope)
    alpha, slope = jax.tree.map(
        lambda field: _where(is_reached, field[stick[..., None], rows[:, None]]), by_row
    )
    sticks = jax.tree.map(
        lambda field: _where(labels < depth[:, None], field[stick]),
        written.sticks._replace(alpha=None, slope=None),  # type: ignore[arg-type]
    )
    stored = np.zeros(len(numbers), bool) if path_thinning is None else numbers % path_thinning == 0
    missing = np.isnan(problem.data.y_columns)
    shared, pooling, stats = jax.tree.map(np.array, (draws.shared, draws.pooling, draws.stats))
    trimmed = Draws(
        shared,
        {name: _where(label != NO_LABEL, one[each, order]) for name, one in draws.by_slot.items()},
        label,
        sticks._replace(alpha=alpha, slope=slope),
        pooling,
        path[stored],
        None if draws.imputed is None else draws.imputed[:, :length][:, missing],
        stats,
    )
    ends = problem.data.sequence_ends
    return Kept(trimmed, path[:, sketch_times(problem.data)], path[:, ends], path[-1].copy())


def _deepest_reached(path: np.ndarray, label: np.ndarray, problem: Problem) -> np.ndarray:
    """For each draw and each row of α, the deepest label that a step from it goes to."""
    count, slots = label.shape
    row = np.where(problem.steps.starts[: path.shape[1]], 0, np.roll(path, 1, axis=1) + 1)
    is_taken = np.zeros((count, (slots + 1) * slots), bool)
    np.put_along_axis(is_taken, row.astype(np.int32) * slots + path, True, 1)
    return np.where(is_taken.reshape(count, -1, slots), label[:, None], NO_LABEL).max(2)


def _where(mask: np.ndarray, array: np.ndarray) -> np.ndarray:
    array = array.astype(np.int8) if array.dtype == bool else array
    return np.where(
        mask.reshape(mask.shape + (1,) * (array.ndim - mask.ndim)), array, blank(array.dtype)
    )


def pad_to(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    if array.shape == tuple(shape):
        return array
    padded = np.full(shape, blank(array.dtype), array.dtype)
    padded[tuple(slice(size) for size in array.shape)] = array
    return padded


def join(parts: Sequence[Kept]) -> Kept:
    """One chain's parts, end to end."""

    def concatenate(*arrays: np.ndarray) -> np.ndarray:
        shape = np.max([array.shape for array in arrays], axis=0)[1:]
        return np.concatenate([pad_to(array, (len(array), *shape)) for array in arrays])

    joined = jax.tree.map(concatenate, *(part._replace(last_path=None) for part in parts))
    return joined._replace(last_path=parts[-1].last_path)


def stack(chains: Sequence[Kept]) -> Kept:
    """Chains side by side, on a new first axis."""

    def side_by_side(*arrays: np.ndarray) -> np.ndarray:
        shape = np.max([array.shape for array in arrays], axis=0)
        return np.stack([pad_to(array, shape) for array in arrays])

    return jax.tree.map(side_by_side, *chains)


def without_first(so_far: Kept, count: int) -> Kept:
    """All draws have their paths, or none has."""
    rest = jax.tree.map(lambda leaf: leaf[count:], so_far._replace(last_path=None))
    return rest._replace(last_path=so_far.last_path)


def every_second(so_far: Kept) -> Kept:
    """The draws that twice the thinning would have kept. All have their paths, or none has."""
    halved = jax.tree.map(lambda leaf: leaf[1::2], so_far._replace(last_path=None))
    rates = {
        name: (value[:-1:2] + value[1::2]) / 2
        for name, value in so_far.draws.stats.items()
        if not name.startswith("log_")
    }
    draws = halved.draws._replace(stats=halved.draws.stats | rates)
    return halved._replace(draws=draws, last_path=so_far.last_path)
