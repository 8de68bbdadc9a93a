"""Infinite hidden Markov models whose transitions follow observed predictors."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from inhmm_jax import models, plots
    from inhmm_jax.analysis.backtest import backtest
    from inhmm_jax.analysis.distribution import Forecast
    from inhmm_jax.analysis.forecast import forecast
    from inhmm_jax.analysis.imputation import impute
    from inhmm_jax.analysis.predictive import with_predictive
    from inhmm_jax.analysis.residuals import residuals
    from inhmm_jax.analysis.states import States, states
    from inhmm_jax.data import datasets, features
    from inhmm_jax.data.tables.messages import TableWarning
    from inhmm_jax.data.tables.reading import read_table
    from inhmm_jax.process.prior import StickPrior
    from inhmm_jax.program.primitives import (
        conjugate,
        hidden_states,
        lagged,
        learned,
        standardize,
        state_plate,
        step_numbers,
        with_capacity,
    )
    from inhmm_jax.results.diagnostics import ConvergenceWarning, diagnostics
    from inhmm_jax.results.failure import BatchWarning, FailedFit
    from inhmm_jax.sampling.batch import fit_batch
    from inhmm_jax.sampling.beam_gibbs import BeamGibbs
    from inhmm_jax.sampling.checkpoint import CheckpointError
    from inhmm_jax.sampling.fit import fit
    from inhmm_jax.sampling.update import update
    from inhmm_jax.workflow.forecasting import TableForecast, forecast_table

__version__ = "0.1.0"

# Names load on first use, so that the command line answers before JAX has been imported.
_MODULES = {
    "models": "models",
    "plots": "plots",
    "datasets": "data.datasets",
    "features": "data.features",
}
_HOMES = {
    "BatchWarning": "results.failure",
    "BeamGibbs": "sampling.beam_gibbs",
    "CheckpointError": "sampling.checkpoint",
    "ConvergenceWarning": "results.diagnostics",
    "FailedFit": "results.failure",
    "Forecast": "analysis.distribution",
    "States": "analysis.states",
    "StickPrior": "process.prior",
    "TableForecast": "workflow.forecasting",
    "TableWarning": "data.tables.messages",
    "backtest": "analysis.backtest",
    "conjugate": "program.primitives",
    "diagnostics": "results.diagnostics",
    "fit": "sampling.fit",
    "fit_batch": "sampling.batch",
    "forecast": "analysis.forecast",
    "forecast_table": "workflow.forecasting",
    "hidden_states": "program.primitives",
    "impute": "analysis.imputation",
    "lagged": "program.primitives",
    "learned": "program.primitives",
    "read_table": "data.tables.reading",
    "residuals": "analysis.residuals",
    "standardize": "program.primitives",
    "state_plate": "program.primitives",
    "states": "analysis.states",
    "step_numbers": "program.primitives",
    "update": "sampling.update",
    "with_capacity": "program.primitives",
    "with_predictive": "analysis.predictive",
}

__all__ = [
    "BatchWarning",
    "BeamGibbs",
    "CheckpointError",
    "ConvergenceWarning",
    "FailedFit",
    "Forecast",
    "States",
    "StickPrior",
    "TableForecast",
    "TableWarning",
    "backtest",
    "conjugate",
    "datasets",
    "diagnostics",
    "features",
    "fit",
    "fit_batch",
    "forecast",
    "forecast_table",
    "hidden_states",
    "impute",
    "lagged",
    "learned",
    "models",
    "plots",
    "read_table",
    "residuals",
    "standardize",
    "state_plate",
    "states",
    "step_numbers",
    "update",
    "with_capacity",
    "with_predictive",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
