"""Fitting the series of a table: one, each group alone, or all groups together."""

import logging
import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from inhmm_jax.command.model_choice import Choice
from inhmm_jax.command.planning import Plan
from inhmm_jax.command.tables.messages import note, quote
from inhmm_jax.fitting.many_series import fit_batch
from inhmm_jax.fitting.one_series import fit
from inhmm_jax.results.failure import BatchWarning, FailedFit
from inhmm_jax.results.store import Fit
from inhmm_jax.running.checkpoint import CheckpointError

_LISTED = 5
_log = logging.getLogger("inhmm_jax")


def fit_plans(
    choices: Mapping[Hashable, Choice],
    plans: Mapping[Hashable, Plan],
    pool: bool,
    options: Mapping[str, object],
) -> dict[Hashable, Fit]:
    """By group, with any that failed; or under None, if there is no group or they are pooled."""
    for message in dict.fromkeys(message for plan in plans.values() for message in plan.notes):
        note(message)
    distinct, fits = list(dict.fromkeys(choices.values())), dict[Hashable, Fit]()
    for choice in distinct:
        own = {name: plan for name, plan in plans.items() if choices[name] == choice}
        listing = ", ".join(map(quote, list(own)[:_LISTED])) + ", …" * (len(own) > _LISTED)
        _log.info("The model%s is %s.", f" of {listing}" * (len(distinct) > 1), choice.code)
        try:
            fits |= _fit(choice, own, pool, _with_own_checkpoint(options, choice, distinct))
        except (ValueError, FloatingPointError) as error:
            if len(distinct) == 1 or isinstance(error, CheckpointError):
                raise
            warnings.warn(f"{listing} could not be fitted: {error}", BatchWarning, stacklevel=2)
            fits |= {name: FailedFit(name, error) for name in own}
    if not any(fits.values()):
        raise ValueError("No group could be fitted. The warnings above say why.")
    return {name: fits[name] for name in (None, *plans) if name in fits}


def _with_own_checkpoint(
    options: Mapping[str, Any], choice: Choice, distinct: list[Choice]
) -> Mapping[str, Any]:
    """A folder holds one model's batch."""
    if options.get("checkpoint") is None or choice == distinct[0]:
        return options
    return {**options, "checkpoint": Path(options["checkpoint"], "second-model")}


def _fit(
    choice: Choice, plans: Mapping[Hashable, Plan], pool: bool, options: Mapping[str, Any]
) -> dict[Hashable, Fit]:
    xs, ys = ({name: getattr(plan, part) for name, plan in plans.items()} for part in "xy")
    fits: dict[Hashable, Fit]
    if None in plans:
        fits = {None: fit(choice.model, xs[None], ys[None], **options)}
    elif pool:
        ids = [name for name, y in ys.items() for _ in range(len(y))]
        x = None if next(iter(xs.values())) is None else pd.concat(xs.values())
        fits = {None: fit(choice.model, x, pd.concat(ys.values()), sequences=ids, **options)}
    else:
        fits = dict(fit_batch(choice.model, xs, ys, **options))
    for idata in filter(None, fits.values()):
        idata.attrs["inhmm_model"] = choice.code
    return fits
