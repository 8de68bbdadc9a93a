"""The moves of the emission parameters, given the path."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from inhmm_jax import families
from inhmm_jax.moves import hamiltonian, langevin
from inhmm_jax.numerics.control_flow import select
from inhmm_jax.program import conjugacy, evaluate
from inhmm_jax.program.conjugacy import Given
from inhmm_jax.program.locations import Locations, real_sites
from inhmm_jax.program.structure import Params, Program
from inhmm_jax.program.unconstrained import SiteConditional
from inhmm_jax.program.user_update import draw_user_sites
from inhmm_jax.sweep import random_effects
from inhmm_jax.sweep.chain_state import Tally
from inhmm_jax.sweep.renumbering import renumber_states


def update_emissions(
    key: PRNGKeyArray,
    program: Program,
    given: Given,
    tuning: hamiltonian.Tuning | None,
    adapting: Bool[Array, ""],
    *,
    reflect: bool,
) -> tuple[Params, hamiltonian.Tuning | None, Tally]:
    """Empty slots are integrated out. Redraw them before they are used."""
    conjugate_key, state_key, shared_key, user_key, joint_key = jax.random.split(key, 5)
    tally: Tally = {}
    given = tame_empty_slots(program, given)
    params = draw_conjugate_sites(conjugate_key, program, given, reflect=reflect)
    given = given._replace(params=params)

    if program.gradient_sites(per_state=True):
        target = SiteConditional(program, *given, per_state=True)
        position, accepted = langevin.langevin_step(
            state_key, target.log_density, target.position, target.block
        )
        moved, accepted = target.constrain(position), accepted & given.occupied
        kept = {
            site.name: select(accepted, moved[site.name], given.params[site.name])
            for site in target.sites
        }
        given = given._replace(params=given.params | kept)
        tally["accept_state_parameters"] = jnp.stack([accepted, given.occupied]).sum(1) * 1.0

    if tuning is not None:
        target = SiteConditional(program, *given, per_state=False)
        position, tuning, info = hamiltonian.hamiltonian_step(
            shared_key, target.log_density, target.position, tuning, adapting
        )
        given = given._replace(params=target.constrain(position))
        tally["accept_shared_parameters"] = jnp.stack([info.acceptance, 1.0])
        tally["diverging"] = jnp.stack([info.diverging, 1.0])

    if program.sequence_sites:
        own_key, spread_key = jax.random.split(jax.random.fold_in(joint_key, 0))
        params, tally["accept_sequence_parameters"] = random_effects.move_sequences(
            own_key, program, given
        )
        given = given._replace(params=params)
        given = given._replace(
            params=random_effects.move_spreads_noncentred(spread_key, program, given)
        )
        joint_key = jax.random.fold_in(joint_key, 1)

    given = given._replace(params=move_locations(joint_key, program, given))
    given = given._replace(params=renumber_states(jax.random.fold_in(state_key, 0), program, given))
    if program.gibbs_fn is not None:
        given = given._replace(params=draw_user_sites(user_key, program, given))
    return given.params, tuning, tally


def move_locations(key: PRNGKeyArray, program: Program, given: Given) -> Params:
    """A shared slope and the states' levels can stand in for each other, so they move together."""
    real = real_sites(program, given)
    if len({site.per_sequence for site in real}) == 2:
        return random_effects.move_locations_noncentred(key, program, given)
    target = Locations(program, given, real)
    if not target.are_of_both_kinds:
        return given.params
    return target.params_at(langevin.langevin_step(key, target.log_density, target.position)[0])


def tame_empty_slots(program: Program, given: Given) -> Given:
    """Copy an occupied slot into the empty ones, whose wild values could put NaN in a gradient."""
    source = jnp.where(given.occupied, jnp.arange(len(given.occupied)), given.path[0])
    return given._replace(params=evaluate.take_slots(program, given.params, source))


def draw_conjugate_sites(
    key: PRNGKeyArray, program: Program, given: Given, *, reflect: bool = False
) -> Params:
    sites = [site for site in program.sites if site.update == "conjugate"]
    if not sites:
        return given.params
    if program.has_partial_rows and not program.imputes:
        given = _complete_partial_rows(jax.random.fold_in(key, len(sites)), program, given)
    latents = conjugacy.draw_latents(jax.random.fold_in(key, len(sites) + 1), program, given)
    for index, site in enumerate(sites):
        site_key = jax.random.fold_in(key, index)
        value = conjugacy.draw_conditional(site_key, program, site, given, latents, reflect=reflect)
        given = given._replace(params=given.params | {site.name: value})
    return given.params


def _complete_partial_rows(key: PRNGKeyArray, program: Program, given: Given) -> Given:
    trace = evaluate.run(program, given.params, given.path, given.inputs)
    y, observed = jnp.asarray(given.inputs.y), jnp.asarray(given.inputs.observed)
    for index, response in enumerate(program.responses):
        fn, columns, seen = (
            trace[response.name]["fn"],
            list(response.columns),
            response.take(observed),
        )
        if families.family_of(families.unwrap(fn)).allows_gaps:
            y = y.at[:, columns].set(
                families.complete(jax.random.fold_in(key, index), fn, response.take(y), seen)
            )
            observed = observed.at[:, columns].set(seen.any(1, keepdims=True))
    return given._replace(inputs=given.inputs._replace(y=y, observed=observed))
