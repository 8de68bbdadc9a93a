"""The conditional density of a group of sites, on the real line, for gradient-based moves."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import constraints, transforms

from inhmm_jax import families
from inhmm_jax.moves.langevin import COMMON
from inhmm_jax.numerics.control_flow import sum_by
from inhmm_jax.program import evaluate
from inhmm_jax.program.effect_handlers import Trace
from inhmm_jax.program.structure import Inputs, Params, Program, Site


class _AroundCircle(transforms.IdentityTransform):
    """The line wound round the circle, so that a move can pass ±π."""

    def __call__(self, x: Any) -> Array:
        return jnp.remainder(x + np.pi, 2 * np.pi) - np.pi


def from_real_line(fn: dist.Distribution) -> transforms.Transform:
    if families.elementwise(fn.support) is constraints.circular:
        return _AroundCircle()
    return transforms.biject_to(fn.support)


class SiteConditional:
    """The per-state or the shared gradient sites, given all else.

    A position has one row for each slot, or a single row for the shared sites. Given the path, rows
    are independent, and `log_density` has one entry for each.
    """

    class _Layout(NamedTuple):
        start: int
        shape: tuple[int, ...]  # unconstrained, with slots first

    def __init__(
        self,
        program: Program,
        params: Params,
        path: Int[Array, " time"],
        occupied: Bool[Array, " slots"],
        inputs: Inputs,
        *,
        per_state: bool,
    ) -> None:
        self.program, self.params, self.path = program, params, path
        self.occupied, self.inputs, self.per_state = occupied, inputs, per_state
        self.sites = program.gradient_sites(per_state=per_state)
        self.rows = len(occupied) if per_state else 1
        trace = evaluate.run(program, params, path, inputs)
        self.layout: dict[Site, SiteConditional._Layout] = {}
        parts: list[Array] = []
        for site in self.sites:
            transform = from_real_line(trace[site.name]["fn"])
            free = evaluate.slots_first(site, transform.inv(trace[site.name]["value"]))
            self.layout[site] = self._Layout(sum(part.shape[1] for part in parts), free.shape)
            parts.append(free.reshape(self.rows, -1))
        self.position: Float[Array, "rows size"] = jnp.concatenate(parts, axis=1)

    @property
    def block(self) -> Int[np.ndarray, " size"]:
        """The response that alone uses each coordinate, or else COMMON."""
        parts = []
        for site, (_, shape) in self.layout.items():
            numbers = np.arange(site.shape[0]) if site.by_column else np.array([COMMON])
            parts.append(numbers.repeat(math.prod(shape) // self.rows // len(numbers)))
        return np.concatenate(parts)

    def log_density(self, position: Float[Array, "rows size"]) -> Float[Array, " rows"]:
        trace, log_jacobian = self._run(position)
        priors = evaluate.log_priors(self.program, trace)
        by_slot = sum(priors[site.name] for site in self.program.state_sites)
        by_site = evaluate.log_likelihoods(self.program, trace, self.inputs, store_terms=True)
        by_step = by_site.sum(0)
        if self.per_state:
            return log_jacobian + by_slot + sum_by(self.path, by_step, self.rows)
        # Empty slots are integrated out, or their prior draws would hold hyperparameters still.
        shared = sum(priors[site.name] for site in self.program.sites if not site.per_state)
        shared += evaluate.log_side(self.program, trace, self.inputs)
        return log_jacobian + shared + jnp.where(self.occupied, by_slot, 0).sum() + by_step.sum()

    def constrain(self, position: Float[Array, "rows size"]) -> Params:
        return self.params | evaluate.values_of(self.sites, self._run(position)[0])

    def _run(self, position: Float[Array, "rows size"]) -> tuple[Trace, Float[Array, " rows"]]:
        log_jacobians = [jnp.zeros(self.rows)]

        def constrain(site: Site, fn: dist.Distribution, value: Array) -> Array:
            if site not in self.layout:
                return value
            start, shape = self.layout[site]
            free = position[:, start : start + math.prod(shape) // self.rows].reshape(shape)
            free = evaluate.to_model_layout(site, free)
            transform = from_real_line(fn)
            value = transform(free)
            log_jacobians.append(
                evaluate.total_by_slot(site, transform.log_abs_det_jacobian(free, value))
            )
            return value

        trace = evaluate.run(self.program, self.params, self.path, self.inputs, constrain)
        return trace, sum(log_jacobians[1:], log_jacobians[0])
