"""The partition from which a chain starts: the data's clear clusters, cut at random."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from inhmm_jax.data.known_states import UNKNOWN
from inhmm_jax.program.fixed_states import best_numbers
from inhmm_jax.program.reading import Problem

MAX_PIECES = 18  # a limit on the starting point only
PINNED = 1024  # added to the piece of a step whose state is known
_MAX_CLUSTERS = 16
_MAX_CLUSTERED_ROWS = 600
_ROWS_FOR_A_MEAN = 50
_LONG, _CUT_IF_LONG = 2000, 50


def first_partition(problem: Problem, rng: np.random.Generator) -> Int[np.ndarray, " time"]:
    y = np.asarray(problem.inputs.y[: len(problem.data)], float)
    # A state that emits a mixture easily sheds a cluster, and seldom takes in another state's.
    mixes = any(one.is_mixture for one in problem.program.responses)
    most = min(MAX_PIECES, problem.program.num_sticks or MAX_PIECES)
    if problem.program.sequence_sites:
        y = _levelled_if_clearer(y, problem.data.sequence, rng, most)
    piece = _stretches(len(y), rng) if mixes else _cut(clear_clusters(y, rng, most), y, rng, most)
    if problem.data.known is not None:
        piece = _around_known(piece, problem.data.known, most)
    elif problem.program.fixed_states is not None:
        piece = best_numbers(problem.program, problem.inputs, piece)[piece]
    piece = np.pad(piece, (0, len(problem.inputs.y) - len(y)), constant_values=piece[0])
    return piece.astype(np.int32)


def _levelled_if_clearer(
    y: Float[np.ndarray, "time responses"],
    sequence: Int[np.ndarray, " time"],
    rng: np.random.Generator,
    most: int,
) -> Float[np.ndarray, "time responses"]:
    """y less each sequence's mean, if that leaves tighter clusters. Otherwise spare states would
    grow on the differences that are the random effects' to explain."""
    table = pd.DataFrame(y[:, np.ptp(y, axis=0) > 0])
    options = (table, table - table.groupby(sequence).transform("mean"))

    def entropy(values: pd.DataFrame) -> float:
        clusters = values.groupby(clear_clusters(values.to_numpy(), rng, most))
        share, variance = clusters.size() / len(y), clusters.var(ddof=0) + table.var() / len(y)
        return share @ (np.log(variance).sum(axis=1) / 2 - np.log(share))

    # A short sequence's mean tells of its states, more than of itself.
    are_long = len(y) >= _ROWS_FOR_A_MEAN * (sequence[-1] + 1)
    return min(options, key=entropy).to_numpy() if are_long and not table.empty else y


def _around_known(
    piece: Int[np.ndarray, " time"], known: Int[np.ndarray, " time"], most: int
) -> Int[np.ndarray, " time"]:
    """A piece joins the known state that has most of its labelled rows, if it has any."""
    is_known, votes = known != UNKNOWN, np.zeros((piece.max() + 1, known.max() + 1))
    np.add.at(votes, (piece[is_known], known[is_known]), 1)
    has_votes = votes.any(1)
    number = np.where(has_votes, votes.argmax(1), (known.max() + (~has_votes).cumsum()) % most)
    return np.where(is_known, known + PINNED, number[piece])


def _stretches(length: int, rng: np.random.Generator) -> Int[np.ndarray, " time"]:
    count = rng.integers(6, 11)
    edges = (np.arange(1, count) + rng.uniform(-0.4, 0.4, count - 1)) * length / count
    return np.searchsorted(edges, np.arange(length))


def _cut(
    piece: Int[np.ndarray, " time"],
    y: Float[np.ndarray, "time responses"],
    rng: np.random.Generator,
    most: int,
) -> Int[np.ndarray, " time"]:
    """Each cut parts one of the larger pieces, along one response.

    Twin states take about as many sweeps to merge as they have rows, while a state that the data
    want grows quickly. So on a long series a cut takes only a few of its rows.
    """
    count = piece.max() + 1
    for new in range(count, min(count + rng.integers(4, 8), most)):
        size = np.bincount(piece)
        rows = np.flatnonzero(piece == (size * rng.uniform(0.5, 1, len(size))).argmax())
        rows = rows[np.argsort(y[rows, rng.integers(y.shape[1])], stable=True)]
        first = int(len(rows) * rng.uniform(0.25, 0.75))
        if len(y) > _LONG:
            side = np.split(rows, [first])[rng.integers(2)]
            piece[rng.permutation(side)[:_CUT_IF_LONG]] = new
        else:
            piece[rows[first:]] = new
    return piece


def clear_clusters(
    y: Float[np.ndarray, "time responses"], rng: np.random.Generator, most: int = _MAX_CLUSTERS
) -> Int[np.ndarray, " time"]:
    """Groups of rows that hardly overlap. Given two of them, a sweep could seldom part them.

    They are the cut of Ward's tree with the best integrated classification likelihood.
    """
    from scipy.cluster import hierarchy, vq  # slow to import

    y = y[:, np.ptp(y, axis=0) > 0]
    if y.size == 0:
        return np.zeros(len(y), int)
    y = (y - y.mean(0)) / y.std(0)
    sample = y[rng.permutation(len(y))[:_MAX_CLUSTERED_ROWS]]
    rounding = np.array([np.diff(np.unique(column)).min() for column in y.T]) ** 2 / 12

    def score(groups: list[np.ndarray]) -> float:
        size = np.array([len(rows) for rows in groups])
        squares = np.array([len(rows) * rows.var(0) for rows in groups])
        variance = (squares + squares.sum(0) / size.sum()) / (size[:, None] + 1) + rounding
        fit = size @ (np.log(size) - np.log(variance).sum(1) / 2)
        return fit - len(groups) * (y.shape[1] + 0.5) * np.log(size.sum())

    tree = hierarchy.ward(sample)
    most = min(most, _MAX_CLUSTERS, max(1, len(sample) // 8))
    cuts = (hierarchy.fcluster(tree, count, "maxclust") for count in range(1, most + 1))
    best = max(([sample[cut == group] for group in np.unique(cut)] for cut in cuts), key=score)
    return vq.vq(y, np.array([rows.mean(0) for rows in best]))[0].astype(int)
