"""The state of one chain, and the room that it has."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.scaling import AnyArray
from inhmm_jax.moves.hamiltonian import Tuning
from inhmm_jax.numerics.keys import as_key
from inhmm_jax.program.structure import Params, Program

NO_FAULT, LIKELIHOOD_FAULT, STICK_FAULT, FIRST_SITE_FAULT = range(4)
MOST_STICKS_IN_LOCKSTEP = 64
_LEAST_IN_LOCKSTEP = (16, 32)  # slots and sticks
# For each statistic, the amount counted and the number of chances: 3 moves accepted out of 8, say.
Tally = dict[str, Float[Array, " 2"]]


class ChainState(NamedTuple):
    key: UInt32[Array, " words"]  # never changes: a sweep has this key and its own number
    sweep: Int[Array, ""]
    hidden: st.Hidden
    params: Params
    y: Float[Array, "time responses"] | None  # with its gaps filled, if the program imputes
    tuning: Tuning | None
    fault: Int[Array, ""]


class SweepKeys(NamedTuple):
    """For the moves that have no native twin."""

    slots: PRNGKeyArray
    sticks: PRNGKeyArray
    emissions: PRNGKeyArray
    gaps: PRNGKeyArray


def sweep_keys(key: UInt32[Array, " words"], sweep: Int[Array, ""]) -> SweepKeys:
    return SweepKeys(*jax.random.split(as_key(key, sweep), len(SweepKeys._fields)))


class Capacity(NamedTuple):
    slots: Any
    sticks: Any

    def holds(self, need: "Capacity") -> Any:
        return (need.slots <= self.slots) & (need.sticks <= self.sticks)

    def grown_for(self, need: "Capacity") -> "Capacity":
        """Growing means compiling, so it takes large steps."""
        slots, sticks = self
        while slots < need.slots:
            slots *= 2
        while sticks < need.sticks:
            sticks *= 2 if sticks < MOST_STICKS_IN_LOCKSTEP else 4
        return Capacity(slots, sticks)


def capacity_of(state: ChainState) -> Capacity:
    """Of anything that has a `hidden`."""
    return Capacity(state.hidden.label.shape[-1], state.hidden.sticks.mean.shape[-1])


def grow(program: Program, state: ChainState, capacity: Capacity) -> ChainState:
    """The same state with more room, on the host. What is added is redrawn before it is used."""
    state, old = jax.device_get(state), capacity_of(state)
    more_slots, more_sticks = capacity.slots - old.slots, capacity.sticks - old.sticks

    def extend(array: AnyArray, more: int) -> Any:
        return array[np.arange(len(array) + more).clip(max=len(array) - 1)]

    def with_more_rows(field: AnyArray) -> Any:
        return np.pad(field, [(0, more_slots if axis == 1 else 0) for axis in range(field.ndim)])

    sticks = jax.tree.map(lambda field: extend(field, more_sticks), state.hidden.sticks)
    label: Any = np.pad(state.hidden.label, (0, more_slots), constant_values=st.NO_LABEL)
    alpha, slope = jax.tree.map(with_more_rows, (sticks.alpha, sticks.slope))
    hidden = state.hidden._replace(label=label, sticks=sticks._replace(alpha=alpha, slope=slope))
    by_slot = {
        site.name: extend(state.params[site.name], more_slots) for site in program.state_sites
    }
    return state._replace(hidden=hidden, params=state.params | by_slot)


def shrink(program: Program, state: ChainState) -> ChainState:
    """The same state on the host, with as little room as will do for chains in lockstep."""
    (path, label, sticks, pooling), old = state.hidden, capacity_of(state)
    need = Capacity((label != st.NO_LABEL).sum(), label.max() + 2)
    new = Capacity(*map(min, old, Capacity(*_LEAST_IN_LOCKSTEP).grown_for(need)))
    order = np.argsort(label == st.NO_LABEL, stable=True)
    path, kept = order.argsort()[path].astype(path.dtype), order[: new.slots]
    sticks = jax.tree.map(lambda field: field[: new.sticks], sticks)
    rows = np.append(0, kept + 1)
    alpha, slope = jax.tree.map(lambda field: field[:, rows], (sticks.alpha, sticks.slope))
    hidden = st.Hidden(path, label[kept], sticks._replace(alpha=alpha, slope=slope), pooling)
    by_slot = {site.name: state.params[site.name][kept] for site in program.state_sites}
    return state._replace(hidden=hidden, params=state.params | by_slot)
