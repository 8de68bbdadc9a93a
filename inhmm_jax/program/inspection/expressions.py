"""A traced model, run on symbols: every density as an expression in the data and the sites."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from inhmm_jax.program.inspection import symbols as sym
from inhmm_jax.program.inspection.interpreter import Interpreter
from inhmm_jax.program.inspection.symbols import Symbols
from inhmm_jax.program.inspection.traced import Traced
from inhmm_jax.program.structure import Inputs, Program, Site, plate_axes

# The sources that a reach records. Elements of the first two are numbered by their row, those of y
# by row and then by the order of the response sites, and those of a site with its slots first.
PATH, SERIES, RESPONSES, FIRST_SITE = range(4)


class Expressions:
    """With `seats`, state s lies in slot `seats[s]`. Results always come in the order of states.

    All rows are of the first sequence. With `delay`, so many rows of another come before them, and
    it takes second place.
    """

    def __init__(
        self,
        program: Program,
        traced: Traced,
        path: Int[np.ndarray, " steps"],
        *,
        seats: Int[np.ndarray, " slots"] | None = None,
        position: Int[np.ndarray, " time"] | None = None,
        delay: int = 0,
        observed: Bool[np.ndarray, "time responses"] | None = None,
    ) -> None:
        self._delay = delay
        self._observed = np.ones(traced.inputs.y.shape) if observed is None else observed
        self.program, self.traced, self.path = program, traced, path
        self.seats = np.arange(traced.num_slots) if seats is None else seats
        self._count = FIRST_SITE + len(program.sites)
        self.times = np.arange(len(traced.inputs.y))
        interpreter = Interpreter({s.name: self._site(s) for s in program.sites}, self._count)
        arguments = (
            sym.from_source(
                sym.constant(self.seats[path], self._count), PATH, np.arange(len(path))
            ),
            self._inputs(self.times if position is None else position),
            sym.unknown("scored", traced.inputs.y.shape, self._count),
        )
        if delay:
            first, inputs, scored = arguments
            late = functools.partial(np.roll, shift=delay, axis=0)
            is_second: Any = sym.constant(self.times >= delay, self._count)
            sequence = None if inputs.sequence is None else is_second
            first, scored = jax.tree.map(late, (first, scored))
            arguments = (first, inputs.by_row(late)._replace(sequence=sequence), scored)
        flat = jax.tree.leaves(arguments, lambda node: isinstance(node, Symbols))
        results = interpreter.run(traced.jaxpr, flat, len(traced.labels))
        self.results = dict(zip(traced.labels, results, strict=True))
        self.not_followed = interpreter.not_followed

    def source_of(self, site: Site) -> int:
        return FIRST_SITE + [one.name for one in self.program.sites].index(site.name)

    def by_state(self, kind: str, site: Any) -> Symbols:
        """A result of a site, with any states on the first axis, and any sequences next."""
        result, axes = self.results[kind, site.name], plate_axes(site)
        order = slice(None) if site.slot_axis is None else self.seats
        if not axes:
            return result
        return result.rearranged(lambda a: np.moveaxis(a, axes, range(len(axes)))[order])

    def densities(self) -> dict[str, Symbols]:
        """Of every site, with the predictors in place of the path's."""
        found = {name: value for (kind, name), value in self.results.items() if kind == "density"}
        return found | {site.name: self.by_state("density", site) for site in self.program.sites}

    def _site(self, site: Site) -> Symbols:
        slots, axes = (self.traced.num_slots,) * site.per_state, plate_axes(site)
        rest = site.shape[site.per_sequence :]
        values = sym.unknown(f"site {site.name}", slots + rest, self._count)
        if site.per_sequence:
            names = np.roll(np.arange(self.traced.num_sequences, dtype=np.uint64), self._delay > 0)
            values = values.rearranged(lambda a: np.stack([a] * len(names), len(slots)))
            values = values._replace(code=sym.mix(values.code, names.reshape(-1, *[1] * len(rest))))
        numbers = np.arange(values.value.size).reshape(values.shape)
        values = sym.from_source(values, self.source_of(site), numbers)
        if not axes:
            return values
        order = self.seats.argsort() if site.per_state else slice(None)
        return values.rearranged(lambda a: np.moveaxis(a[order], range(len(axes)), axes))

    def _inputs(self, position: Int[np.ndarray, " time"]) -> Inputs:
        inputs, responses = self.traced.inputs, self.program.responses

        def unknown(key: Any, array: np.ndarray) -> Symbols:
            return sym.unknown(jax.tree_util.keystr(key), array.shape, self._count)

        def by_row(symbols: Symbols) -> Symbols:
            rows = self.times.reshape(-1, *[1] * (len(symbols.shape) - 1))
            return sym.from_source(symbols, SERIES, rows)

        rank = np.empty(inputs.y.shape[1], int)
        for number, response in enumerate(responses):
            rank[list(response.columns)] = number
        given = jax.tree.map_with_path(unknown, inputs)
        return given._replace(
            x=None if given.x is None else by_row(given.x),
            y=sym.from_source(given.y, RESPONSES, self.times[:, None] * len(responses) + rank),
            observed=sym.constant(self._observed, self._count),
            position=sym.constant(position, self._count),
            calendar_steps=by_row(given.calendar_steps),
            sequence=None if given.sequence is None else sym.constant(0 * position, self._count),
            covariates={name: by_row(one) for name, one in given.covariates.items()},
            standardized={name: by_row(one) for name, one in given.standardized.items()},
        )
