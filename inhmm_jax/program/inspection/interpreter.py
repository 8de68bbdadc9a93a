"""Running a traced program on symbols."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.extend.core import ClosedJaxpr

from inhmm_jax.program.inspection import operations
from inhmm_jax.program.inspection import symbols as sym
from inhmm_jax.program.inspection.operations import Equation
from inhmm_jax.program.inspection.symbols import Symbols

# Stands for a latent site's value, whose shape is not known until the model reaches the site.
latent = core.Primitive("latent")
latent.def_abstract_eval(lambda *, name, shape, dtype: jax.core.ShapedArray(shape, dtype))

_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "checkpoint",
    "remat2",
)
_FLOW = ("cond", "scan", "while", "custom_linear_solve")
_BY_INDEX = ("dynamic_", "scatter", "gather")  # a trial with small indices would miss their reach


def called_program(equation: Equation) -> ClosedJaxpr | None:
    """The program that `equation` simply calls on its operands, if it is such a call."""
    if equation.primitive.name in _CALLS:
        return equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
    return in_plain_primitives(equation)


def in_plain_primitives(equation: Equation) -> Any:
    """The program that defines a primitive of JAX's higher level, such as `searchsorted`."""
    if equation.primitive.name != "call_hi_primitive":
        return None
    shapes = [jax.ShapeDtypeStruct(one.aval.shape, one.aval.dtype) for one in equation.invars]
    expand = functools.partial(equation.primitive.to_lojax, **equation.params)
    return jax.make_jaxpr(expand)(*shapes)


def parts_of(program: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants, whether or not it is closed."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def needed(equations: Sequence[Equation], results: Sequence[object]) -> Iterator[Equation]:
    wanted, kept = {id(variable) for variable in results}, []
    for equation in reversed(equations):
        if any(id(variable) in wanted for variable in equation.outvars):
            kept.append(equation)
            wanted.update(map(id, equation.invars))
    return reversed(kept)


class Interpreter:
    def __init__(self, latents: Mapping[str, Symbols], num_sources: int) -> None:
        self.latents, self.num_sources = latents, num_sources
        self.not_followed: set[str] = set()  # primitives taken to mix all their elements

    def run(
        self, program: ClosedJaxpr, arguments: Sequence[Symbols], count: int | None = None
    ) -> list[Symbols]:
        """The first `count` results, or all."""
        jaxpr, constants = parts_of(program)
        held = dict(zip(jaxpr.invars, arguments, strict=True))
        held.update(zip(jaxpr.constvars, map(self._constant, constants), strict=True))

        def read(variable: Any) -> Symbols:
            is_literal = isinstance(variable, core.Literal)
            return self._constant(variable.val) if is_literal else held[variable]

        for equation in needed(jaxpr.eqns, jaxpr.outvars[:count]):
            results = self._apply(equation, [read(variable) for variable in equation.invars])
            held.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars[:count]]

    def _constant(self, value: Any) -> Symbols:
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            return sym.unknown("key", value.shape, self.num_sources)
        return sym.constant(value, self.num_sources)

    def _apply(self, equation: Equation, operands: list[Symbols]) -> Sequence[Symbols]:
        name = equation.primitive.name
        if equation.primitive is latent:
            return [self.latents[equation.params["name"]]]
        if (program := called_program(equation)) is not None:
            return self.run(program, operands)
        try:
            results = self._by_rule(equation, operands)
            if results is None and name not in _FLOW and not name.startswith(_BY_INDEX):
                results = operations.by_trial(equation, *operands)
        except (KeyError, TypeError, AttributeError):  # a later JAX has changed its parameters
            results = None
        if results is None:
            self.not_followed.add(name)
            return operations.tangle(equation, operands or [self._constant(0)], 0)
        return [results] if isinstance(results, Symbols) else results

    def _by_rule(self, equation: Equation, operands: list[Symbols]) -> Any:
        name, given = equation.primitive.name, equation.params
        if name == "scan":
            return self._scan(equation, operands)
        if name in _FLOW:
            return getattr(self, f"_{name}")(given, operands)
        if name == "iota":
            steps = sym.places(given["shape"], [given["dimension"]])
            return [self._constant(steps).spread_to(given["shape"])]
        return operations.RULES[name](equation, *operands) if name in operations.RULES else None

    def _cond(self, given: Any, operands: list[Symbols]) -> list[Symbols]:
        which, *rest = operands
        if not np.isnan(which.value):
            return [r.also_from(which) for r in self.run(given["branches"][int(which.value)], rest)]
        branches = [self.run(branch, rest) for branch in given["branches"]]
        return [sym.combine("cond", [which, *cases]) for cases in zip(*branches, strict=True)]

    def _scan(self, equation: Equation, operands: list[Symbols]) -> list[Symbols]:
        given, body = equation.params, parts_of(equation.params["jaxpr"])[0]
        # What is not scanned over has the same rank inside the body as outside it.
        fixed, count = (
            sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
            for outer, inner in ((equation.invars, body.invars), (equation.outvars, body.outvars))
        )
        first = fixed - count
        carry, rows = operands[first : first + count], []
        for step in range(given["length"])[:: -1 if given["reverse"] else 1]:
            now = [Symbols(*(part[step, ...] for part in one)) for one in operands[first + count :]]
            results = self.run(given["jaxpr"], [*operands[:first], *carry, *now])
            carry = results[:count]
            rows.append(results[count:])
        if not rows:
            return carry + [
                self._constant(np.zeros(one.aval.shape)) for one in equation.outvars[count:]
            ]
        columns = zip(*(reversed(rows) if given["reverse"] else rows), strict=True)
        return carry + [Symbols(*map(np.stack, zip(*column, strict=True))) for column in columns]

    def _while(self, given: Any, operands: list[Symbols]) -> list[Symbols]:
        first, last = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
        carry = operands[last:]
        while True:
            (goes_on,) = self.run(given["cond_jaxpr"], operands[:first] + carry)
            if not goes_on.shape and goes_on.value == 0:
                return [one.also_from(goes_on) for one in carry]
            moved = self.run(given["body_jaxpr"], operands[first:last] + carry)
            if not goes_on.shape and goes_on.value == 1:
                carry = moved
                continue
            # The number of iterations is not known, so repeat until nothing more comes into reach.
            before, carry = carry, []
            for old, new in zip(before, moved, strict=True):
                sizes = goes_on.shape + (1,) * (len(old.shape) - len(goes_on.shape))
                condition = goes_on.rearranged(lambda a, sizes=sizes: a.reshape(sizes))  # type: ignore[misc]
                carry.append(sym.combine("while", [old, new, condition]))
            if all(
                np.isnan(old.value).all() and np.array_equal(old.reach, new.reach)
                for old, new in zip(before, carry, strict=True)
            ):
                return carry

    def _custom_linear_solve(self, given: Any, operands: list[Symbols]) -> list[Symbols]:
        lengths = given["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        constants = operands[first : first + lengths.solve]
        return self.run(given["jaxprs"].solve, constants + operands[sum(lengths) :])
