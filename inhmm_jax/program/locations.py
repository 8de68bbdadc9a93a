"""The joint density of the shared and the per-state sites that range over the whole real line."""

from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from inhmm_jax import families
from inhmm_jax.numerics.control_flow import select
from inhmm_jax.program import evaluate
from inhmm_jax.program.conjugacy import Given
from inhmm_jax.program.structure import Params, Program, Site


class Locations:
    """Slopes and levels, say, given all else. Empty slots are integrated out, and do not move."""

    def __init__(self, program: Program, given: Given, real: list[Site]) -> None:
        self.program, self.given = program, given
        self.sites = [site for site in real if not site.per_sequence]
        flat, self._unravel = ravel_pytree([given.params[site.name] for site in self.sites])
        self.position: Float[Array, "1 size"] = flat[None]

    @property
    def are_of_both_kinds(self) -> bool:
        return len({site.per_state for site in self.sites}) == 2

    def params_at(self, position: Float[Array, "1 size"]) -> Params:
        params, _, occupied, _ = self.given
        return params | {
            site.name: select(occupied, value, params[site.name]) if site.per_state else value
            for site, value in zip(self.sites, self._unravel(position[0]), strict=True)
        }

    def log_density(self, position: Float[Array, "1 size"]) -> Float[Array, " 1"]:
        priors, likelihoods = evaluate.site_densities(
            self.program, self.params_at(position), *self.given[1:]
        )
        return (priors.sum() + likelihoods.sum())[None]


def real_sites(program: Program, given: Given) -> list[Site]:
    trace = evaluate.run(program, given.params, given.path, given.inputs)
    moved = (site for site in program.sites if site.update != "user")
    return [site for site in moved if _is_real(trace[site.name]["fn"].support)]


def _is_real(support: constraints.Constraint) -> bool:
    return isinstance(families.elementwise(support), type(constraints.real))
