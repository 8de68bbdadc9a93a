"""A model as a JAX program, with its densities, predictors and derived values as results."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions.transforms import biject_to

from inhmm_jax import families
from inhmm_jax.families.base import is_array
from inhmm_jax.families.field_order import parts_of
from inhmm_jax.program import effect_handlers, evaluate
from inhmm_jax.program.inspection.interpreter import latent
from inhmm_jax.program.structure import Inputs, ModelError, Program


class Traced(NamedTuple):
    """The program takes the path, the inputs, and the responses to score."""

    jaxpr: Any
    labels: list[tuple[str, str]]  # of the first results: the kind of each, and its site
    shapes: dict[str, tuple[int, ...]]  # of each site's value
    families: dict[str, list[type]]  # each site's distribution, and then the classes inside it
    inputs: Inputs
    num_slots: int
    num_sequences: int


def trace(
    program: Program, inputs: Inputs, num_slots: int, path_length: int | None = None
) -> Traced:
    """Results beyond the labelled ones are there for the fingerprint."""
    labels: list[tuple[str, str]] = []
    shapes, classes = {}, {}

    def any_value(name: str, fn: dist.Distribution) -> Array:
        dtype = jax.dtypes.canonicalize_dtype(int if fn.support.is_discrete else float)
        return latent.bind(name=name, shape=fn.shape(), dtype=dtype)

    def run(path: Array, inputs: Inputs, scored: Array) -> list[Any]:
        replay = effect_handlers.Replay(program, inputs, path, num_slots)
        sites = replay.trace(any_value)
        by_step = evaluate.log_likelihoods(program, sites, inputs._replace(y=scored))
        results = {("density", r.name): by_step[n] for n, r in enumerate(program.responses)}
        if replay.predictors is not None and not program.prior.homogeneous:
            results["density", program.path_name] = replay.predictors
        rest: list[Any] = []
        for name, site in sites.items():
            if site["type"] == "deterministic" and not is_array(site["value"]):
                continue
            if site.get("is_observed") and ("density", name) not in results:
                results["side", name] = evaluate.side_terms(site)
                if not isinstance(families.unwrap(site["fn"]), dist.Unit):
                    results["value", name] = jnp.asarray(site["value"])
                continue
            if "mask" in site:
                results["mask", name] = site["mask"]
            if site["type"] in ("sample", "deterministic"):
                results["value", name] = jnp.asarray(site["value"])
                shapes[name] = results["value", name].shape
            if site["type"] == "sample":
                fn = families.unwrap(site["fn"])
                parts = list(parts_of(fn))
                classes[name] = [type(part) for part in parts if _is_node(part)] or [type(fn)]
                if not site["is_observed"]:
                    results["density", name] = families.log_density(fn, site["value"])
                results |= {
                    (field, name): value
                    for field, value in families.family_of(fn).parameters(fn).items()
                }
                rest += filter(is_array, parts)
                if not all(kind.__module__.startswith("numpyro.") for kind in classes[name]):
                    rest += _other_methods(fn, site["value"])
        labels.extend(results)
        return [jnp.asarray(value) for value in (*results.values(), *rest)]

    path = np.zeros(path_length or len(inputs.y), np.int32)
    try:
        with effect_handlers.NUMPYRO_LOCK:  # densities read the switch too
            jaxpr = jax.make_jaxpr(run)(path, inputs, inputs.y)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ModelError(
            "The model uses NumPy or Python logic on its data, which cannot be compiled. Use "
            "jax.numpy, or wrap a summary of the data as inhmm.learned(name, lambda: ...)."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise ModelError(
            f"The model fails when the number of steps, states or sequences changes: {error}\n"
            "Pass every series that it needs through covariates=, and size nothing by hand."
        ) from error
    return Traced(jaxpr, labels, shapes, classes, inputs, num_slots, program.num_sequences)


def _is_node(part: object) -> bool:
    return not jax.tree_util.all_leaves([part]) and type(part).__module__ != "builtins"


def _other_methods(fn: dist.Distribution, value: object) -> list[Array]:
    """A user's class may be edited in any method, and no version number tells."""
    methods = (
        lambda: fn.sample(jax.random.key(0)),
        lambda: fn.mean,
        lambda: fn.cdf(value),
        lambda: biject_to(fn.support).inv(value),
    )
    results = []
    for method in methods:
        with contextlib.suppress(Exception):  # if it is ever needed, it will raise there
            results.append(jnp.asarray(method()))
    return results
