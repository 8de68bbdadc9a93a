"""The identity of compiled code: a hash of a traced program's structure and all its constants."""

import hashlib
import re
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr

from inhmm_jax.program.inspection.interpreter import in_plain_primitives, parts_of

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_SAME_IN_ANY_CALL = ("name", "inline", "keep_unused", "donated_invars", "ctx_mesh", "policy")


def digest(program: ClosedJaxpr, *notes: Any) -> tuple[str, bool]:
    """The hash, and whether the program calls back to Python, where the hash cannot follow."""
    hasher, has_callback = hashlib.sha256(), False

    def add(value: Any) -> None:
        if hasattr(parts_of(value)[0], "eqns"):
            add_program(*parts_of(value))
        elif isinstance(value, tuple | list):
            hasher.update(f"({len(value)}".encode())
            for part in value:
                add(part)
        elif isinstance(value, np.ndarray | jax.Array) or hasattr(value, "weak_type"):
            if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
                with jax.core.eval_context():
                    value = jax.random.key_data(value)
            array = np.asarray(value)
            hasher.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        else:
            # A rule for derivatives steers proposals, and cannot change what they converge to.
            is_rule = type(value).__name__ == "WrappedFun"
            hasher.update(b"rule" if is_rule else _ADDRESS.sub("", repr(value)).encode())

    def add_program(jaxpr: Jaxpr, constants: Any) -> None:
        nonlocal has_callback
        numbers: dict[Any, int] = {}

        def add_variables(variables: Any) -> None:
            for one in variables:
                if isinstance(one, core.Literal):
                    add(one.val)
                else:
                    hasher.update(f"v{numbers.setdefault(one, len(numbers))}".encode())
                hasher.update(f"{one.aval.dtype}{one.aval.shape};".encode())

        add(list(constants))
        add_variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            has_callback |= "callback" in equation.primitive.name
            hasher.update(equation.primitive.name.encode())
            add_variables([*equation.invars, *equation.outvars])
            plain = in_plain_primitives(equation)
            for name, value in sorted(equation.params.items()) if plain is None else [("", plain)]:
                if name not in _SAME_IN_ANY_CALL or equation.primitive.name == "latent":
                    add((name, value))
        add_variables(jaxpr.outvars)

    add((program, notes))
    return hasher.hexdigest(), has_callback
