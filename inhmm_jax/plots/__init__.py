"""Matplotlib pictures. Each takes `ax`, draws on new axes without it, and returns the axes."""

from inhmm_jax.plots.checks import calibration, residuals
from inhmm_jax.plots.fits import states, transitions
from inhmm_jax.plots.forecasts import density, forecast

__all__ = ["calibration", "density", "forecast", "residuals", "states", "transitions"]
