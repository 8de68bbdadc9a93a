"""A Langevin move for the parameters of each state, scaled by that state's own curvature.

States are born and die, and one with 200 points is far narrower than one with 2, so no step size
tuned in warm-up could serve them. Given the path they are independent: one gradient serves them
all, and each is accepted on its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.proposal import safe_energy_diff, static_binomial_sampling
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from inhmm_jax.numerics import linalg, variates
from inhmm_jax.numerics.control_flow import select

_WALKING_SHARE = 0.1

LogDensity = Callable[[Float[Array, "rows size"]], Float[Array, " rows"]]
# The block of each coordinate. Two blocks meet only through the coordinates that are COMMON.
Blocks = Int[np.ndarray, " size"] | None
COMMON = -1


class Local(NamedTuple):
    """The density near a position."""

    position: Float[Array, "rows size"]
    log_density: Float[Array, " rows"]
    root: Float[Array, "rows size size"]  # the Cholesky factor of a positive curvature
    slope: Float[Array, "rows size"]  # the gradient, whitened by `root`


def look(
    log_density: LogDensity, position: Float[Array, "rows size"], block: Blocks = None
) -> Local:
    def gradient(shift: Array) -> tuple[Array, tuple[Array, Array]]:
        values, pull_back = jax.vjp(log_density, position + shift)
        (slope,) = pull_back(jnp.ones_like(values))
        return slope, (values, slope)

    size = position.shape[1]
    block = np.full(size, COMMON) if block is None else block
    # Coordinates of different blocks share a direction of differentiation (Curtis et al., 1974).
    is_common, together = block == COMMON, block[:, None] == block
    direction = np.tril(together, -1).sum(1) + ~is_common * is_common.sum()
    columns, (values, slope) = jax.jacfwd(lambda shift: gradient(shift[direction]), has_aux=True)(
        jnp.zeros(direction.max() + 1, position.dtype)
    )
    hessian = columns[..., direction]
    if not is_common.all():
        hessian = jnp.where(together | is_common, hessian, hessian.mT * is_common[:, None])
    diagonal = jnp.abs(jnp.diagonal(hessian, axis1=1, axis2=2))
    diagonal = jnp.where((diagonal > 0) & jnp.isfinite(diagonal), diagonal, 1)[..., None] * jnp.eye(
        size
    )
    root = linalg.cholesky(1e-5 * diagonal - hessian)
    root = select(jnp.isfinite(root).all((1, 2)), root, jnp.sqrt(diagonal))
    return Local(position, values, root, linalg.solve_lower(root, slope))


def unwhiten(
    root: Float[Array, "rows size size"], white: Float[Array, "rows size"]
) -> Float[Array, "rows size"]:
    return linalg.solve_lower(root, white, transposed=True)


def langevin_step(
    key: PRNGKeyArray,
    log_density: LogDensity,
    position: Float[Array, "rows size"],
    block: Blocks = None,
) -> tuple[Float[Array, "rows size"], Bool[Array, " rows"]]:
    """Simplified manifold MALA (Girolami and Calderhead, 2011). Also marks what moved.

    Target: `log_density`, which for each state's parameters is the paper's (3.10).
    Proposal: N(θ + s·G⁻¹·∇log p, s·(2 − s)·G⁻¹), where G is minus the Hessian at θ. At s = 1 that
    is the Gaussian of one Newton step, which any s keeps invariant. s is drawn at random.
    Acceptance ratio: p(θ′)·q(θ | θ′) / (p(θ)·q(θ′ | θ)).

    Far in a tail no such step could be undone, so one proposal in ten is a random walk instead,
    whose spread may be as large as the gradient.
    """
    proposal_key, accept_key = jax.random.split(key)
    u_size, u_walk, u_noise = variates.uniforms(
        proposal_key, *[(len(position), 1)] * 2, position.shape
    )
    walks, noise = u_walk < _WALKING_SHARE, variates.normal(u_noise)
    size = jnp.where(walks, 0, 1e-4 ** (u_size**4))

    def spread(local: Local) -> Float[Array, "rows 1"]:
        steepness = 1 + jnp.linalg.norm(local.slope, axis=1, keepdims=True)
        return jnp.where(walks, steepness**u_size, jnp.sqrt(size * (2 - size)))

    # One loop body serves both ends of the move, which halves the code to compile.
    def visit(at: Array, _: None) -> tuple[Array, Local]:
        local = look(log_density, at, block)
        return at + unwhiten(local.root, size * local.slope + spread(local) * noise), local

    ends = lax.scan(visit, position, length=2)[1]
    old, new = (jax.tree.map(lambda field, end=end: field[end], ends) for end in (0, 1))
    back = (
        jnp.einsum("rij,ri->rj", new.root, old.position - new.position) - size * new.slope
    ) / spread(new)

    def energy(local: Local, white: Array) -> Array:
        log_determinant = jnp.log(jnp.diagonal(local.root, axis1=1, axis2=2)).sum(1)
        log_determinant -= white.shape[1] * jnp.log(spread(local)[:, 0])
        return (white**2).sum(1) / 2 - log_determinant - local.log_density

    log_ratio = safe_energy_diff(energy(old, noise), energy(new, back))
    keys = jax.random.split(accept_key, len(position))
    moved, (accepted, *_) = jax.vmap(static_binomial_sampling)(
        keys, log_ratio, position, new.position
    )
    return moved, accepted


def climb(
    key: PRNGKeyArray,
    log_density: LogDensity,
    position: Float[Array, "rows size"],
    block: Blocks = None,
) -> Local:
    """A damped Newton step uphill, to start a chain. The curvature is that at `position`.

    A row whose density or gradient is not finite, as at a prior's mean it may be, steps at random.
    """
    local = look(log_density, position, block)
    step = unwhiten(local.root, local.slope)
    step /= jnp.maximum(1, (jnp.abs(step) / (2 + jnp.abs(position))).max(1, keepdims=True))

    def try_step(halvings: Array, best: Local) -> Local:
        candidate = position + step * 0.25**halvings
        value = log_density(candidate)
        return select(
            value > best.log_density, best._replace(position=candidate, log_density=value), best
        )

    best = lax.fori_loop(0, 5, try_step, local)
    is_finite = jnp.isfinite(local.log_density) & jnp.isfinite(local.slope).all(1)
    aside = position + variates.normals(key, position.shape)
    return best._replace(position=select(is_finite, best.position, aside))
