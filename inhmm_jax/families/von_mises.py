"""Angles."""

import numpy as np
import scipy  # its slow parts load on first use

from inhmm_jax.families.base import Family, Fn
from inhmm_jax.families.marginal import Column, Marginal, Values


class VonMises(Family):
    def marginal(self, fn: Fn, column: Column) -> Marginal:
        return _FromMinusPi(scipy.stats.vonmises, column.of(fn.concentration), column.of(fn.loc))

    def resultant(self, fn: Fn, column: Column, draws: Values) -> np.ndarray:
        concentration = column.of(fn.concentration)
        length = scipy.special.i1e(concentration) / scipy.special.i0e(concentration)
        return length * np.exp(1j * column.of(fn.loc))


class _FromMinusPi(Marginal):
    """SciPy's CDF starts opposite to each component's own mean."""

    def cdf(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        return super().cdf(step, point) - super().cdf(step, np.full_like(point, -np.pi))
