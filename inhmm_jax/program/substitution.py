"""Refusing a fit's parameters beside transitions from the prior, as `Predictive` would mix them."""

import inspect
import itertools
import weakref

import numpy as np
import numpyro
from numpyro import handlers
from numpyro.primitives import _PYRO_STACK

# What has been seen in each run of a model, by that run's outermost handler.
_seen: weakref.WeakKeyDictionary[object, dict[str, str]] = weakref.WeakKeyDictionary()


class StatePlate(numpyro.plate):
    """Notices a value that was given for another number of states."""

    def process_message(self, msg: dict) -> None:
        shape = msg["fn"].batch_shape if msg["type"] == "sample" else ()
        if len(shape) < -self.dim or shape[self.dim] in (1, self.size):
            super().process_message(msg)  # otherwise each of a few states has its own prior

    def postprocess_message(self, msg: dict) -> None:
        super().postprocess_message(msg)
        if msg["type"] == "sample" and msg["value"] is not None:
            shape, axis = np.shape(msg["value"]), self.dim - msg["fn"].event_dim
            if (
                len(shape) >= -axis
                and shape[axis] != self.size
                and not msg["kwargs"]["sample_shape"]
                and msg["kwargs"]["rng_key"] is None  # or it was drawn
            ):
                note(site=msg["name"], count=str(shape[axis]))


def note_predictive_draws(count: int, sticks_site: str) -> None:
    """A model with `count` fixed states needs no plate, so no shape would show a fit's draws."""
    for handler, inner in itertools.pairwise(_PYRO_STACK):
        # `Predictive` substitutes its draws into the masked model.
        if isinstance(handler, handlers.substitute) and isinstance(inner, handlers.mask):
            lookup = handler.substitute_fn
            held = inspect.getclosurevars(lookup).nonlocals if inspect.isfunction(lookup) else {}
            if (draws := handler.data or held.get("samples")) and sticks_site not in draws:
                note(site=next(iter(draws)), count=str(count))


def note(**facts: str) -> None:
    """A `site` with values for `count` states, or a `path` that was drawn from the prior."""
    if not _PYRO_STACK:
        return
    seen = _seen.setdefault(_PYRO_STACK[0], {})
    seen |= facts
    if "site" in seen and "path" in seen:
        site, count, path = seen["site"], seen["count"], seen["path"]
        raise ValueError(
            f"Site {site!r} was given values for {count} states, but the path {path!r} and its "
            "transitions would come from their prior. To draw from a fit, use inhmm.simulate, "
            "forecast or with_predictive. If the prior is what you want, use "
            f"inhmm.with_capacity(model, {count}) and StickPrior(num_sticks={count})."
        )
