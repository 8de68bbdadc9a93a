"""The density of each sequence's own parameters, and of those that sequences have in common."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float

from inhmm_jax import families
from inhmm_jax.moves.noncentred import Position
from inhmm_jax.numerics.control_flow import select, sum_by
from inhmm_jax.program import evaluate
from inhmm_jax.program.conjugacy import Given
from inhmm_jax.program.effect_handlers import Trace
from inhmm_jax.program.structure import Params, Program, Site
from inhmm_jax.program.unconstrained import from_real_line


class Hierarchy:
    """`sites` on the real line, given all else. Empty slots are integrated out, and do not move."""

    def __init__(self, program: Program, given: Given, sites: Sequence[Site]) -> None:
        self.program, self.given, self.sites = program, given, tuple(sites)
        self._free = self._unconstrained(
            evaluate.run(program, given.params, given.path, given.inputs)
        )
        self.position = self._packed(self._free)

    def log_densities(self, position: Position) -> Float[Array, " terms"]:
        """One for each sequence, which no other sequence's parameters enter; and last the rest."""
        program, (_, _, occupied, inputs) = self.program, self.given
        assert inputs.sequence is not None
        trace, log_jacobians = self._run(position)
        by_step = evaluate.log_likelihoods(program, trace, inputs).sum(0)
        own = sum_by(inputs.sequence, by_step, program.num_sequences)
        rest = evaluate.log_side(program, trace, inputs)[None]
        for site in program.sites:
            fn, value = families.unwrap(trace[site.name]["fn"]), trace[site.name]["value"]
            for terms in (families.log_density(fn, value), *log_jacobians.get(site, ())):
                terms = evaluate.slots_first(site, terms)
                if site.per_state:
                    terms = select(occupied, terms, jnp.zeros_like(terms)).sum(0)
                if site.per_sequence:
                    own += terms.reshape(len(own), -1).sum(1)
                else:
                    rest += terms.sum()
        return jnp.concatenate([own, rest])

    def params_at(self, position: Position) -> Params:
        return self.given.params | evaluate.values_of(self.sites, self._run(position)[0])

    def centre(self, common: Float[Array, " common"] | None = None) -> Position:
        """The priors' means: of all the sites, or of the sequences' given `common`."""
        central = [site for site in self.sites if common is None or site.per_sequence]
        position = self.position if common is None else self.position._replace(common=common)
        return self._packed(self._unconstrained(self._run(position, central)[0]))

    def coordinates_in_use(self) -> Bool[Array, "sites common"]:
        """Marks those of each common site."""
        sites = [site for site in self.sites if not site.per_sequence]
        sizes = [self._free[site.name].size for site in sites]
        in_use = [
            self.given.occupied.repeat(size // len(self.given.occupied))
            if site.per_state
            else np.ones(size, bool)
            for site, size in zip(sites, sizes, strict=True)
        ]
        return jnp.concatenate(in_use) & np.eye(len(sites), dtype=bool).repeat(sizes, 1)

    def _unconstrained(self, trace: Trace) -> Params:
        def free(site: Site) -> Array:
            transform = from_real_line(trace[site.name]["fn"])
            return evaluate.slots_first(site, transform.inv(trace[site.name]["value"]))

        return {site.name: free(site) for site in self.sites}

    def _packed(self, free: Params) -> Position:
        common, own = [jnp.zeros(0)], []
        for site in self.sites:
            if site.per_sequence:
                by_sequence = jnp.moveaxis(free[site.name], int(site.per_state), 0)
                own.append(by_sequence.reshape(len(by_sequence), -1))
            else:
                common.append(free[site.name].ravel())
        return Position(jnp.concatenate(common), jnp.concatenate(own, axis=1))

    def _unpacked(self, position: Position) -> Params:
        (common, own), free = position, {}
        for site in self.sites:
            now, axis = self._free[site.name], int(site.per_state)
            if site.per_sequence:
                shape = jnp.moveaxis(now, axis, 0).shape
                part, own = jnp.split(own, [math.prod(shape[1:])], axis=1)
                value = jnp.moveaxis(part.reshape(shape), 0, axis)
            else:
                part, common = jnp.split(common, [now.size])
                value = part.reshape(now.shape)
            free[site.name] = select(self.given.occupied, value, now) if site.per_state else value
        return free

    def _run(
        self, position: Position, central: Sequence[Site] = ()
    ) -> tuple[Trace, dict[Site, list[Any]]]:
        free, log_jacobians = self._unpacked(position), {}

        def constrain(site: Site, fn: dist.Distribution, value: Array) -> Any:
            if site in central:
                return evaluate.central_value(site.name, fn)
            if site not in self.sites:
                return value
            transform, point = (
                from_real_line(fn),
                evaluate.to_model_layout(site, free[site.name]),
            )
            constrained = transform(point)
            log_jacobians[site] = [transform.log_abs_det_jacobian(point, constrained)]
            return constrained

        params, path, _, inputs = self.given
        return evaluate.run(self.program, params, path, inputs, constrain), log_jacobians
