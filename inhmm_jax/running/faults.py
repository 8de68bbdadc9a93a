"""Naming the site at which a chain stopped, or stood still."""

import jax
import jax.numpy as jnp
import numpy as np

from inhmm_jax.program import evaluate
from inhmm_jax.program.reading import Problem
from inhmm_jax.program.structure import Program
from inhmm_jax.results.draws import Draws
from inhmm_jax.running.settings import Settings
from inhmm_jax.sweep import chain_state as chain
from inhmm_jax.sweep.emission_half import completed_inputs

_SWEEPS_TO_MOVE = 100


def refuse_frozen_sites(program: Program, draws: Draws, settings: Settings) -> None:
    """Of chains side by side. Sites that move together, and never did, are no posterior."""
    if settings.num_samples < 10 or settings.num_samples * settings.thinning < _SWEEPS_TO_MOVE:
        return
    for per_state in (True, False):
        if not (names := [site.name for site in program.gradient_sites(per_state=per_state)]):
            continue
        by_site = [draws.by_slot[n] if per_state else draws.shared[n][:, :, None] for n in names]
        values = np.concatenate([one.reshape(*one.shape[:3], -1) for one in by_site], 3)
        for number, chain_values in enumerate(values):
            # Slots are in order of label, so a state of the first draw may be in any later on.
            if any((chain_values == first).all(2).any(1).all() for first in chain_values[0]):
                raise FloatingPointError(
                    f"The sites {names} never moved in {'a state of ' * per_state}chain {number}. "
                    "Their gradient may not be finite there: look for a square root of zero, or a "
                    "jnp.where with a branch that is not finite. Or enable float64."
                )


def describe_fault(problem: Problem, state: chain.ChainState) -> FloatingPointError:
    program, fault = problem.program, int(state.fault)
    when = f"Sampling stopped at sweep {int(state.sweep)}"
    cure = "Check the site's parameters and the scale of the data, or enable float64."
    if fault >= chain.FIRST_SITE_FAULT:
        name = program.sites[fault - chain.FIRST_SITE_FAULT].name
        return FloatingPointError(f"{when}: site {name!r} took a non-finite value. {cure}")
    if fault == chain.STICK_FAULT:
        return FloatingPointError(
            f"{when}: the sticks of site {program.path_name!r} took a non-finite value. "
            "Check the StickPrior's numbers and the predictors, or enable float64."
        )

    inputs = completed_inputs(state.y, problem.inputs, problem.steps.active)

    def by_site(slot: jax.Array) -> jax.Array:
        params = jax.tree.map(jnp.asarray, state.params)
        return evaluate.log_likelihoods(
            program, evaluate.run_in_slot(program, params, slot, inputs), inputs
        )

    terms = np.asarray(jax.jit(jax.vmap(by_site))(np.arange(len(state.hidden.label))))
    for what, bad in (
        ("not finite", ~(terms < np.inf).all(0)),
        ("zero in every state", np.isneginf(terms).all(0)),
    ):
        if bad.any():
            site, row = np.argwhere(bad)[0]
            name, where = program.responses[site].name, problem.data.describe_row(int(row))
            return FloatingPointError(
                f"{when}: the likelihood of site {name!r} is {what} at {where}. {cure}"
            )
    names = [response.name for response in program.responses]
    return FloatingPointError(
        f"{when}: no path gives the sites {names} a positive likelihood. {cure}"
    )
