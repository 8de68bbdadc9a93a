"""Giving states names that hold across draws and chains, by the steps that they cover."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_ROUNDS = 3
_MAX_FITTED_DRAWS = 400
SIZEABLE = 0.04  # a state is sizeable with more than this share of the steps
_SURE = 0.9  # of the draws


class Alignment(NamedTuple):
    state: Int[np.ndarray, "draws slots"]  # each slot's state, one to one; -1 if it has none
    stand_in: Int[np.ndarray, "draws states"]  # the slot that covers most of each state's steps
    nearest: Int[np.ndarray, "draws slots"]  # the state that each slot counts towards


def align(
    sketch: Int[np.ndarray, "draws steps"], num_slots: int, response: Float[np.ndarray, " steps"]
) -> Alignment:
    """States are the regimes that the draws agree on, in order of their mean response."""
    sample = sketch[:: -(-len(sketch) // _MAX_FITTED_DRAWS)]
    pivot = _most_typical(sample, num_slots)
    membership = (pivot[:, None] == np.unique(pivot)).astype(float)
    for _ in range(_ROUNDS):
        named = np.take_along_axis(_match(sample, num_slots, membership).state, sample, axis=1)
        membership = _shares(named, membership.shape[1])
        membership = membership[:, np.unique(membership.argmax(1))]
    while (weakest := _weakest(sample, num_slots, membership)) is not None:
        # Its steps go to the states that they are in when it is absent.
        membership = np.delete(membership, weakest, axis=1)
        nearest = _match(sample, num_slots, membership).nearest
        membership = _shares(np.take_along_axis(nearest, sample, axis=1), membership.shape[1])
    seen = membership * ~np.isnan(response)[:, None]
    level = np.nan_to_num(response) @ seen / seen.sum(0).clip(np.finfo(float).tiny)
    return _match(sketch, num_slots, membership[:, level.argsort()])


def with_unseen_slots(
    alignment: Alignment,
    sketch: Int[np.ndarray, "draws steps"],
    paths: Int[np.ndarray, "draws time"],
) -> Alignment:
    """A small state that falls between the sampled steps finds its nearest in whole paths."""
    nearest, count = alignment.nearest.copy(), alignment.stand_in.shape[1]
    is_seen = np.zeros(nearest.shape, bool)
    np.put_along_axis(is_seen, sketch, True, axis=1)
    some = slice(None, None, -(-len(paths) // _MAX_FITTED_DRAWS))
    named = np.take_along_axis(np.where(is_seen, nearest, -1)[some], paths[some], axis=1)
    shares = _shares(named, count)
    for own, path, seen in zip(nearest, paths, is_seen, strict=True):
        for slot in np.unique(path[~seen[path]]):
            own[slot] = shares[path == slot].sum(0).argmax()
    return alignment._replace(nearest=nearest)


def with_known_states(alignment: Alignment, slots: Int[np.ndarray, "draws known"]) -> Alignment:
    """The known states come first, however small. Each replaces the one that it mostly is."""
    each, known, count = np.arange(len(slots))[:, None], slots.shape[1], alignment.stand_in.shape[1]
    is_mostly = _shares(alignment.state[each, slots], count) > 0.5
    is_other = ~is_mostly.any(0)
    number = np.where(is_other, known + is_other.cumsum() - 1, is_mostly.argmax(0)).astype(np.int16)
    nearest, state = number[alignment.nearest], number[alignment.state]
    state[(alignment.state < 0) | (state < known)] = -1
    state[each, slots] = nearest[each, slots] = np.arange(known)
    stand_in = np.column_stack([slots, alignment.stand_in[:, is_other]]).astype(np.int16)
    return Alignment(state, stand_in, nearest)


def by_number(
    matched: Alignment,
    sketch: Int[np.ndarray, "draws steps"],
    numbers: Int[np.ndarray, "draws slots"],
    first_alike: Sequence[int],
) -> tuple[Alignment, Int[np.ndarray, "draws states"]]:
    """For states that the model numbers; and the number that each has in each draw.

    Those that the model cannot tell apart are put in the order of `matched`, and the largest first.
    """
    count, each = len(first_alike), np.arange(len(numbers))[:, None]
    holds = numbers[:, None] == np.arange(count)[:, None]
    slot, size = holds.argmax(2), _shares(sketch.T, numbers.shape[1])
    rank = np.where(matched.state < 0, 2 * count, matched.state) - size / 2
    rank = np.where(holds.any(2), rank[each, slot], np.inf)
    source = np.empty(slot.shape, int)
    source[:, np.argsort(first_alike, stable=True)] = np.lexsort(
        (rank, np.broadcast_to(first_alike, rank.shape))
    )
    state = np.where(numbers < 0, -1, source.argsort()[each, numbers]).astype(np.int16)
    usual = _shares(np.take_along_axis(state, sketch, 1), count)
    covering = _overlap(sketch, numbers.shape[1], usual).argmax(1)
    stand_in = np.where(holds.any(2)[each, source], slot[each, source], covering)
    return Alignment(state, stand_in.astype(np.int16), state), source


def _shares(named: Int[np.ndarray, "draws steps"], count: int) -> Float[np.ndarray, "steps states"]:
    return np.stack([(named == state).mean(0) for state in range(count)], axis=1)


def _weakest(
    sample: Int[np.ndarray, "draws steps"],
    num_slots: int,
    membership: Float[np.ndarray, "steps states"],
) -> int | None:
    """The smallest of the states that come and go, if there is one.

    A state stays if it is the likely one at a sizeable share of the steps, or surely so at any. A
    wide state that overlaps a narrow one may be neither; it stays if the draws surely need so many.
    """
    covering, count = _overlap(sample, num_slots, membership).argmax(2), membership.shape[1]
    shares = _shares(np.take_along_axis(covering, sample, axis=1), count)
    size = (shares > 0.5).mean(0)
    is_weak = (size <= SIZEABLE) & (shares.max(0) < _SURE)
    num_sizeable = (_shares(sample.T, num_slots) > SIZEABLE).sum(1)
    if count == 1 or not is_weak.any() or (num_sizeable >= count).mean() >= _SURE:
        return None
    return int(np.where(is_weak, size + shares.mean(0), np.inf).argmin())


def _most_typical(
    sample: Int[np.ndarray, "draws steps"], num_slots: int
) -> Int[np.ndarray, " steps"]:
    """The draw that splits pairs of steps most as the others do: the least Binder loss."""
    candidates = sample[:: -(-len(sample) // 40)].astype(np.int64)
    together = np.array(
        [[(np.bincount(a * num_slots + b) ** 2).sum() for b in candidates] for a in candidates]
    )
    return candidates[(np.diag(together) - 2 * together.mean(1)).argmin()]


def _overlap(
    sketch: Int[np.ndarray, "draws steps"],
    num_slots: int,
    membership: Float[np.ndarray, "steps states"],
) -> Float[np.ndarray, "draws slots states"]:
    single = membership.astype(np.float32)
    by_slot = [(sketch == slot).astype(np.float32) @ single for slot in range(num_slots)]
    return np.stack(by_slot, axis=1).astype(float)


def _match(
    sketch: Int[np.ndarray, "draws steps"],
    num_slots: int,
    membership: Float[np.ndarray, "steps states"],
) -> Alignment:
    from scipy.optimize import linear_sum_assignment  # slow to import

    overlap = _overlap(sketch, num_slots, membership)
    state, each = np.full(overlap.shape[:2], -1, np.int16), np.arange(len(overlap))[:, None]
    pairings = np.array([linear_sum_assignment(shared) for shared in -overlap])
    slots, states = pairings.swapaxes(0, 1)
    # A pairing that is only what was left over does not show that the state exists.
    smaller = np.minimum(overlap.sum(2)[each, slots], overlap.sum(1)[each, states])
    state[each, slots] = np.where(overlap[each, slots, states] > 0.1 * smaller, states, -1)
    # Where states overlap, a large one covers much of any slot. Least squares undoes that, and
    # gives the number of a slot's steps that each state accounts for.
    weights = overlap @ np.linalg.pinv(membership.T @ membership, hermitian=True)
    nearest = (weights * membership.sum(0)).argmax(2)
    return Alignment(state, overlap.argmax(1).astype(np.int16), nearest.astype(np.int16))
