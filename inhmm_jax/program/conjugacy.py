"""Exact conditionals of the sites that a model declares conjugate: the paper's (3.9) and (3.10).

Each rule reads its sufficient statistics from the distributions that depend on the site, so it
serves any covariates, exposures and offsets. `inspection.claims` checks that a rule applies.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from inhmm_jax import families
from inhmm_jax.families.base import Role
from inhmm_jax.families.field_order import leaves_of
from inhmm_jax.moves.gaussian_and_gamma import Gaussian, gaussian_step, reflect_gamma
from inhmm_jax.numerics import linalg
from inhmm_jax.numerics.control_flow import sum_by
from inhmm_jax.program import evaluate
from inhmm_jax.program.structure import Inputs, ModelError, Params, Program, Site


class Given(NamedTuple):
    """What a conditional is conditioned on. A joint response is observed in whole rows."""

    params: Params
    path: Int[Array, " time"]
    occupied: Bool[Array, " slots"]
    inputs: Inputs


Latents = Mapping[str, Array]  # by response or site


class _Factor(NamedTuple):
    """A site's density, as rows: one a step, one a slot, or just one."""

    fn: families.Fn
    value: Float[Array, "rows *rest"]
    counts: Bool[Array, "rows *rest"]
    slot: Int[Array, " rows"]


class _Rule:
    def __init__(
        self, program: Program, site: Site, given: Given, latents: Latents, role: Role
    ) -> None:
        self.program, self.site, self.given, self.latents = program, site, given, latents
        self.current, self.role = given.params[site.name], role

    def terms(self, value: Array) -> tuple[_Factor, list[_Factor]]:
        """The site's own term and those of its dependents, with the site set to `value`."""
        params, path, occupied, inputs = self.given
        params = params | {self.site.name: jnp.broadcast_to(value, self.current.shape)}
        trace = evaluate.run(self.program, params, path, inputs)
        responses = {response.name: response for response in self.program.responses}
        per_state = {site.name for site in self.program.state_sites}

        def term(name: str) -> _Factor:
            factor = plain_term(name)
            if name not in self.latents:
                return factor
            views = families.family_of(factor.fn).given_latent(self.latents[name], *factor[:3])
            found = (_Factor(*one, factor.slot) for one in views if self._is_conjugate(one[0]))
            return next(found, factor)

        def plain_term(name: str) -> _Factor:
            fn = families.unwrap(trace[name]["fn"])
            if name in responses:
                take = responses[name].take
                return _Factor(fn, take(inputs.y), take(inputs.scored), path)
            if name not in per_state:
                value = params[name][None]
                return _Factor(fn, value, jnp.ones(value.shape, bool), jnp.zeros(1, jnp.int32))
            counts = (occupied | self.site.per_state).reshape(
                (-1,) + (1,) * (params[name].ndim - 1)
            )
            slots = jnp.arange(len(occupied))
            return _Factor(fn, params[name], jnp.broadcast_to(counts, params[name].shape), slots)

        dependents = [term(name) for name in self.site.dependents]
        for name, dependent in zip(self.site.dependents, dependents, strict=True):
            if not self._is_conjugate(dependent.fn):
                raise ModelError(f"it is used by {name!r}, a {type(dependent.fn).__name__}")
        return term(self.site.name), dependents

    def _is_conjugate(self, fn: dist.Distribution) -> bool:
        family = families.family_of(fn)
        return self.role in family.conjugate_in and not family.needs_latent

    def total(self, term: _Factor, statistic: Array, shape: tuple[int, ...]) -> Array:
        """Sum a statistic of each row to `shape`, for each slot if the site has slots."""
        statistic = statistic.reshape(len(statistic), -1, *shape).sum(1)
        if self.site.per_state:
            return sum_by(term.slot, statistic, len(self.current))
        return statistic.sum(0)

    def add_up(self, terms: list[_Factor], statistics: Callable[[_Factor], list[Any]]) -> Any:
        """Each of the statistics, on a first axis. One pass over the rows serves them all."""

        def of(term: _Factor) -> Array:
            masked = [jnp.where(term.counts, one, 0.0) for one in statistics(term)]
            stacked = jnp.stack(jnp.broadcast_arrays(*masked), -1)
            return jnp.moveaxis(self.total(term, stacked, (*self.site.shape, len(masked))), -1, 0)

        return sum(map(of, terms)) if terms else jnp.zeros(1)


