"""Telling a predictor that moves the chain from one that only sets where sequences start.

The prior has one switch for both, since a start is a move from an origin of its own. So the two
are weighed apart here, on the sampled paths, by Wakefield's (2009) approximate Bayes factor.
"""

from collections.abc import Sequence

import numpy as np
import scipy.stats
from jaxtyping import Float, Int
from scipy.special import expit

_SUBSTANTIAL = np.log(3)


def chances_beyond_starts(
    predictors: Sequence[Float[np.ndarray, "time columns"]],
    paths: Int[np.ndarray, "draws time"],
    position: Int[np.ndarray, " time"],
) -> Float[np.ndarray, " predictors"]:
    """That each predictor acts after the first step; or 1, if first steps do not speak for it."""
    chances, is_start = np.ones(len(predictors)), position == 0
    for number, x in enumerate(predictors):
        ranks = scipy.stats.zscore(scipy.stats.rankdata(x, axis=0))
        terms = np.column_stack([ranks, (ranks**2)[:, [len(np.unique(c)) > 2 for c in x.T]]])
        if np.mean([_log_factor(terms[is_start], path[is_start]) for path in paths]) > _SUBSTANTIAL:
            by_path = [
                sum(
                    _log_factor(terms[rows], path[rows])
                    for origin in np.unique(path)
                    if (rows := ~is_start & (np.roll(path, 1) == origin)).any()
                )
                for path in paths
            ]
            chances[number] = expit(np.array(by_path) - np.log(len(predictors))).mean()
    return chances


def _log_factor(terms: Float[np.ndarray, "rows terms"], state: Int[np.ndarray, " rows"]) -> float:
    """For slopes of the log odds of each state against the later ones: N(0, 1), or as likely 0."""
    total = 0.0
    for target in np.unique(state)[:-1]:
        x, is_target = terms[state >= target], state[state >= target] == target
        x, share = x - x.mean(0), is_target.mean()
        score, information = (is_target - share) @ x, share * (1 - share) * (x**2).sum(0)
        log_factors = (score**2 / (1 + information) - np.log1p(information)) / 2
        total += (np.logaddexp(0, log_factors) - np.log(2)).sum()
    return total
