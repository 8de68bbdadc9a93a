"""Matplotlib pictures. Each takes `ax`, draws on new axes without it, and returns the axes.

`probabilities` needs several axes, and returns its figure.
"""

from inhmm_jax.plots.of_checks import calibration, check, residuals
from inhmm_jax.plots.of_emissions import emissions
from inhmm_jax.plots.of_forecasts import density, forecast
from inhmm_jax.plots.of_regressions import response
from inhmm_jax.plots.of_states import probabilities, states, stationary, transitions

__all__ = [
    "calibration",
    "check",
    "density",
    "emissions",
    "forecast",
    "probabilities",
    "residuals",
    "response",
    "states",
    "stationary",
    "transitions",
]
