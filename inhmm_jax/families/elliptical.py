"""The multivariate normal and t, any of whose columns may be missing."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its slow parts load on first use
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from inhmm_jax.families.base import (
    Family,
    Fn,
    Observed,
    Rows,
)
from inhmm_jax.families.marginal import Column, Marginal, Values
from inhmm_jax.numerics import linalg, variates


class _Elliptical(Family):
    allows_gaps = True

    def complete(self, key: PRNGKeyArray, fn: Fn, value: Rows, observed: Observed) -> Rows:
        normal_key, scale_key = jax.random.split(key)
        covariance, root, white = _observed_part(fn, value, observed)
        noise = jax.random.normal(normal_key, value.shape)
        noise = jnp.einsum("...ij,...j->...i", fn.scale_tril, noise)
        noise *= self._widening(scale_key, fn, observed.sum(1), (white**2).sum(1))[:, None]
        # Matheron's rule: shift an unconditional draw by the regression on what was observed.
        gap = jnp.where(observed, value - fn.loc - noise, 0)[..., None]
        shift = covariance @ cho_solve((root, True), gap)
        return jnp.where(observed, value, fn.loc + noise + shift[..., 0])

    def log_observed(self, fn: Fn, value: Rows, observed: Observed) -> Float[Array, " time"]:
        _, root, white = _observed_part(fn, value, observed)
        log_scale = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(1)
        return self._log_standard(fn, observed.sum(1), (white**2).sum(1)) - log_scale

    def _log_standard(self, fn: Fn, size: Array | int, square: Array) -> Array:
        """The density of a whitened vector with this squared length."""
        return -(square + size * math.log(2 * math.pi)) / 2

    def _widening(self, key: PRNGKeyArray, fn: Fn, size: Array, square: Array) -> Array:
        """The factor on the normal's scale, given such a vector."""
        return jnp.ones_like(square)


class MultivariateNormal(_Elliptical):
    conjugate_in: ClassVar = {"mean": "loc", "variance": "scale_tril", "covariance": "scale_tril"}
    determined_by = ("loc", "scale_tril")  # NumPyro solves by another route if rows share a matrix

    def log_density(self, fn: Fn, value: Array) -> Float[Array, "..."]:
        if (size := fn.event_shape[0]) > linalg.SMALL:
            return super().log_density(fn, value)
        root = jnp.asarray(fn.scale_tril)
        square = (linalg.solve_lower(root, value - fn.loc) ** 2).sum(-1)
        log_scale = sum(jnp.log(root[..., i, i]) for i in range(size))
        return self._log_standard(fn, size, square) - log_scale

    def marginal(self, fn: Fn, column: Column) -> Marginal:
        return Marginal(scipy.stats.norm, column.of(fn.loc), _scale_of(fn, column))


class MultivariateStudentT(_Elliptical):
    def marginal(self, fn: Fn, column: Column) -> Marginal:
        return Marginal(scipy.stats.t, column.of(fn.df), column.of(fn.loc), _scale_of(fn, column))

    def _log_standard(self, fn: Fn, size: Array | int, square: Array) -> Array:
        half = (fn.df + size) / 2
        normaliser = gammaln(half) - gammaln(fn.df / 2) - size / 2 * jnp.log(fn.df * math.pi)
        return normaliser - half * jnp.log1p(square / fn.df)

    def _widening(self, key: PRNGKeyArray, fn: Fn, size: Array, square: Array) -> Array:
        return variates.gamma(key, (fn.df + size) / 2, (fn.df + square) / 2) ** -0.5


class LowRankNormal(Family):
    def marginal(self, fn: Fn, column: Column) -> Marginal:
        variance = column.of(np.square(fn.cov_factor).sum(-1)) + column.of(fn.cov_diag)
        return Marginal(scipy.stats.norm, column.of(fn.loc), np.sqrt(variance))


def _scale_of(fn: Fn, column: Column) -> Values:
    return column.of(np.sqrt((np.asarray(fn.scale_tril, float) ** 2).sum(-1)))


def _observed_part(fn: Fn, value: Array, observed: Array) -> tuple[Array, Array, Array]:
    """The scale matrix, the root of its observed block, and the whitened observed residual."""
    covariance = fn.scale_tril @ jnp.swapaxes(fn.scale_tril, -1, -2)
    both = observed[:, :, None] & observed[:, None, :]
    root = jnp.linalg.cholesky(jnp.where(both, covariance, jnp.eye(value.shape[1])))
    residual = jnp.where(observed, value - fn.loc, 0)[..., None]
    return covariance, root, solve_triangular(root, residual, lower=True)[..., 0]
