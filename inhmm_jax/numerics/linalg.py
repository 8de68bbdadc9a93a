"""Cholesky factors and triangular solves of many small matrices at once.

LAPACK takes a lock for each matrix, which costs far more than the arithmetic of a small one. Those
are written out, entry by entry.
"""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

SMALL = 4


def cholesky(matrix: Float[Array, "*batch size size"]) -> Float[Array, "*batch size size"]:
    """With NaN in it if the matrix is not positive definite."""
    size = matrix.shape[-1]
    if size > SMALL:
        return jnp.linalg.cholesky(matrix)
    root = [[jnp.zeros_like(matrix[..., 0, 0])] * size for _ in range(size)]
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[..., i, j] - sum(root[i][k] * root[j][k] for k in range(j))
            root[i][j] = (
                rest / root[j][j] if j < i else jnp.sqrt(jnp.where(rest > 0, rest, jnp.nan))
            )
    return jnp.stack([jnp.stack(row, -1) for row in root], -2)


def solve_lower(
    root: Float[Array, "*#batch size size"],
    b: Float[Array, "*#batch size"],
    *,
    transposed: bool = False,
) -> Float[Array, "*batch size"]:
    """The x for which root·x = b, or rootᵀ·x = b."""
    size = root.shape[-1]
    if size > SMALL:
        return solve_triangular(root, b[..., None], int(transposed), lower=True)[..., 0]
    matrix, x = root.mT if transposed else root, dict[int, Array]()
    for i in reversed(range(size)) if transposed else range(size):
        x[i] = (b[..., i] - sum(matrix[..., i, k] * x[k] for k in x)) / matrix[..., i, i]
    return jnp.stack([x[i] for i in range(size)], -1)
