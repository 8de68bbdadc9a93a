"""Matplotlib pictures. Each takes `ax`, draws on new axes without it, and returns the axes.

`probabilities` needs several axes, and returns its figure.
"""

from inhmm_jax.plots.of_checks import calibration, residuals
from inhmm_jax.plots.of_emissions import emissions
from inhmm_jax.plots.of_forecasts import density, forecast
from inhmm_jax.plots.of_states import probabilities, states, transitions

__all__ = [
    "calibration",
    "density",
    "emissions",
    "forecast",
    "probabilities",
    "residuals",
    "states",
    "transitions",
]