_FEW_COLUMNS = 8  # beyond these, a product for each would take more room than it saves time


def _whitened(term: _Factor) -> Array:
    residual = jnp.where(term.counts, term.value - term.fn.loc, 0)
    if not term.fn.event_shape:
        return residual / term.fn.scale
    root = jnp.broadcast_to(term.fn.scale_tril, residual.shape + residual.shape[-1:])
    return linalg.solve_lower(root, residual)


def _normal(rule: _Rule) -> Gaussian:
    size = math.prod(rule.site.shape)

    def residuals(step: Array) -> list[Array]:
        own, dependents = rule.terms(rule.current + step.reshape(rule.site.shape))
        return [_whitened(term).reshape(len(term.value), -1) for term in (own, *dependents)]

    own, dependents = rule.terms(rule.current)
    zero = jnp.zeros(size)
    total: Any = 0  # the precision, with minus the linear term as one more column
    for term, residual, design in zip(
        (own, *dependents), residuals(zero), jax.jacfwd(residuals)(zero), strict=True
    ):
        both = jnp.concatenate([design, residual[..., None]], -1)
        if rule.site.per_state and design.shape[1] > _FEW_COLUMNS:
            total += rule.total(term, design.mT @ both, (size, size + 1))
        elif rule.site.per_state:
            total += rule.total(term, design[..., None] * both[..., None, :], (size, size + 1))
        else:
            total += jnp.einsum("rki,rkj->ij", design, both)[None]
    return Gaussian(total[..., :-1], -total[..., -1])


def _inverse_gamma(rule: _Rule) -> dist.Distribution:
    own, terms = rule.terms(jnp.ones(()))
    totals = rule.add_up(terms, lambda term: [0.5, _whitened(term) ** 2 / 2])
    return dist.InverseGamma(own.fn.concentration + totals[0], own.fn.rate + totals[-1])


def _inverse_wishart(rule: _Rule) -> dist.Distribution:
    own, terms = rule.terms(jnp.eye(rule.site.shape[-1]))
    freedom, scale = own.fn.concentration, own.fn.scale_matrix
    for term in terms:
        white = _whitened(term)
        freedom += rule.total(term, term.counts[..., 0] * 1.0, ())
        scale += rule.total(term, white[..., None] * white[..., None, :], rule.site.shape)
    return dist.InverseWishart(freedom, scale_matrix=scale)


def _gamma(rule: _Rule) -> dist.Distribution:
    own, terms = rule.terms(jnp.ones(()))
    totals = rule.add_up(terms, lambda term: [term.value, term.fn.rate])
    return dist.Gamma(own.fn.concentration + totals[0], own.fn.rate + totals[-1])


def _beta(rule: _Rule) -> dist.Distribution:
    own, terms = rule.terms(rule.current)
    totals = rule.add_up(
        terms, lambda term: [term.value, getattr(term.fn, "total_count", 1) - term.value]
    )
    return dist.Beta(own.fn.concentration1 + totals[0], own.fn.concentration0 + totals[-1])


def _dirichlet(rule: _Rule) -> dist.Distribution:
    own, terms = rule.terms(rule.current)

    def as_counts(term: _Factor) -> _Factor:
        if term.fn.event_shape:
            return term
        hits = (term.value[..., None] == jnp.arange(rule.site.shape[-1])) * 1.0
        return term._replace(value=hits, counts=term.counts[..., None])

    counts = rule.add_up([as_counts(term) for term in terms], lambda term: [term.value])[0]
    return dist.Dirichlet(own.fn.concentration + counts)


class ConjugatePrior(NamedTuple):
    role: Role  # which a dependent's family must list in `conjugate_in`
    form: Literal["affine", "square root", "multiple", "copy"]  # of that parameter, in the site
    conditional: Callable[[_Rule], Gaussian | dist.Distribution]
    gamma_power: int = 0  # if this power of the site has a gamma distribution


