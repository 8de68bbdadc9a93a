"""Stored fits and checkpoints whose predictors are the normal scores of their ranks."""

import dataclasses

import numpy as np
from scipy.special import ndtri

from inhmm_jax.hmm import scaling
from inhmm_jax.program.reading import Problem


class RankScaling(scaling.PredictorScaling):
    def standardized(self, x: scaling.AnyArray) -> np.ndarray:
        return self.scores(np.asarray(super().standardized(x)))

    def scores(self, standard: np.ndarray) -> np.ndarray:
        scores, columns = ndtri(np.clip(scaling.KNOT_LEVELS, 0.005, 0.995)), []
        for column, knots in zip(standard.T, self.knots, strict=True):
            tied = knots[:, None] == knots  # tied values share the mean of their scores
            columns.append(np.interp(column, knots, (tied * scores).sum(1) / tied.sum(1)))
        return np.stack(columns, axis=1)


def with_ranks(problem: Problem) -> Problem:
    """For a checkpoint, which does not hold its scaling."""
    if problem.learned.scaling is None or problem.predictors is None:
        return problem
    ranks, size = RankScaling(*problem.learned.scaling), problem.program.prior.grid_size
    x = problem.predictors
    x = scaling.without_wild_values(x) if problem.learned.is_robust else x
    points = np.quantile(x, [0, 1, *(np.arange(size) + 0.5) / size], axis=0)
    ends, grid = np.split(ranks.standardized(points), [2])
    ranks = ranks._replace(grid=scaling.widened_if_rare(grid.T, ends))
    return problem.read_again(problem.data, dataclasses.replace(problem.learned, scaling=ranks))
