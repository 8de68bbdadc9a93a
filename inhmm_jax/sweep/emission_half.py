"""The half of a sweep that runs the user's model: it offers states to the path, and then moves
their parameters."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from inhmm_jax.hmm import sticks as st
from inhmm_jax.moves.hamiltonian import Tuning
from inhmm_jax.moves.slices import Beam
from inhmm_jax.program import evaluate
from inhmm_jax.program.conjugacy import Given
from inhmm_jax.program.structure import Inputs, Params, Program
from inhmm_jax.sweep import chain_state as chain
from inhmm_jax.sweep.gaps import update_gaps
from inhmm_jax.sweep.parameter_updates import update_emissions

_SLOTS_AT_ONCE = 4


class EmissionState(NamedTuple):
    """What this half moves."""

    params: Params
    y: Float[Array, "time responses"] | None
    tuning: Tuning | None


class Occupancy(NamedTuple):
    """All that this half knows of the chain."""

    key: UInt32[Array, " words"]
    sweep: Int[Array, ""]  # how many paths have been drawn
    path: Int[Array, " time"]
    label: Int[Array, " slots"]
    active: Bool[Array, " time"]

    @classmethod
    def of(cls, key: Array, sweep: Array, hidden: st.Hidden, steps: st.Steps) -> "Occupancy":
        return cls(key, sweep, hidden.path, hidden.label, steps.active)


def tally_names(program: Program) -> list[str]:
    has_shared = program.gradient_sites(per_state=False)
    counted = {
        "accept_state_parameters": program.gradient_sites(per_state=True),
        "accept_shared_parameters": has_shared,
        "diverging": has_shared,
        "accept_sequence_parameters": program.sequence_sites,
        "accept_gaps": program.imputes,
    }
    return [name for name, is_counted in counted.items() if is_counted]


def completed_inputs(
    y: Float[Array, "time responses"] | None, inputs: Inputs, active: Bool[Array, " time"]
) -> Inputs:
    """The inputs, with any imputed responses counted as observed."""
    return inputs if y is None else inputs._replace(y=y, observed=inputs.observed | active[:, None])


def offer(
    program: Program,
    values: EmissionState,
    now: Occupancy,
    beam: Beam,
    inputs: Inputs,
    *,
    all_slots: bool = False,
) -> tuple[Params, Float[Array, "slots time"]]:
    """Fresh parameters for the empty slots, and the log likelihoods of those that are open."""
    inputs = completed_inputs(values.y, inputs, now.active)
    key, slots = chain.sweep_keys(now.key, now.sweep).slots, beam.slots
    params = evaluate.redraw_empty_slots(
        key, program, values.params, now.label != st.NO_LABEL, inputs
    )
    if all_slots:
        return params, evaluate.log_likelihood_by_slot(program, params, inputs, slots).astype(float)
    size = min(_SLOTS_AT_ONCE, len(slots))

    def add_rows(index: Array, table: Array) -> Array:
        some = lax.dynamic_slice_in_dim(slots, index * size, size)
        rows = evaluate.log_likelihood_by_slot(program, params, inputs, some)
        return lax.dynamic_update_slice_in_dim(table, rows.astype(table.dtype), index * size, 0)

    count = (beam.num_slots.clip(max=len(slots)) + size - 1) // size
    return params, lax.fori_loop(0, count, add_rows, jnp.zeros((len(slots), len(now.path))))


def move(
    program: Program,
    reflect: bool,
    values: EmissionState,
    now: Occupancy,
    inputs: Inputs,
    num_warmup: Int[Array, ""],
) -> tuple[EmissionState, chain.Tally, Int[Array, ""]]:
    """The new values, the moves that were accepted, and any fault."""
    keys, occupied = chain.sweep_keys(now.key, now.sweep), now.label != st.NO_LABEL
    given = Given(values.params, now.path, occupied, completed_inputs(values.y, inputs, now.active))
    params, tuning, tally = update_emissions(
        keys.emissions, program, given, values.tuning, now.sweep <= num_warmup, reflect=reflect
    )
    y = values.y
    if y is not None:
        missing = now.active[:, None] & ~inputs.observed
        y, tally["accept_gaps"] = update_gaps(
            keys.gaps, program, given._replace(params=params), missing
        )
    return EmissionState(params, y, tuning), tally, find_fault(program, params, occupied)


def find_fault(program: Program, params: Params, occupied: Bool[Array, " slots"]) -> Int[Array, ""]:
    fault = jnp.int32(chain.NO_FAULT)
    for index, site in reversed(list(enumerate(program.sites))):
        finite = jnp.isfinite(params[site.name])
        if site.per_state:
            finite = finite.reshape(len(occupied), -1) | ~occupied[:, None]
        fault = jnp.where(finite.all(), fault, chain.FIRST_SITE_FAULT + index)
    return fault.astype(jnp.int32)
