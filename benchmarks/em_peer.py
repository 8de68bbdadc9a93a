"""A maximum-likelihood HMM for several responses, by EM, with logit transitions. BIC chooses its
size, and whether the predictors enter."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats

from benchmarks.bic_peer import forward_backward

# Takes the training rows' weights by state; gives every row's log density by state.
Family = Callable[[np.ndarray, np.ndarray], np.ndarray]
_RIDGE = 1 / 25  # without it, the logit of a move that never happened has no maximum
_TINY = 1e-3  # of a row, so that no chance is 0, and no state collapses onto tied values


def hurdle_gamma(y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    wet, logs, fitted = y > 0, np.log(np.where(y > 0, y, 1)), slice(len(weight))
    weight = weight + _TINY
    count = weight.T @ wet[fitted]
    chance, mean = count / (weight.T @ ~np.isnan(y[fitted])), weight.T @ np.nan_to_num(y[fitted])
    mean = mean / count
    gap = np.log(mean) - weight.T @ logs[fitted] / count
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    shape -= (np.log(shape) - special.digamma(shape) - gap) / (
        1 / shape - special.polygamma(1, shape)
    )
    constant = np.log(chance) + shape * np.log(shape / mean) - special.gammaln(shape)
    amounts = logs @ (shape - 1).T - np.nan_to_num(y) @ (shape / mean).T
    return wet @ constant.T + amounts + (y == 0) @ np.log1p(-chance).T


def multivariate_normal(y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    rows = y[: len(weight)]
    return np.column_stack(
        [
            stats.multivariate_normal.logpdf(
                y, own @ rows / own.sum(), np.cov(rows.T, aweights=own, ddof=0)
            )
            for own in weight.T + _TINY
        ]
    )


def _moves(drivers: np.ndarray, logits: np.ndarray) -> np.ndarray:
    return special.softmax(np.tensordot(drivers, logits, 1), axis=2)


def _better_logits(drivers: np.ndarray, pairs: np.ndarray, logits: np.ndarray) -> np.ndarray:
    if drivers.shape[1] == 1:
        return np.log(pairs.sum(0) + _TINY)[None]

    def loss(flat):
        moves = _moves(drivers, flat.reshape(logits.shape))
        gradient = np.tensordot(drivers.T, moves * pairs.sum(2)[..., None] - pairs, 1).ravel()
        return _RIDGE * flat @ flat / 2 - (pairs * np.log(moves)).sum(), gradient + _RIDGE * flat

    found = optimize.minimize(
        loss, logits.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 4}
    )
    return found.x.reshape(logits.shape)


def _by_em(family: Family, drivers, y, weight) -> tuple[float, np.ndarray]:
    """The log likelihood of the training rows, and every row's one-step log density."""
    (train, size), best = weight.shape, -np.inf
    logits = np.zeros((drivers.shape[1], size, size))
    for _ in range(300):
        log_density = family(y, weight)
        scores, pairs = forward_backward(_moves(drivers[:train], logits), log_density[:train])
        if scores.sum() < best + 0.01:
            break
        best, weight = scores.sum(), pairs.sum(1)
        logits = _better_logits(drivers[:train], pairs, logits)
    return scores.sum(), forward_backward(_moves(drivers, logits), log_density)[0]


def by_bic(family: Family, x, y, train: int, most: int, starts: int = 4) -> tuple[np.ndarray, int]:
    """The log density of each held-out row, given all the rows before it; and the size chosen."""
    rng, ones, width = np.random.default_rng(0), np.ones((len(y), 1)), y.shape[1]
    standard = np.c_[ones, (x - x[:train].mean(0)) / x[:train].std(0)]
    per_state = 3 * width if family is hurdle_gamma else width * (width + 3) // 2
    size_of_row, found = stats.rankdata(np.nansum(np.abs(y[:train]), 1)) / train, []
    for size, drivers, _ in itertools.product(range(1, most + 1), (ones, standard), range(starts)):
        weight = special.softmax(-20 * (size_of_row[:, None] - rng.random(size)) ** 2, axis=1)
        total, scores = _by_em(family, drivers, y, weight)
        count = size * per_state + size * (size - 1) * drivers.shape[1]
        found.append((count * np.log(train) - 2 * total, size, scores[train:]))
    _, size, scores = min(found, key=lambda candidate: candidate[0])
    return scores, size
