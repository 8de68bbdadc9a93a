"""The passes of `hmm.forward_backward`, by native/forward_backward.cc."""

import ctypes
import functools

import numpy as np

from inhmm_jax.hmm.forward_backward import Belief, Forward, Likelihoods, Table
from inhmm_jax.hmm.lumping import TransitionMatrices
from inhmm_jax.native import library


class _CTransitions(ctypes.Structure):
    _fields_ = (("sizes", ctypes.c_int64 * 5), ("tables", ctypes.c_void_p * 3))


@functools.cache
def is_built() -> bool:
    try:
        return hasattr(library.kernel("float64").library, "inhmm_forward")
    except OSError:
        return False


def forward(belief: Belief, moves: TransitionMatrices, log_likelihood: Likelihoods) -> Forward:
    shape, width = _shape_of(moves), log_likelihood.shape[-1]
    slots = moves.between.shape[-1] - 1
    if width <= slots or (shape[2] - slots) % (width - slots):
        raise ValueError(f"{width} likelihoods do not fit {slots} slots and {shape[2]} states.")
    passed = Forward(np.empty(shape), np.empty(shape), np.empty(shape[:2]))
    given = (_dense(belief, shape[1:]), _dense(log_likelihood, (*shape[:2], width)))
    _call("inhmm_forward", moves, ctypes.c_int64(width), *given, *passed)
    return passed


def backward(
    later: Belief, moves: TransitionMatrices, passed: Forward
) -> tuple[Belief, Table, Table]:
    shape = _shape_of(moves)
    written = (_dense(later, shape[1:]).copy(), np.empty(shape), np.empty(shape))
    _call("inhmm_backward", moves, *(_dense(table, shape) for table in passed[:2]), *written)
    return written


def _shape_of(moves: TransitionMatrices) -> tuple[int, int, int]:
    time, draws, _, targets = moves.between.shape
    return time, draws, targets - 1 + moves.share[0].size


def _dense(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The kernel trusts its sizes, so a wrong shape must fail here."""
    return np.ascontiguousarray(np.broadcast_to(values, shape), float)


def _call(name: str, moves: TransitionMatrices, *arguments: np.ndarray | ctypes.c_int64) -> None:
    (time, draws, _, targets), (_, rows, particles) = moves.between.shape, moves.share.shape
    shapes = ((time, draws, targets - 1 + rows, targets), (time, draws, rows))
    tables = [*map(_dense, moves[:2], shapes), _dense(moves.share, (draws, rows, particles))]
    described = _CTransitions(
        (time, draws, targets - 1, rows, particles), tuple(table.ctypes.data for table in tables)
    )
    library.kernel("float64").library[name](
        ctypes.byref(described),
        *(one.ctypes if isinstance(one, np.ndarray) else one for one in arguments),
    )
