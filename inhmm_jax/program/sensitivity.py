"""What each element of a site is for, found by nudging it and seeing which responses change."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpyro.primitives import Messenger

from inhmm_jax import families
from inhmm_jax.compilation import cache
from inhmm_jax.program import evaluate, padding
from inhmm_jax.program.effect_handlers import Replay
from inhmm_jax.program.structure import Derived, Inputs, Program, Site, plate_axes
from inhmm_jax.program.unconstrained import from_real_line

Axis = tuple[str, int]  # a site, and one of its own axes, which leave out slots and sequences
Owners = tuple[int | None, ...]  # for each place along an axis


class Sensitivity:
    """At arbitrary values near the priors' means. Slot k holds state k, if states are fixed."""

    def __init__(self, program: Program, inputs: Inputs, path: Int[np.ndarray, " time"]) -> None:
        self._program, self._arguments = program, padding.canonical((path, inputs))
        self._sites = {site.name: site for site in _nudgeable(program)}
        self._cells, self.values = self._nudged(-1, 0, 0)

    def axes(self) -> dict[Axis, int]:
        """With their lengths."""
        return {
            (name, number): self.values[name].shape[axis]
            for name in self._sites
            for number, axis in enumerate(self._own_axes(name))
        }

    def owners(self, axis: Axis, groups: Int[np.ndarray, "#time #responses"]) -> Owners:
        """The one group of cells that each place changes, or None if it is not one."""
        found, active = [], self._arguments[1].active[:, None]
        for place in range(self.axes()[axis]):
            is_changed = _differs(self._at(axis, place)[0], self._cells) & active
            reached = np.unique(np.broadcast_to(groups, is_changed.shape)[is_changed])
            found.append(int(reached[0]) if len(reached) == 1 else None)
        return tuple(found)

    def followers(self, axis: Axis) -> list[Axis]:
        """The axes of other sites that change place for place with this one."""
        length = self.axes()[axis]
        found = [one for one, size in self.axes().items() if size == length and one[0] != axis[0]]
        for place in range(length):
            values = self._at(axis, place)[1]
            found = [one for one in found if self._places_changed(one, values) == {place}]
        return found

    def _places_changed(self, axis: Axis, values: dict[str, np.ndarray]) -> set[int]:
        name, number = axis
        changed = np.nonzero(_differs(values[name], self.values[name]))
        return set(changed[self._own_axes(name)[number]].tolist())

    def _own_axes(self, name: str) -> list[int]:
        plates = plate_axes(self._sites[name])
        return [axis for axis in range(self.values[name].ndim) if axis not in plates]

    def _at(self, axis: Axis, place: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        name, number = axis
        return self._nudged(list(self._sites).index(name), self._own_axes(name)[number], place)

    def _nudged(self, *where: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        arguments = (np.array(where, np.int32), *self._arguments)
        return jax.device_get(cache.call(_run, (self._program,), *arguments))


def _differs(one: np.ndarray, other: np.ndarray) -> Bool[np.ndarray, "..."]:
    return (one != other) & ~(np.isnan(one) & np.isnan(other))


def _nudgeable(program: Program) -> list[Site | Derived]:
    derived = (s for s in program.derived if s.time_axis is None and not s.uses_path)
    return [*program.sites, *derived]


def arbitrary_value(name: str, fn: dist.Distribution) -> Array:
    """Near the prior's mean, with no two elements alike. Whole numbers count up."""
    centre = evaluate.central_value(name, fn)
    if fn.support.is_discrete:
        return jnp.where(
            fn.support(up := jnp.arange(centre.size).reshape(centre.shape)), up, centre
        )
    free = (transform := from_real_line(fn)).inv(centre)
    return jnp.asarray(transform(free + np.random.default_rng(0).uniform(0.1, 0.5, free.shape)))


class _Nudge(Messenger):
    """`where` has the number of a site among `names`, an axis, and a place along that."""

    def __init__(self, fn: Any, names: list[str], where: Int[Array, " 3"]) -> None:
        super().__init__(fn)
        self.names, self.where = names, where

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "deterministic" and msg["name"] in self.names:
            msg["value"] = self.applied(msg["name"], jnp.asarray(msg["value"]))

    def applied(self, name: str, value: Array) -> Array:
        site, axis, place = self.where
        for own in range(value.ndim) if jnp.issubdtype(value.dtype, jnp.floating) else ():
            is_there = lax.broadcasted_iota(int, value.shape, own) == place
            is_there &= (site == self.names.index(name)) & (axis == own)
            value = jnp.where(is_there, value * 0.97 + 1e-3 * (value == 0), value)
        return value


@cache.briefly
def _run(
    program: Program, where: Int[Array, " 3"], path: Int[Array, " time"], inputs: Inputs
) -> tuple[Float[Array, "time responses"], dict[str, Array]]:
    names = [site.name for site in _nudgeable(program)]
    nudge, slots = _Nudge(program.model, names, where), program.num_sticks or 1
    trace = Replay(dataclasses.replace(program, model=nudge), inputs, path, slots).trace(
        lambda name, fn: nudge.applied(name, arbitrary_value(name, fn))
    )
    cells = jnp.zeros(inputs.y.shape)
    for response in program.responses:
        fn, y = families.unwrap(trace[response.name]["fn"]), response.take(inputs.y)
        try:  # a joint density does not tell its columns apart
            found = fn.mean + fn.variance if fn.event_shape else families.log_density(fn, y)
        except NotImplementedError:
            found = fn.log_prob(y)[:, None]
        cells = cells.at[:, list(response.columns)].set(
            jnp.broadcast_to(found, y.shape).reshape(len(y), -1)
        )
    return cells, {name: jnp.asarray(trace[name]["value"]) for name in names}
