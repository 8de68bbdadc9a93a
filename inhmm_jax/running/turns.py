"""Calling the two halves of a sweep in turn, and what the host sees of them.

On a short series a call costs as much as its arithmetic. So a long run pays for one more compile,
of a program that *joins* the halves and takes many turns in a call.
"""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from inhmm_jax.compilation import cache
from inhmm_jax.compilation.packing import Layout, Packed, on_packed, pack
from inhmm_jax.kernels.slices import Beam
from inhmm_jax.process import sticks as st
from inhmm_jax.program.reading import Problem
from inhmm_jax.results.draws import Draws
from inhmm_jax.sweep import chain_state as chain
from inhmm_jax.sweep import emission_half
from inhmm_jax.sweep.advance import (
    Emissions,
    Handover,
    Offer,
    Schedule,
    Transitions,
    turn_of_emissions,
    turn_of_transitions,
)
from inhmm_jax.sweep.order import Data, Sweeper

DRAWS_PER_CALL = 32


class Snapshots(NamedTuple):
    """A chain at several stops, along the first axis of every array."""

    state: chain.ChainState
    tally: chain.Tally
    need: chain.Capacity  # of the next sweep
    log_path: Any
    log_emission: Any


class Loaded(NamedTuple):
    """All that the turns take, but the stop."""

    transitions: Any
    offer: Any
    for_transitions: Any
    emissions: Any
    handover: Any
    for_emissions: Any


def load(
    sweeper: Sweeper, state: chain.ChainState, tally: chain.Tally, data: Data, schedule: Schedule
) -> Loaded:
    """What the first turn computes is left blank."""
    hidden, zero = state.hidden, np.zeros_like(state.sweep)
    nothing: Any = np.zeros((), hidden.sticks.mean.dtype)
    limit, anchor = (hidden.path, None) if sweeper.sampler == "paper" else (None, hidden.label)
    beam: Any = Beam(hidden.label, zero, zero, limit, anchor)  # type: ignore[arg-type]
    second = {name: tally[name] for name in emission_half.tally_names(sweeper.program)}
    first = {name: counts for name, counts in tally.items() if name not in second}
    transitions = Transitions(state.sweep, hidden, beam, first, nothing)
    table: Any = np.zeros((len(hidden.label), len(hidden.path)), nothing.dtype)
    values = emission_half.Values(state.params, state.y, state.tuning)
    return Loaded(
        transitions,
        Offer(table, state.fault),
        (state.key, data.steps, data.prior, schedule),
        Emissions(values, state.params, second, nothing, state.fault),
        Handover.of(transitions, state.fault, zero.astype(bool)),
        (state.key, data.steps.active, data.inputs, schedule),
    )


class Halves(NamedTuple):
    """The static arguments of `on_packed`, for each half."""

    first: tuple[Any, ...]
    second: tuple[Any, ...]


