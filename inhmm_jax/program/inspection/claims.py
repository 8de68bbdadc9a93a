"""Checking that a site which is declared conjugate is so."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from inhmm_jax import families
from inhmm_jax.compilation.lowering import lower
from inhmm_jax.program import conjugacy, evaluate
from inhmm_jax.program.effect_handlers import Replay
from inhmm_jax.program.inspection.expressions import Expressions
from inhmm_jax.program.inspection.forms import Form, forms_in
from inhmm_jax.program.structure import Inputs, ModelError, Program, Site

_SLOTS = 5
_ROUNDING = 1e-4
_QUICKLY: dict[str, Any] = {"xla_backend_optimization_level": 0}
_AUGMENTED = (dist.StudentT, dist.MixtureSameFamily)  # normal given a latent, if they are responses
_MEAN = dict.fromkeys([dist.Normal, dist.MultivariateNormal, *_AUGMENTED], "loc")
_SCALE = dict.fromkeys([dist.Normal, *_AUGMENTED], "scale")
# For each prior: the parameter of each family that the site may enter, and the form it must take.
_PAIRS: dict[type, tuple[dict[Any, str], Any]] = {
    dist.Normal: (_MEAN, lambda form: form.is_affine),
    dist.MultivariateNormal: (_MEAN, lambda form: form.is_affine),
    dist.InverseGamma: (
        _SCALE | {dist.MultivariateNormal: "scale_tril"},
        lambda form: form.is_power(0.5),
    ),
    dist.InverseWishart: ({dist.MultivariateNormal: "scale_tril"}, lambda form: form.is_power(0.5)),
    dist.Gamma: ({dist.Poisson: "rate"}, lambda form: form.is_power(1)),
    dist.Beta: (
        {dist.BernoulliProbs: "probs", dist.BinomialProbs: "probs"},
        lambda form: form.kind == "copy",
    ),
    dist.Dirichlet: (
        dict.fromkeys(
            [dist.CategoricalProbs, dist.MultinomialProbs, dist.MixtureSameFamily], "probs"
        ),
        lambda form: form.kind == "copy",
    ),
}


def settle_claim(model: Expressions, program: Program, site: Site) -> Site:
    """`site`, to be moved by gradients if its claim cannot be proved. A plainly false one raises.

    The form of the program is the proof. Numbers can only refute a claim, since a term that spoils
    it may be too small to see at the values tried.
    """
    if any(one.per_sequence for one in program.sites if one.name in (site.name, *site.dependents)):
        return site._replace(update="gradient")
    traced = model.traced
    parameters, has_form = _PAIRS.get(traced.families[site.name][0], ({}, None))
    forms: dict[Any, Form] = dict(
        zip(traced.labels, forms_in(site.name, traced.jaxpr), strict=False)
    )
    is_proved, is_aligned = has_form is not None, site.slot_axis in (None, 0)
    responses = [response.name for response in program.responses]
    for name in site.dependents:
        family = traced.families[name][0]
        field = parameters.get(family) if name in responses or family not in _AUGMENTED else None
        others = [
            form
            for (kind, of), form in forms.items()
            if of == name and kind not in (field, "density")
        ]
        is_proved = is_proved and (field, name) in forms and has_form(forms[field, name])
        is_proved = is_proved and all(form.kind == "free" for form in others)
        is_aligned = (
            is_aligned and is_proved and (field == "loc" or _is_aligned(model, site, field, name))
        )
    if not (is_proved and is_aligned):
        _try_to_refute(program, site, traced.inputs)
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


def _in_whole_rows(program: Program, inputs: Inputs) -> Inputs:
    """The rules see a joint response only once a sweep has completed its rows."""
    observed: Any = np.array(inputs.observed)
    joint = [kind.__name__ for kind in families.ELLIPTICAL]
    for response in program.responses:
        if response.family in joint:
            observed[:, list(response.columns)] = True
    return inputs._replace(observed=observed)


def _try_to_refute(program: Program, site: Site, inputs: Inputs) -> None:
    rng, factors = np.random.default_rng(0), (1.0, 1e-3, 1e3)
    path = jnp.asarray(rng.integers(_SLOTS, size=len(inputs.y)))

    def values(key: Any, wide: Any) -> Any:
        """Distinct values in each support: near one, or if `wide` on the scale of their prior."""

        def choose(name: str, fn: dist.Distribution) -> Any:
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

    def terms(params: Any) -> Any:
        trace = evaluate.run(program, params, path, inputs)
        by_step = evaluate.log_likelihoods(program, trace, inputs)
        found = evaluate.log_priors(program, trace)
        found |= {response.name: by_step[n] for n, response in enumerate(program.responses)}
        return jnp.concatenate([found[name].ravel() for name in (site.name, *site.dependents)])

    def is_refuted(wide: Any, factor: Any) -> Any:
        params, other = (values(key, wide) for key in jax.random.split(jax.random.key(0)))
        value = other[site.name] * factor
        given = conjugacy.Given(params, path, jnp.ones(_SLOTS, bool), inputs)
        claimed = conjugacy.log_conditional_ratio(program, site, given, value)
        before, after = terms(params), terms(params | {site.name: value})
        size = (abs(before) + abs(after)).sum()
        return jnp.isfinite(size) & ~(abs(claimed - (after - before).sum()) <= _ROUNDING * size)

    inputs = jax.tree.map(jnp.asarray, _in_whole_rows(program, inputs))
    try:
        if site.slot_axis not in (None, 0):
            raise ModelError(
                "it has a plate to the left of the states; use .to_event() for vectors"
            )
        trial = lower(is_refuted, True, 1.0).compile(_QUICKLY)
        for factor in factors[:1] if site.family in ("Beta", "Dirichlet") else factors:
            if trial(True, factor) or trial(False, factor):
                raise ModelError(f"{list(site.dependents)} do not use it in the conjugate way")
    except (ValueError, TypeError) as error:
        raise ModelError(
            f"Site {site.name!r} is declared conjugate, but {error}. "
            "Declare it with numpyro.sample, and a gradient-based move will draw it."
        ) from error
