"""Checking that a site which is declared conjugate is so."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions.transforms import biject_to

from inhmm_jax import families
from inhmm_jax.compilation.lowering import lower
from inhmm_jax.program import conjugacy, evaluate
from inhmm_jax.program.effect_handlers import Replay
from inhmm_jax.program.inspection.expressions import Expressions
from inhmm_jax.program.inspection.forms import Form, forms_in
from inhmm_jax.program.inspection.traced import Traced
from inhmm_jax.program.structure import Inputs, ModelError, Program, Site

_SLOTS = 5
_ROUNDING = 1e-4
_QUICKLY: dict[str, Any] = {"xla_backend_optimization_level": 0}
_FORMS: dict[str, Callable[[Form], bool]] = {
    "affine": lambda form: form.is_affine,
    "square root": lambda form: form.is_power(0.5),
    "multiple": lambda form: form.is_power(1),
    "copy": lambda form: form.kind == "copy",
}


def check_claim(model: Expressions, program: Program, site: Site) -> Site:
    """`site`, to be moved by gradients if its claim cannot be proved. A plainly false one raises.

    The form of the program is the proof. Numbers can only refute a claim, since a term that spoils
    it may be too small to see at the values tried.
    """
    if any(one.per_sequence for one in program.sites if one.name in (site.name, *site.dependents)):
        return site._replace(update="gradient")
    if any(site.name in one.informs for one in program.side_sites):
        return site._replace(update="gradient")
    traced = model.traced
    prior = conjugacy.PRIORS.get(traced.families[site.name][0])
    forms: dict[Any, Form] = dict(
        zip(traced.labels, forms_in(site.name, traced.jaxpr), strict=False)
    )
    is_proved, is_aligned = prior is not None, site.slot_axis in (None, 0)
    responses = [response.name for response in program.responses]
    for name in site.dependents:
        family, field = families.family_of(traced.families[name][0]), None
        if prior is not None and (name in responses or not family.needs_latent):
            field = family.conjugate_in.get(prior.role)
        others = [
            form
            for (kind, of), form in forms.items()
            if of == name and kind not in (field, "density")
        ]
        form = forms.get((field, name))
        is_proved &= prior is not None and form is not None and _FORMS[prior.form](form)
        is_proved = is_proved and all(form.kind == "free" for form in others)
        is_aligned = (
            is_aligned and is_proved and (field == "loc" or _is_aligned(model, site, field, name))
        )
    if not (is_proved and is_aligned):
        is_share = prior is not None and prior.form == "copy"
        _try_to_refute(program, site, _in_whole_rows(program, traced), is_share=is_share)
    return site if is_proved else site._replace(update="gradient")


def _is_aligned(model: Expressions, site: Site, field: Any, name: str) -> bool:
    """Whether the site's elements serve the last axes of a parameter, one each and in order."""
    parameter, size = model.results[field, name], math.prod(site.shape)
    first, last = parameter.span(model.source_of(site))
    if size == 1:
        return True
    if field == "scale_tril" or parameter.shape[-len(site.shape) :] != site.shape:
        return False
    return bool(((first == last) & (first % size == np.arange(size).reshape(site.shape))).all())


def _in_whole_rows(program: Program, traced: Traced) -> Inputs:
    """The rules see a joint response only once a sweep has completed its rows."""
    observed: Any = np.array(traced.inputs.observed)
    for response in program.responses:
        if families.family_of(traced.families[response.name][0]).allows_gaps:
            observed[:, list(response.columns)] = True
    return traced.inputs._replace(observed=observed)


def _try_to_refute(program: Program, site: Site, inputs: Inputs, *, is_share: bool) -> None:
    rng, factors = np.random.default_rng(0), (1.0, 1e-3, 1e3)
    path = jnp.asarray(rng.integers(_SLOTS, size=len(inputs.y)))

    def values(key: Array, wide: Array, inputs: Inputs) -> Any:
        """Distinct values in each support: near one, or if `wide` on the scale of their prior."""

        def choose(name: str, fn: dist.Distribution) -> Array:
            own_key = jax.random.fold_in(key, [one.name for one in program.sites].index(name))
            if fn.support.is_discrete:
                return fn.sample(own_key)
            transform, base = biject_to(fn.support), families.unwrap(fn)
            free = jax.random.uniform(own_key, transform.inverse_shape(fn.shape()), minval=-1)
            spread = getattr(base, "scale", 1.0) if base.support is dist.constraints.real else 1.0
            on_scale = transform.inv(evaluate.central_value(name, fn)) + free * spread
            return transform(jnp.where(wide & jnp.isfinite(on_scale), on_scale, free))

        return evaluate.values_of(
            program.sites, Replay(program, inputs, path, _SLOTS).trace(choose)
        )

    def terms(params: Any, inputs: Inputs) -> Any:
        trace = evaluate.run(program, params, path, inputs)
        by_step = evaluate.log_likelihoods(program, trace, inputs)
        found = evaluate.log_priors(program, trace)
        found |= {response.name: by_step[n] for n, response in enumerate(program.responses)}
        return jnp.concatenate([found[name].ravel() for name in (site.name, *site.dependents)])

    def is_refuted(wide: Array, factor: Array, inputs: Inputs) -> Array:
        params, other = (values(key, wide, inputs) for key in jax.random.split(jax.random.key(0)))
        value = other[site.name] * factor
        given = conjugacy.Given(params, path, jnp.ones(_SLOTS, bool), inputs)
        claimed = conjugacy.log_conditional_ratio(program, site, given, value)
        before, after = terms(params, inputs), terms(params | {site.name: value}, inputs)
        size = (abs(before) + abs(after)).sum()
        return jnp.isfinite(size) & ~(abs(claimed - (after - before).sum()) <= _ROUNDING * size)

    try:
        if site.slot_axis not in (None, 0):
            raise ModelError(
                "it has a plate to the left of the states; use .to_event() for vectors"
            )
        trial = lower(is_refuted, True, 1.0, inputs).compile(_QUICKLY)
        for factor in factors[:1] if is_share else factors:
            if trial(True, factor, inputs) or trial(False, factor, inputs):
                raise ModelError(f"{list(site.dependents)} do not use it in the conjugate way")
    except (ValueError, TypeError) as error:
        raise ModelError(
            f"Site {site.name!r} is declared conjugate, but {error}. "
            "Declare it with numpyro.sample, and a gradient-based move will draw it."
        ) from error
