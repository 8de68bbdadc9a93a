import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from inhmm_jax.numerics import probit

ETA = np.r_[-np.geomspace(1e15, 41, 60), np.linspace(-40, 40, 1601), np.geomspace(41, 1e15, 60)]


def evaluate(function, points, precision):
    points = points.astype(precision)
    result = jax.jit(function)(points)
    assert all(leaf.dtype == precision for leaf in jax.tree.leaves(result))
    return points.astype(float), result


def tolerance(precision):
    return 2e-6 if precision == np.float32 else 1e-13


def test_scaled_tail(precision):
    a, value = evaluate(probit.scaled_tail, np.abs(ETA), precision)
    assert_allclose(value, special.erfcx(a / np.sqrt(2)) / 2, rtol=tolerance(precision))


def test_cdf_and_complement_have_small_relative_errors(precision):
    eta, values = evaluate(probit.cdf_and_complement, ETA, precision)
    limits = np.finfo(precision)
    for value, exact in zip(values, (special.ndtr(eta), special.ndtr(-eta)), strict=True):
        # Rounding η² alone costs a relative error of η²·eps.
        allowed = (tolerance(precision) + eta**2 * limits.eps) * exact + limits.tiny
        assert (np.abs(np.asarray(value) - exact) <= allowed).all()


def test_log_cdf(precision):
    eta, value = evaluate(probit.log_cdf, ETA, precision)
    assert_allclose(value, special.log_ndtr(eta), tolerance(precision), np.finfo(precision).eps)


def test_log_cdf_derivatives(precision):
    def derivatives(eta):
        slope = probit.log_cdf_slope(eta)
        return slope, probit.log_cdf_curvature(eta, slope)

    eta, (slope, curvature) = evaluate(derivatives, ETA, precision)
    exact = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
    assert_allclose(slope, exact, tolerance(precision), tolerance(precision))
    # The curvature only shapes a proposal, so three digits are enough.
    exact_curvature = np.where(eta < -1e3, 1, exact * (exact + eta))
    assert_allclose(curvature, exact_curvature, 2e-3, tolerance(precision))


def test_log_cdf_can_be_differentiated(precision):
    points = np.array([-40, -3, 0, 2, 40])
    eta, slope = evaluate(jax.vmap(jax.grad(probit.log_cdf)), points, precision)
    assert_allclose(slope, np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2)), 1e-4, 1e-30)
