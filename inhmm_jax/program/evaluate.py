"""A model as functions of arrays: likelihoods, priors and prior draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from inhmm_jax import families
from inhmm_jax.compilation import cache
from inhmm_jax.numerics.control_flow import select
from inhmm_jax.program.effect_handlers import Replay, Trace, placeholder
from inhmm_jax.program.structure import Inputs, Params, Program, Site, plate_axes

# Takes a site, its distribution and its current value; returns the value that the model is to see.
Replace = Callable[[Site, dist.Distribution, Any], Any]


def to_model_layout(site: Site, value: Array) -> Array:
    axes = plate_axes(site)
    return jnp.moveaxis(value, range(len(axes)), axes) if axes else value


def slots_first(site: Site, value: Array) -> Array:
    axes = plate_axes(site)
    return jnp.moveaxis(value, axes, range(len(axes))) if axes else jnp.asarray(value)


def run(
    program: Program,
    params: Params,
    path: Int[Array, " steps"],
    inputs: Inputs,
    replace: Replace | None = None,
) -> Trace:
    sites = {site.name: site for site in program.sites}

    def choose(name: str, fn: dist.Distribution) -> Array:
        value = to_model_layout(sites[name], params[name])
        return value if replace is None else replace(sites[name], fn, value)

    num_slots = len(params[program.state_sites[0].name])
    return Replay(program, inputs, path, num_slots).trace(choose)


def values_of(sites: tuple[Site, ...], trace: Trace) -> Params:
    return {site.name: slots_first(site, trace[site.name]["value"]) for site in sites}


def take_slots(program: Program, params: Params, slots: Int[Array, " width"]) -> Params:
    return params | {site.name: params[site.name][slots] for site in program.state_sites}


def log_likelihoods(
    program: Program, trace: Trace, inputs: Inputs, *, store_terms: bool = False
) -> Float[Array, "sites time"]:
    """The log likelihood of each response site at each step; 0 where it is not scored."""
    return jnp.stack(
        [
            families.log_likelihood(
                trace[response.name]["fn"],
                response.take(inputs.y),
                response.take(inputs.scored),
                partial_rows=program.has_partial_rows and not program.imputes,
                store_terms=store_terms,
            )
            for response in program.responses
        ]
    )


@cache.briefly
def masses(program: Program, inputs: Inputs) -> Bool[Array, "time responses"]:
    """The cells of y whose likelihood is a probability, as a hurdle's zeros and censored ones."""
    trace = run_in_slot(program, placeholders(program, inputs, 1), jnp.int32(0), inputs)
    found = jnp.zeros(inputs.y.shape, bool)
    for response in program.responses:
        own = families.is_mass(trace[response.name]["fn"], response.take(inputs.y))
        found = found.at[:, list(response.columns)].set(own.reshape(len(found), -1))
    return found


def run_in_slot(program: Program, params: Params, slot: Int[Array, ""], inputs: Inputs) -> Trace:
    """The model with one slot alone, occupied at every step."""
    path = jnp.zeros(1 if program.broadcasts else len(inputs.y), jnp.int32)
    return run(program, take_slots(program, params, slot[None]), path, inputs)


def log_likelihood_by_slot(
    program: Program, params: Params, inputs: Inputs, slots: Int[Array, " width"]
) -> Float[Array, "width time"]:
    def in_slot(slot: Array) -> Array:
        return log_likelihoods(program, run_in_slot(program, params, slot, inputs), inputs).sum(0)

    return jax.vmap(in_slot)(slots)


def total_by_slot(site: Site, terms: Array) -> Float[Array, "*slots"]:
    """Sum terms in the model's layout: to one a slot, or to a scalar if the site is shared."""
    if not site.per_state:
        return terms.sum()
    terms = slots_first(site, terms)
    return terms.reshape(len(terms), -1).sum(1)


def log_priors(program: Program, trace: Trace) -> dict[str, Float[Array, "*slots"]]:
    """p₀(θ_k) and p₀(ψ), of the paper's (2.2) and (2.3)."""

    def log_prior(site: Site) -> Array:
        fn, value = families.unwrap(trace[site.name]["fn"]), trace[site.name]["value"]
        return total_by_slot(site, families.log_density(fn, value))

    return {site.name: log_prior(site) for site in program.sites}


