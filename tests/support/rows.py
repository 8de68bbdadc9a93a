"""New rows as `forecast` and `decode` read them, with no fit."""

from inhmm_jax.data.forecast_steps import futures_of
from inhmm_jax.data.new_rows import read_new_rows, standing_alone


def future_of(past, x, covariates=None, horizon=None, sequence=None):
    return futures_of(past, x, covariates, horizon, sequence)[0].popitem()[1]


def read_alone(past, x, y, covariates=None, sequences=None, lengths=None):
    rows = read_new_rows(past, x, y, covariates, sequences, lengths)
    return standing_alone(past, rows).filled(past)
