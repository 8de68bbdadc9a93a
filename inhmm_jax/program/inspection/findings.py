"""Filling in a `Program` from its traced model, once for each program that computes the same."""

import dataclasses
import threading
from collections.abc import Sequence
from typing import Any

import cachetools
import jax
import numpy as np
from numpyro.distributions import constraints

from inhmm_jax import families
from inhmm_jax.program import evaluate, padding, site_names
from inhmm_jax.program.conjugacy import Given
from inhmm_jax.program.inspection import claims, dependence, sites
from inhmm_jax.program.inspection.digest import digest
from inhmm_jax.program.inspection.expressions import Expressions
from inhmm_jax.program.inspection.forms import forms_in
from inhmm_jax.program.inspection.side_sites import side_sites
from inhmm_jax.program.inspection.traced import Traced, trace
from inhmm_jax.program.recording import Recording
from inhmm_jax.program.structure import Inputs, ModelError, Program
from inhmm_jax.program.user_update import draw_user_sites

_MANY_SLOTS = 67
_DELAY = 257  # rows; a prime, so that no usual cycle in the row number hides


def inspect_model(
    program: Program, recording: Recording, inputs: Inputs, gibbs_sites: Sequence[str]
) -> Program:
    """No finding rests on the values of the data, so the fingerprint may stand for them all."""
    site_names.check_names(
        (n for n, site in recording.trace.items() if site["type"] != "plate"), "site"
    )
    site_names.check_names(recording.constants, "learned value", ())
    sites.check_latent_sites(recording.trace, gibbs_sites)
    base = trace(program, inputs, recording.num_slots)
    updates = sites.updates_of(recording.trace, gibbs_sites)
    notes = (
        program.path_name,
        updates,
        base.labels,
        base.families,
        list(recording.trace),
        jax.tree.structure(inputs),
    )
    fingerprint, calls_back = digest(base.jaxpr, *notes, program.responses)
    found = _find(
        (fingerprint, bool(recording.data.sequence.any())), program, recording, base, gibbs_sites
    )
    occasion = object() if calls_back else None
    program = dataclasses.replace(program, fingerprint=fingerprint, occasion=occasion, **found)
    return program if program.gibbs_fn is None else _with_user_update(program, inputs)


def sequences_stand_alone(program: Program, inputs: Inputs) -> bool:
    """Whether a sequence has the same densities whatever rows come before it."""
    # One that tells sequences apart would otherwise have been refused.
    return bool(program.num_sequences) or _are_exchangeable(program, inputs)


@cachetools.cached(
    cachetools.LRUCache(256), lambda program, _: program.fingerprint, threading.Lock()
)
def _are_exchangeable(program: Program, inputs: Inputs) -> bool:
    length = len(inputs.y)
    path = np.random.default_rng(0).permutation(length + _DELAY) % Recording.num_slots
    longer = inputs.by_row(lambda series: padding.pad(series, len(path)))
    position = np.append(np.arange(length), np.arange(_DELAY))
    try:
        first, second = (trace(program, one, Recording.num_slots) for one in (inputs, longer))
        dependence.check_sequences_are_exchangeable(
            Expressions(program, first, path[:length]),
            Expressions(program, second, path, position=position, delay=_DELAY),
            _DELAY,
        )
    except ModelError:
        return False
    return True