def log_side(program: Program, trace: Trace, inputs: Inputs) -> Float[Array, ""]:
    """What factors and side data add to the density of the shared parameters."""
    total = jnp.zeros(())
    for site in program.side_sites:
        terms = side_terms(trace[site.name])
        total += (jnp.where(jnp.asarray(inputs.active), terms.T, 0) if site.by_row else terms).sum()
    return total


def side_terms(site: dict[str, Any]) -> Float[Array, "..."]:
    return jnp.asarray(site["fn"].log_prob(jnp.asarray(site["value"])))


def redraw_empty_slots(
    key: PRNGKeyArray,
    program: Program,
    params: Params,
    occupied: Bool[Array, " slots"],
    inputs: Inputs,
) -> Params:
    """Draw the parameters of every empty slot from their prior (2.2), given the shared ones."""
    sites = program.state_sites
    keys = dict(zip(sites, jax.random.split(key, len(sites)), strict=True))

    def redraw(site: Site, fn: dist.Distribution, value: Array) -> Array:
        if not site.per_state:
            return value
        if site.update == "permutation":
            return _deal_numbers(keys[site], value, occupied, program.num_sticks or 1)
        fresh = families.draw(keys[site], fn).astype(value.dtype)
        if jnp.issubdtype(value.dtype, jnp.floating):
            largest = jnp.finfo(value.dtype).max  # a very vague prior can overflow
            fresh = fresh.clip(-largest, largest)
        return to_model_layout(
            site, select(occupied, slots_first(site, value), slots_first(site, fresh))
        )

    path = jnp.zeros(len(inputs.y), jnp.int32)
    return params | values_of(sites, run(program, params, path, inputs, redraw))


def _deal_numbers(
    key: PRNGKeyArray, numbers: Int[Array, " slots"], occupied: Bool[Array, " slots"], count: int
) -> Int[Array, " slots"]:
    """A beam opens the first empty slots, so those get the states not in use, in random order."""
    is_taken = ((jnp.arange(count)[:, None] == numbers) & occupied).any(1)
    order = jnp.argsort(jax.random.uniform(key, (count,)) + 2 * is_taken).astype(numbers.dtype)
    return jnp.where(occupied, numbers, order[(jnp.cumsum(~occupied) - 1) % count])


def placeholders(program: Program, inputs: Inputs, num_slots: int) -> Params:
    """Values of the right shapes, types and supports."""
    replay = Replay(program, inputs, jnp.zeros(len(inputs.y), jnp.int32), num_slots)
    return values_of(program.sites, replay.trace(placeholder))


def central_value(name: str, fn: dist.Distribution) -> Array:
    """The prior's mean where it has one, and else any value in its support."""
    fallback = jnp.broadcast_to(placeholder(name, fn), fn.shape())
    if fn.support.is_discrete or len(families.unwrap(fn).event_shape) > 1:
        return fallback
    try:
        mean = jnp.broadcast_to(fn.mean, fn.shape())
    except NotImplementedError:
        return fallback
    return jnp.where(jnp.isfinite(mean).all(), mean, fallback).astype(float)


def central_values(program: Program, inputs: Inputs, num_slots: int) -> Params:
    replay = Replay(program, inputs, jnp.zeros(len(inputs.y), jnp.int32), num_slots)
    return values_of(program.sites, replay.trace(central_value))


@cache.briefly
def site_densities(
    program: Program,
    params: Params,
    path: Int[Array, " time"],
    occupied: Bool[Array, " slots"],
    inputs: Inputs,
) -> tuple[Float[Array, "sites slots"], Float[Array, "responses time"]]:
    """Log priors in the occupied slots, and log likelihoods.

    A shared site's prior stands in the first slot, and side sites join the first entry of all.
    """
    trace = run(program, params, path, inputs)
    priors = [
        jnp.where(occupied if v.ndim else jnp.arange(len(occupied)) == 0, v, 0)
        for v in log_priors(program, trace).values()
    ]
    priors[0] = priors[0].at[0].add(log_side(program, trace, inputs))
    return jnp.stack(priors), log_likelihoods(program, trace, inputs)
