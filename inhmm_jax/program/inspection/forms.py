"""The algebraic form in which an array depends on one site: linearly, as a power, and so on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core
from jax.extend.core import ClosedJaxpr

from inhmm_jax.program.inspection import copying, interpreter, operations


class Form(NamedTuple):
    """With θ for the site, and a and b for anything that is free of it.

    | kind | elements |
    | --- | --- |
    | copy | elements of θ |
    | shift | θ + a |
    | linear | sums of a·θ |
    | power | products and sums of elements of θ, all of one `degree` |
    | affine | a + sums of b·θ |
    | log | a + degree·log θ |
    | free | a; `degree` is its value if it is a known constant, and else NaN |
    """

    kind: str
    degree: float = 1.0

    @property
    def is_affine(self) -> bool:
        return self.kind in ("copy", "shift", "linear", "affine", "free")

    def is_power(self, degree: float) -> bool:
        return self.kind in ("copy", "linear", "power") and self.degree == degree


FREE, COPY, OTHER = Form("free", np.nan), Form("copy"), Form("other")
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2.0, "cholesky": 0.5}
_SUMS = ("reduce_sum", "cumsum", "neg")
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")
# The operands of each that are copied; the others must be free.
_COPIED = {
    **dict.fromkeys([*copying.COPIES, *operations.UNCHANGED], slice(None)),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "gather": slice(1),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}


def forms_in(
    site: str, program: ClosedJaxpr, arguments: Sequence[Form] | None = None
) -> list[Form]:
    """The form of each result of a traced model."""
    jaxpr, constants = interpreter.parts_of(program)
    held = dict(zip(jaxpr.invars, arguments or [FREE] * len(jaxpr.invars), strict=True))
    held.update(zip(jaxpr.constvars, [FREE] * len(constants), strict=True))

    def read(variable: Any) -> Form:
        if not isinstance(variable, core.Literal):
            return held[variable]
        return Form("free", float(np.real(variable.val))) if not np.ndim(variable.val) else FREE

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        called = interpreter.called_program(equation)
        if called is not None and any(operand is not FREE for operand in operands):
            results = forms_in(site, called, operands)
        elif equation.primitive is interpreter.latent:
            results = [COPY if equation.params["name"] == site else FREE]
        else:
            results = [_apply(equation, operands)] * len(equation.outvars)
        held.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: Any, operands: list[Form]) -> Form:
    name, bound = equation.primitive.name, [one for one in operands if one.kind != "free"]
    if name == "convert_element_type" and equation.params["new_dtype"].kind == "f":
        return operands[0]
    if not bound:
        return operands[0] if name == "broadcast_in_dim" else FREE
    first = operands[0]
    if name in _COPIED:
        copied = operands[_COPIED[name]]
        is_chosen_freely = sum(one.kind != "free" for one in copied) == len(bound)
        return _either(copied) if is_chosen_freely else OTHER
    if name in ("add", "add_any", "sub") and len(bound) == 1:
        if bound[0].kind in ("copy", "shift"):
            return Form("shift")
        if bound[0].kind == "log" and (name != "sub" or first.kind == "log"):
            return bound[0]
    if name in ("add", "add_any", "sub", *_SUMS):
        return _scaled(_either(operands), 1.0) if bound[0].kind != "log" else OTHER
    if name == "div" and operands[1].kind == "free":
        return _scaled(first, 1 / operands[1].degree if operands[1].degree else np.nan)
    if name in _PRODUCTS and len(bound) == 1:
        (factor,) = (one for one in operands if one.kind == "free")
        return _scaled(bound[0], factor.degree if name == "mul" else np.nan)
    if name == "exp" and first.kind == "log":
        return Form("power", first.degree)
    if not all(one.is_power(one.degree) for one in bound):
        return OTHER
    degrees = [0 if one.kind == "free" else one.degree for one in operands]
    if name in ("mul", "div"):
        return Form("power", degrees[0] + (degrees[1] if name == "mul" else -degrees[1]))
    if name == "pow" and operands[1].kind == "free":
        return Form("power", first.degree * operands[1].degree)
    if name in (*_POWERS, "integer_pow"):
        return Form("power", first.degree * (_POWERS.get(name) or equation.params["y"]))
    return Form("log", first.degree) if name == "log" else OTHER


def _either(forms: Sequence[Form]) -> Form:
    """What holds of each of `forms`."""
    if len(set(forms)) == 1:
        return forms[0]
    forms = [one for one in forms if one != Form("free", 0.0)]  # zero is any power of θ, times 0
    if all(one.is_power(forms[0].degree) for one in forms):
        return Form("linear" if all(one.is_affine for one in forms) else "power", forms[0].degree)
    return Form("affine") if all(one.is_affine for one in forms) else OTHER


def _scaled(form: Form, factor: float) -> Form:
    if form.kind == "log":
        return OTHER if np.isnan(factor) else Form("log", form.degree * factor)
    return Form({"copy": "linear", "shift": "affine"}.get(form.kind, form.kind), form.degree)
