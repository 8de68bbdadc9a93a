"""NumPyro's other ways of writing a site, each brought to the one that the sampler reads."""

import contextlib
from typing import Any
from unittest import mock

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.infer.reparam import CircularReparam

Message = dict[str, Any]
Trace = dict[str, Message]

# The two sites that `obs_mask` makes of one.
_OBSERVED, _UNOBSERVED = "_observed", "_unobserved"


def without_circular_reparam() -> contextlib.AbstractContextManager[object]:
    """It would hide the prior in a factor, and the moves already go round the circle."""
    return mock.patch.object(CircularReparam, "__call__", lambda _, __, fn, obs: (fn, obs))


def given_value(site: Message, trace: Trace, plate: str) -> Array | None:
    """The value of a sample site that is not the sampler's to choose, which counts as observed."""
    value, name = site["value"], str(site["name"])
    if name.endswith(_UNOBSERVED) and name.removesuffix(_UNOBSERVED) + _OBSERVED in trace:
        value = trace[name.removesuffix(_UNOBSERVED) + _OBSERVED]["value"]
    if value is None:
        return None
    site["is_observed"] = True
    is_by_state = any(frame.name.endswith(plate) for frame in site["cond_indep_stack"])
    if is_by_state and jnp.ndim(value) < len(site["fn"].shape()):
        return jnp.broadcast_to(value, site["fn"].shape())
    return value


def with_masks_apart(trace: Trace) -> Trace:
    """Each masked observation as one site, whose entry "mask" is true where a cell counts."""
    masked = [
        name.removesuffix(_UNOBSERVED) for name in map(str, trace) if name.endswith(_UNOBSERVED)
    ]
    for stem in (one for one in masked if one + _OBSERVED in trace):
        del trace[stem + _UNOBSERVED]
        trace[stem] = trace.pop(stem + _OBSERVED)
    for site in trace.values():
        fn = site["fn"] if site.get("is_observed") else None
        while isinstance(
            fn, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution
        ):
            if isinstance(fn, dist.MaskedDistribution):
                mask = fn._mask
                mask = mask[(..., *[None] * fn.event_dim)] if jnp.ndim(mask) else mask
                site["fn"], site["mask"] = fn.base_dist, site.get("mask", True) & mask
            fn = fn.base_dist
    return trace
