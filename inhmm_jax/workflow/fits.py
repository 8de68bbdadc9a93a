"""Fitting the series of a table: one, each group alone, or all groups together."""

import logging
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from inhmm_jax.data.tables.messages import note
from inhmm_jax.fitting.batch import fit_batch
from inhmm_jax.fitting.fit import fit
from inhmm_jax.results.store import Fit
from inhmm_jax.workflow.choosing import Choice
from inhmm_jax.workflow.planning import Plan

_log = logging.getLogger("inhmm_jax")


def fit_plans(
    choice: Choice, plans: Mapping[Hashable, Plan], pool: bool, options: Mapping[str, Any]
) -> dict[Hashable, Fit]:
    """By group, with any that failed; or under None, if there is no group or they are pooled."""
    for message in dict.fromkeys(message for plan in plans.values() for message in plan.notes):
        note(message)
    _log.info("The model is %s.", choice.code)
    xs, ys = ({name: getattr(plan, part) for name, plan in plans.items()} for part in "xy")
    fits: dict[Hashable, Fit]
    if None in plans:
        fits = {None: fit(choice.model, xs[None], ys[None], **options)}
    elif pool:
        ids = [name for name, y in ys.items() for _ in range(len(y))]
        x = None if next(iter(xs.values())) is None else pd.concat(xs.values())
        fits = {None: fit(choice.model, x, pd.concat(ys.values()), sequences=ids, **options)}
    else:
        fits = fit_batch(choice.model, xs, ys, **options)
    for idata in filter(None, fits.values()):
        idata.attrs["inhmm_model"] = choice.code
    return fits