PRIORS: dict[type, ConjugatePrior] = {
    dist.Normal: ConjugatePrior("mean", "affine", _normal),
    dist.StudentT: ConjugatePrior("mean", "affine", _normal),
    dist.MultivariateNormal: ConjugatePrior("mean", "affine", _normal),
    dist.InverseGamma: ConjugatePrior("variance", "square root", _inverse_gamma, -1),
    dist.InverseWishart: ConjugatePrior("covariance", "square root", _inverse_wishart),
    dist.Gamma: ConjugatePrior("rate", "multiple", _gamma, 1),
    dist.Beta: ConjugatePrior("probability", "copy", _beta),
    dist.Dirichlet: ConjugatePrior("shares", "copy", _dirichlet),
}


def draw_latents(key: PRNGKeyArray, program: Program, given: Given) -> Latents:
    """For each response or prior that is conjugate only given a latent variable."""
    sites = [site for site in program.sites if site.update == "conjugate"]
    used = {name for site in sites for name in site.dependents}
    trace, latents = evaluate.run(program, given.params, given.path, given.inputs), {}
    for index, response in enumerate(program.responses):
        fn = families.unwrap(trace[response.name]["fn"])
        if response.name in used and (family := families.family_of(fn)).needs_latent:
            value, observed = response.take(given.inputs.y), response.take(given.inputs.scored)
            own_key = jax.random.fold_in(key, index)
            latents[response.name] = family.draw_latent(own_key, fn, value, observed)
    for index, site in enumerate(sites, len(program.responses)):
        fn, value = families.unwrap(trace[site.name]["fn"]), given.params[site.name]
        if (family := families.family_of(fn)).needs_latent:
            own_key, everywhere = jax.random.fold_in(key, index), jnp.ones(value.shape, bool)
            latents[site.name] = family.draw_latent(own_key, fn, value, everywhere)
    return latents


def conditional(
    program: Program, site: Site, given: Given, latents: Latents
) -> Gaussian | dist.Distribution:
    trace = evaluate.run(program, given.params, given.path, given.inputs)
    family = type(families.unwrap(trace[site.name]["fn"]))
    if family not in PRIORS:
        raise ModelError(f"its prior, {family.__name__}, has no conjugate rule")
    prior = PRIORS[family]
    return prior.conditional(_Rule(program, site, given, latents, prior.role))


def draw_conditional(
    key: PRNGKeyArray,
    program: Program,
    site: Site,
    given: Given,
    latents: Latents,
    *,
    reflect: bool = False,
) -> Array:
    """An independent draw; or with `reflect`, where the family allows, an overrelaxed one."""
    current, target = given.params[site.name], conditional(program, site, given, latents)
    if isinstance(target, Gaussian):
        return current + gaussian_step(key, target, reflect=reflect).reshape(current.shape)
    draw_key, reflect_key = jax.random.split(key)
    drawn = families.draw(draw_key, target, current.shape)
    if reflect and (power := PRIORS[type(target)].gamma_power):
        gamma = jnp.broadcast_arrays(
            current**power, drawn**power, *(getattr(target, n) for n in ("concentration", "rate"))
        )
        drawn = reflect_gamma(reflect_key, *gamma) ** power
    # Gamma draws are rounded to finite numbers, which would hide an overflow of the statistics.
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in leaves_of(target)]).all()
    return jnp.where(finite, drawn, jnp.nan)


def log_conditional_ratio(
    program: Program, site: Site, given: Given, value: Array
) -> Float[Array, ""]:
    """The log of the conditional density at `value`, over that at the current value."""
    current, target = given.params[site.name], conditional(program, site, given, {})
    if isinstance(target, Gaussian):
        step = (value - current).reshape(target.linear.shape)
        return (target.linear * step).sum() - jnp.einsum(
            "gi,gij,gj", step, target.precision, step
        ) / 2
    return jnp.sum(target.log_prob(value) - target.log_prob(current))
