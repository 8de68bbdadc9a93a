"""Successes in one trial or in many."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import scipy  # its slow parts load on first use
from jax.scipy.special import betainc
from jaxtyping import Array

from inhmm_jax.families.base import Family, Fn, Role
from inhmm_jax.families.marginal import Column, Marginal, Values


class Binomial(Family):
    conjugate_in: ClassVar[Mapping[Role, str]] = {"probability": "probs"}

    def marginal(self, fn: Fn, column: Column) -> Marginal:
        trials = column.of(getattr(fn, "total_count", np.ones(column.shape)))
        return Marginal(scipy.stats.binom, trials, self._chance(fn, column))

    def count_cdf(self, fn: Fn, count: Array, lowest: Array) -> Array:
        return betainc(getattr(fn, "total_count", 1) - count, count + 1, 1 - fn.probs)

    def _chance(self, fn: Fn, column: Column) -> Values:
        return column.of(fn.probs)


class BinomialByLogits(Binomial):
    conjugate_in: ClassVar = {}

    def _chance(self, fn: Fn, column: Column) -> Values:
        return scipy.special.expit(column.of(fn.logits))