@cachetools.cached(cachetools.LRUCache(256), lambda key, *_: key, threading.Lock())
def _find(
    _key: tuple[str, bool],
    program: Program,
    recording: Recording,
    base: Traced,
    gibbs_sites: Sequence[str],
) -> dict[str, Any]:
    inputs, slots, rng = base.inputs, base.num_slots, np.random.default_rng(0)
    length = len(inputs.y)
    more = length + min(length // 4, 256) + 3
    long = trace(program, inputs.by_row(lambda series: padding.pad(series, more)), slots)
    wide = trace(program, inputs, _MANY_SLOTS)
    crowded = long
    if count := program.num_sequences:
        crowded = trace(dataclasses.replace(program, num_sequences=count + 2), long.inputs, slots)
    latents = sites.latent_sites(recording.trace, gibbs_sites, base, long, wide, crowded)
    program = dataclasses.replace(program, sites=latents)

    path = np.append(rng.permutation(length), rng.permutation(more - length)) % slots
    longer = Expressions(program, long, path)
    dependence.check_path(longer)
    dependence.check_observed_values(longer)
    latents = tuple(s._replace(dependents=dependence.dependents_of(longer, s)) for s in latents)
    memory, chained = dependence.find_memory(longer)
    model = Expressions(program, base, path[:length])
    seats = np.roll(np.arange(_MANY_SLOTS)[::-1], -1)  # no state keeps its slot, or its parity
    renumbered = Expressions(program, wide, model.path, seats=seats)
    side = side_sites(recording.trace, model, longer, renumbered)
    dependence.check_states_are_exchangeable(model, renumbered)
    dependence.check_length_is_irrelevant(model, longer)
    if count:
        position = np.append(np.arange(length), np.arange(more - length))
        delayed = Expressions(program, crowded, path, position=position, delay=more - length)
        dependence.check_sequences_are_exchangeable(model, delayed, more - length)
    elif memory and recording.data.sequence.any():
        position = np.append(np.arange(length // 2), np.arange(length - length // 2))
        apart = Expressions(program, base, model.path, position=position)
        dependence.check_sequences_are_apart(apart, length // 2)

    latents = dependence.with_columns_marked(model, latents)
    program = dataclasses.replace(program, sites=latents, side_sites=side)
    derived = sites.derived_sites(recording.trace, base, long, wide, crowded)
    return {
        "sites": tuple(
            claims.check_claim(model, program, site) if site.update == "conjugate" else site
            for site in latents
        ),
        "side_sites": side,
        "derived": tuple(
            dependence.describe_derived(d, model, longer, renumbered) for d in derived
        ),
        "unstorable": tuple(
            name
            for name, site in recording.trace.items()
            if site["type"] == "deterministic" and name not in [one.name for one in derived]
        ),
        "angles": _angles(model, recording),
        "memory": memory,
        "chained": chained,
        "broadcasts": _broadcasts(model),
    }


def _broadcasts(model: Expressions) -> bool:
    """Whether a path of length 1 will do for a constant path, which saves work."""
    program = model.program
    try:
        short = Expressions(program, trace(program, model.traced.inputs, 1, 1), np.zeros(1, int))
    except ModelError:
        return False

    def agrees(part: str, name: str) -> bool:
        few, many = (one.results[part, name].code for one in (short, model))
        steps = np.flatnonzero(model.path == 0)
        return np.array_equal(few.take(steps, 0, mode="clip"), many.take(steps, 0, mode="clip"))

    def has_same_density(name: str) -> bool:
        parts = families.family_of(model.traced.families[name][0]).determined_by
        return agrees("density", name) or (bool(parts) and all(agrees(one, name) for one in parts))

    return all(has_same_density(response.name) for response in program.responses)


def _angles(model: Expressions, recording: Recording) -> tuple[str, ...]:
    """Sites with a circular prior, and those that are or that turn a circular family's centre."""
    traced, samples = model.traced, {n: recording.trace[n] for n in model.traced.families}
    circular = [
        n for n, s in samples.items() if families.unwrap(s["fn"]).support is constraints.circular
    ]
    centres = [("loc", name) for name in circular if ("loc", name) in model.results]

    def turns_a_centre(name: str) -> bool:
        if name in samples:
            forms = dict(zip(traced.labels, forms_in(name, traced.jaxpr), strict=False))
            return any(forms[centre].kind in ("copy", "shift") for centre in centres)
        value = model.results["value", name]
        own = value.code[np.isnan(value.value)]
        return any(np.isin(model.results[centre].code, own).any() for centre in centres)

    responses = [response.name for response in model.program.responses]
    return tuple(
        name
        for name in traced.shapes
        if name not in responses and (name in circular or (centres and turns_a_centre(name)))
    )


def _with_user_update(program: Program, inputs: Inputs) -> Program:
    def update(*given: Any) -> Any:
        return draw_user_sites(jax.random.key(0), program, Given(*given))

    slots = Recording.num_slots
    params = jax.eval_shape(lambda given: evaluate.placeholders(program, given, slots), inputs)
    path, occupied = np.zeros(len(inputs.y), np.int32), np.ones(slots, bool)
    jaxpr = jax.make_jaxpr(update)(params, path, occupied, inputs)
    own, calls_back = digest(jaxpr)
    occasion = object() if calls_back else program.occasion
    return dataclasses.replace(
        program, fingerprint=f"{program.fingerprint} {own}", occasion=occasion
    )
