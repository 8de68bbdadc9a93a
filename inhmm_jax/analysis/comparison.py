"""Comparing models over a batch, by ArviZ's leave-one-out cross-validation."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.results.batch import Batch
from inhmm_jax.results.by_series import BySeries
from inhmm_jax.results.failure import FailedFit
from inhmm_jax.results.load import groups_of
from inhmm_jax.results.store import Fit

_UNRELIABLE = 0.7  # Pareto's k
TOTAL = "total"


def compare(batches: Mapping[str, Batch]) -> pd.DataFrame:
    """`arviz.loo` of each model on each series, and in total. Higher is better.

    Args:
        batches: by the name of each model, what `with_predictive` gave for its batch.

    Returns:
        A row for each series and model, and last those of "total": `elpd`, its `difference` from
        the first model's, the standard error `se` of that difference from paired steps, and the
        number of steps whose Pareto k is `unreliable`. A series that some model lacks is left out.

    Example:
        >>> fits = inhmm.fit_batch(model, {"north": x}, {"north": y})
        >>> scores = inhmm.compare({"seasonal": inhmm.with_predictive(model, fits)})
    """
    if not batches or not all(isinstance(one, Batch) for one in batches.values()):
        raise TypeError("Pass a Batch for each model, by name. For single fits, use arviz.compare.")
    first, by_model = next(iter(batches.values())), [one.each(_loo) for one in batches.values()]
    tables: dict[Hashable, pd.DataFrame] = {}
    for key in first.keys():  # noqa: SIM118 (a batch of a list iterates over its fits)
        found: list[Any] = [one.get(key) for one in by_model]
        if any(one is None or isinstance(one, FailedFit) for one in found):
            continue
        fits = [groups_of(batch[key]) for batch in batches.values()]
        if not all(_have_same_steps(fits[0], other) for other in fits):
            raise ValueError(
                f"The models do not score the same responses of series {key!r}. Fit them to the "
                "same rows, and with lags give them the same `given`."
            )
        elpd, shape = np.swapaxes(found, 0, 1)
        differences = elpd - elpd[0]
        columns = {
            "elpd": elpd.sum(1),
            "difference": differences.sum(1),
            "se": np.sqrt(differences.shape[1] * differences.var(1)),
            "unreliable": (shape > _UNRELIABLE).sum(1),
        }
        tables[key] = pd.DataFrame(columns, pd.Index(list(batches), name="model"))
    if not tables or TOTAL in tables:
        raise ValueError(f"The batches need a series in common, and none may be named {TOTAL!r}.")
    total: Any = sum(table.assign(se=table["se"] ** 2) for table in tables.values())
    tables[TOTAL] = total.assign(se=total["se"] ** 0.5)
    return BySeries(tables, first.level)._long(lambda table: table)


def _loo(idata: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Of each step: the expected log predictive density, and Pareto's k."""
    import arviz  # slow to import

    if "log_likelihood" not in groups_of(idata):
        raise ValueError("A fit has no log_likelihood. Pass inhmm.with_predictive(model, batch).")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape")  # the table counts those steps
        found = arviz.loo(idata, pointwise=True)
    by_step = found.loo_i if arviz.__version__.startswith("0.") else found.elpd_i
    return np.asarray(by_step, float), np.asarray(found.pareto_k)


def _have_same_steps(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    def observed(groups: Mapping[str, Any]) -> np.ndarray:
        return np.column_stack([values.values for values in groups["observed_data"].values()])

    same_times = one["log_likelihood"]["time"].equals(other["log_likelihood"]["time"])
    return same_times and np.array_equal(observed(one), observed(other), equal_nan=True)
