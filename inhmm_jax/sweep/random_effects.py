"""The moves of the parameters that each sequence has for itself, given the path."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from inhmm_jax.moves import langevin, noncentred
from inhmm_jax.program.conjugacy import Given
from inhmm_jax.program.hierarchy import Hierarchy
from inhmm_jax.program.locations import real_sites
from inhmm_jax.program.structure import Params, Program, Site


def move_sequences(
    key: PRNGKeyArray, program: Program, given: Given
) -> tuple[Params, Float[Array, " 2"]]:
    """Each sequence alone. The counts are of moves accepted and tried."""
    target = Hierarchy(program, given, program.sequence_sites)
    log_density = noncentred.given_common(target.log_densities, target.position.common)
    own, accepted = langevin.langevin_step(key, log_density, target.position.own)
    counts = jnp.stack([accepted.sum(), len(accepted)]) * 1.0
    return target.params_at(target.position._replace(own=own)), counts


def move_spreads_noncentred(key: PRNGKeyArray, program: Program, given: Given) -> Params:
    """A step for each common site that may set how the sequences differ."""
    real, own = real_sites(program, given), {site.name for site in program.sequence_sites}

    def may_be_a_spread(site: Site) -> bool:
        is_one_number = not site.per_state and site.shape == ()
        return site not in real or is_one_number or not own.isdisjoint(site.dependents)

    common = (*program.gradient_sites(per_state=False), *program.gradient_sites(per_state=True))
    if not (spreads := tuple(filter(may_be_a_spread, common))):
        return given.params
    target = Hierarchy(program, given, spreads + program.sequence_sites)
    moved = noncentred.walk_steps(
        key,
        target.log_densities,
        target.position,
        lambda common: target.centre(common).own,
        target.coordinates_in_use(),
    )
    return target.params_at(moved)


def move_locations_noncentred(key: PRNGKeyArray, program: Program, given: Given) -> Params:
    target = Hierarchy(program, given, real_sites(program, given))
    moved = noncentred.shear_step(key, target.log_densities, target.position, target.centre())
    return target.params_at(moved)


def initialize_random_effects(key: PRNGKeyArray, program: Program, given: Given) -> Params:
    """For a chain's start. Without the noise, their spread would climb down to zero."""
    target = Hierarchy(program, given, program.sequence_sites)
    log_density = noncentred.given_common(target.log_densities, target.position.common)
    local = langevin.climb(jax.random.fold_in(key, 1), log_density, target.position.own)
    noise = langevin.unwhiten(local.root, jax.random.normal(key, local.position.shape))
    return target.params_at(target.position._replace(own=local.position + noise))
