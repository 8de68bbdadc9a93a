"""Lowering a function so that it cannot deadlock on a CPU.

jaxlib splits a large batch of LAPACK calls over XLA's thread pool, and waits for the parts on one
of the pool's own threads. Once every thread waits, as with one chain a core, none is left to work.
So large batches of Cholesky factors and triangular solves are lowered to plain array code.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import lax
from jax.interpreters import mlir
from jaxtyping import Array, Float

from inhmm_jax.compilation.devices import default_platform

_SPLIT_WORK = 100_000  # jaxlib splits a batch from 200,000 operations


def lower(
    function: Callable[..., Any], *arguments: Any, donates_first: bool = False
) -> jax.stages.Lowered:
    traced = jax.jit(function, donate_argnums=(0,) * donates_first).trace(*arguments)
    if default_platform() != "cpu" or not _has_large_batch(traced.jaxpr):
        return traced.lower()
    try:  # this hook is private to JAX, and a release without it may not need it
        rules: Any = tuple((op, mlir.lower_fun(plain, False)) for op, plain in _PLAIN.items())
        parameters = mlir.LoweringParameters(override_lowering_rules=rules)
        return traced.lower(_private_parameters=parameters)
    except (AttributeError, TypeError):
        return traced.lower()


def _has_large_batch(jaxpr: Any) -> bool:
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        if equation.primitive in _PLAIN:
            matrices, result = equation.invars[0].aval, equation.outvars[0].aval
            if matrices.ndim > 2 and result.size * matrices.shape[-1] >= _SPLIT_WORK:
                return True
        if any(map(_has_large_batch, jax.extend.core.jaxprs_in_params(equation.params))):
            return True
    return False


def _cholesky(matrix: Float[Array, "*batch size size"]) -> Float[Array, "*batch size size"]:
    size = matrix.shape[-1]

    def add_column(j: Array, root: Array) -> Array:
        rest = matrix[..., j] - (root * root[..., j, None, :]).sum(-1)
        column = rest * lax.rsqrt(rest[..., j, None])
        return root.at[..., j].set(jnp.where(jnp.arange(size) >= j, column, 0))

    return lax.fori_loop(0, size, add_column, jnp.zeros_like(matrix))


def _triangular_solve(
    a: Float[Array, "*batch size size"],
    b: Float[Array, "*batch rows columns"],
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Float[Array, "*batch rows columns"]:
    a, size = jnp.tril(a) if lower else jnp.triu(a), a.shape[-1]
    if transpose_a == left_side:  # x·a = b is aᵀ·xᵀ = bᵀ
        a, lower = a.mT, not lower
    b = b if left_side else b.mT

    def add_row(step: Array, x: Array) -> Array:
        i = step if lower else size - 1 - step
        row = b[..., i, :] - (a[..., i, :, None] * x).sum(-2)
        return x.at[..., i, :].set(row if unit_diagonal else row / a[..., i, i, None])

    x = lax.fori_loop(0, size, add_row, jnp.zeros_like(b))
    return x if left_side else x.mT


_PLAIN: dict[Any, Callable[..., Array]] = {
    lax.linalg.cholesky_p: _cholesky,
    lax.linalg.triangular_solve_p: _triangular_solve,
}