def joined_turns(
    halves: Halves,
    packed: Loaded,
    num_stops: Int[Array, ""],
    num_turns: Int[Array, " stops"],
    stops: Int[Array, " stops"],
) -> tuple[Packed, Packed]:
    """The transitions and the emissions at each of the first `num_stops` stops.

    They stay packed between turns, so that each half is compiled, and rounds, as it does alone.
    """

    def to_stop(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        def turn(_: Array, old: tuple[Packed, Packed, Packed]) -> tuple[Packed, ...]:
            (transitions, emissions, offer), stop = old, pack(stops[index], jnp)
            transitions, handover = on_packed(
                *halves.first, transitions, offer, stop, packed.for_transitions
            )
            return transitions, *on_packed(
                *halves.second, emissions, handover, packed.for_emissions
            )

        state = lax.fori_loop(0, num_turns[index], turn, carry[0])
        return state, jax.tree.map(lambda seen, now: seen.at[index].set(now), carry[1], state[:2])

    start = (packed.transitions, packed.emissions, packed.offer)
    blank = jax.tree.map(lambda flat: jnp.zeros((len(stops), len(flat)), flat.dtype), start[:2])
    return lax.fori_loop(0, num_stops, to_stop, (start, blank))[1]


def _alone(by_chain: list[Any]) -> Any:
    return jax.device_put(by_chain[0])


class Runner:
    """Runs one chain, or with `lanes` several of the same shapes."""

    def __init__(self, sweeper: Sweeper, chains: Sequence[Loaded], lanes: Any = None) -> None:
        self.sweeper, self.layouts = sweeper, Loaded(*map(Layout.of, chains[0]))
        self.place: Callable[[list[Any]], Any] = lanes.place if lanes else _alone
        self.compiled: Callable[..., Any] = lanes.compiled if lanes else cache.compiled
        self.packed = self.place([Loaded(*map(pack, loaded)) for loaded in chains])
        self.start = self.place([pack(loaded.transitions.sweep) for loaded in chains])
        self.seconds = 0.0  # that the last run took, once compiled
        own = (*self.layouts[:2], Layout.of(np.int32(0)), self.layouts.for_transitions)
        self.halves = Halves(
            (turn_of_transitions, (sweeper.moves,), own),
            (turn_of_emissions, (sweeper.program, sweeper.reflects), self.layouts[3:]),
        )

    @property
    def _first(self) -> tuple[Any, ...]:
        return (
            on_packed,
            self.halves.first,
            *self.packed[:2],
            self.start,
            self.packed.for_transitions,
        )

    @functools.cached_property
    def first_half(self) -> Callable[..., Any]:
        return self.compiled(*self._first)

    @functools.cached_property
    def second_half(self) -> Callable[..., Any]:
        return self.compiled(on_packed, self.halves.second, *self.packed[3:])

    @property
    def _joined(self) -> tuple[Any, ...]:
        blank = np.zeros(DRAWS_PER_CALL + 1, np.int32)
        return joined_turns, (self.halves,), self.packed, blank[0], blank, blank

    @property
    def has_first_half(self) -> bool:
        return cache.holds(*self._first)

    @property
    def has_joined(self) -> bool:
        return cache.holds(*self._joined)

    def run(
        self, num_turns: Int[np.ndarray, " stops"], stops: Int[np.ndarray, "chains stops"]
    ) -> Snapshots:
        """Take so many turns towards each stop, and look at the chains after each."""
        second, first = self.second_half, self.first_half
        transitions, offer, for_first, emissions, _, for_second = self.packed
        placed = self.place([[pack(stop) for stop in own] for own in stops.astype(np.int32)])
        seen, began = [], time.perf_counter()
        # The first turn goes nowhere: it draws the beam, and offers states.
        for count, stop in zip([1, *num_turns], [self.start, *placed], strict=True):
            for _ in range(count):
                transitions, handover = first(transitions, offer, stop, for_first)
                emissions, offer = second(emissions, handover, for_second)
            seen.append((transitions, emissions))
        stacked = jax.tree.map(lambda *flat: np.stack([np.asarray(one) for one in flat]), *seen[1:])
        self.seconds = time.perf_counter() - began
        return self._snapshots(*stacked)

    def run_joined(self, sweep: int, stops: Int[np.ndarray, " stops"]) -> Snapshots:
        """As `run`, for one chain that has made so many sweeps."""
        joined, stops = cache.compiled(*self._joined), np.append(sweep, stops)
        counts = np.array([np.diff(stops, prepend=sweep - 1), stops], np.int32)
        padded = np.pad(counts, ((0, 0), (0, DRAWS_PER_CALL + 1 - len(stops))))
        began = time.perf_counter()
        seen = joined(self.packed, np.int32(len(stops)), *padded)
        stacked = jax.tree.map(lambda flat: np.asarray(flat)[1 : len(stops)], seen)
        self.seconds = time.perf_counter() - began
        return self._snapshots(*stacked)

    def _snapshots(self, transitions: Packed, emissions: Packed) -> Snapshots:
        one, two = (
            self.layouts.transitions.unpack(transitions),
            self.layouts.emissions.unpack(emissions),
        )
        key: Any = np.stack([np.asarray(self.packed.for_transitions["uint32"])] * len(one.sweep))
        state = chain.ChainState(
            key, one.sweep, one.hidden, **two.values._asdict(), fault=two.fault
        )
        need = self.sweeper.moves.need_of(one.beam)
        return Snapshots(state, one.tally | two.tally, need, one.log_path, two.log_emission)


def draws_of(problem: Problem, snapshots: Snapshots) -> Draws:
    """What is kept of states: slots in order of label, and NaN for rows still at their prior."""
    state, hidden = snapshots.state, snapshots.state.hidden
    depth, each = int(hidden.label.max()) + 1, np.arange(len(state.sweep))[:, None]
    hidden = hidden._replace(sticks=jax.tree.map(lambda field: field[:, :depth], hidden.sticks))
    order = np.argsort(np.where(hidden.label == st.NO_LABEL, depth, hidden.label), stable=True)
    label, path = hidden.label[each, order], order.argsort()[each, hidden.path]

    row = np.where(problem.steps.starts, 0, np.roll(path, 1, axis=1) + 1)
    deepest = np.full((len(each), label.shape[1] + 1), st.NO_LABEL, np.int32)
    reach = np.where(problem.steps.active, label[each, path], st.NO_LABEL)
    np.maximum.at(deepest.reshape(-1), (each * deepest.shape[1] + row).ravel(), reach.ravel())
    rows, is_reached = (
        np.pad(order + 1, ((0, 0), (1, 0))),
        np.arange(depth)[:, None] <= deepest[:, None],
    )

    def where_reached(field: Any) -> Any:
        moved = np.moveaxis(field[each, :, rows], 2, 1)
        return np.where(
            is_reached.reshape(is_reached.shape + (1,) * (field.ndim - 3)), moved, np.nan
        )

    alpha, slope = jax.tree.map(where_reached, (hidden.sticks.alpha, hidden.sticks.slope))
    per_state = {site.name for site in problem.program.state_sites}
    rates = {name: counts[:, 0] / counts[:, 1].clip(1) for name, counts in snapshots.tally.items()}
    return Draws(
        shared={name: value for name, value in state.params.items() if name not in per_state},
        by_slot={name: state.params[name][each, order] for name in sorted(per_state)},
        label=label,
        sticks=hidden.sticks._replace(alpha=alpha, slope=slope),
        pooling=hidden.pooling,
        path=path.astype(np.int8 if label.shape[1] < 128 else np.int16),
        imputed=state.y,
        stats=rates | {"log_path": snapshots.log_path, "log_emission": snapshots.log_emission},
    )
