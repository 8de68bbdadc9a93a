"""Matplotlib pictures. Each takes `ax`, draws on new axes without it, and returns the axes."""

from inhmm_jax.plots.forecasts import forecast

__all__ = ["forecast"]
