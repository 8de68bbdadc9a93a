"""Non-centred moves of what sequences have in common, which shift their random effects along.

Long sequences pin a common level to their own offsets from it, and short ones pin a common spread
to their own values. Alternating these moves with centred ones mixes well in both cases, however
the model is written: the interweaving of Yu and Meng (2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from inhmm_jax.moves import langevin
from inhmm_jax.numerics import variates
from inhmm_jax.numerics.control_flow import materialize, select

_SHORTEST_STEP = 0.05  # the longest is 1


class Position(NamedTuple):
    common: Float[Array, " common"]
    own: Float[Array, "sequences size"]


# One term for each sequence, and last one that no sequence's parameters enter.
LogDensities = Callable[[Position], Float[Array, " terms"]]


def given_common(
    log_densities: LogDensities, common: Float[Array, " common"]
) -> langevin.LogDensity:
    return lambda own: log_densities(Position(common, own))[:-1]


def shear_step(
    key: PRNGKeyArray, log_densities: LogDensities, position: Position, reference: Position
) -> Position:
    """A Langevin step of the common parameters c, with the random effects u moved by B·Δc.

    Target: c and u jointly, given the path. B is the slope of u's conditional mode at `reference`,
    which must not depend on `position`.
    Acceptance ratio: that of `langevin_step`, since the Jacobian of a shear is 1.
    """
    root = langevin.look(given_common(log_densities, reference.common), reference.own).root

    def own_gradient(common: Array) -> Array:
        return jax.grad(lambda own: given_common(log_densities, common)(own).sum())(reference.own)

    follow = cho_solve((root, True), jax.jacfwd(own_gradient)(reference.common))
    follow = materialize(jnp.where(jnp.isfinite(follow), follow, 0))

    def shifted(common: Float[Array, "1 common"]) -> Position:
        return Position(common[0], position.own + follow @ (common[0] - position.common))

    def log_density(common: Float[Array, "1 common"]) -> Float[Array, " 1"]:
        return log_densities(shifted(common)).sum(keepdims=True)

    return shifted(langevin.langevin_step(key, log_density, position.common[None])[0])


def walk_steps(
    key: PRNGKeyArray,
    log_densities: LogDensities,
    position: Position,
    centre_of: Callable[[Float[Array, " common"]], Float[Array, "sequences size"]],
    choices: Bool[Array, "steps common"],
) -> Position:
    """For each row of `choices`, a random-walk step of one common coordinate that it marks.

    Target: the common parameters and the random effects jointly, given the path.
    Proposal: each sequence keeps its standard scores in a normal approximation to its conditional.
    That comes from one Newton step from `centre_of`, so it ignores the sequence's own values.
    Acceptance ratio: that of the joint densities, times that of the approximations' scales.
    """
    u_choice, u_size, u_step, u_accept = variates.uniforms(key, *[(len(choices),)] * 4)
    chosen = variates.categorical(u_choice, jnp.where(choices, 0, -jnp.inf))
    steps = jax.nn.one_hot(chosen, choices.shape[1], dtype=position.common.dtype)
    steps *= (_SHORTEST_STEP**u_size * variates.normal(u_step))[:, None]

    def step(index: Array, old: tuple[Position, Array, Array]) -> tuple[Position, Array, Array]:
        """Step -1 finds the scores, and the weights of the position as it is."""
        (common, own), scores, weights = old
        is_first = index < 0
        common = jnp.where(is_first, common, common + steps[index])
        local = langevin.look(given_common(log_densities, common), centre_of(common))
        found = jnp.einsum("sij,si->sj", local.root, own - local.position) - local.slope
        scores = jnp.where(is_first, found, scores)
        placed = local.position + langevin.unwhiten(local.root, local.slope + scores)
        new = Position(common, jnp.where(is_first, own, placed))
        log_narrowing = jnp.log(jnp.diagonal(local.root, axis1=1, axis2=2)).sum(1)
        new_weights = log_densities(new) - jnp.pad(log_narrowing, (0, 1))
        margin = materialize((new_weights - weights).sum() - jnp.log(u_accept[index]))
        return select(is_first | (margin > 0), (new, scores, new_weights), old)

    start = (position, position.own, jnp.zeros(len(position.own) + 1))
    return lax.fori_loop(-1, len(choices), step, start)[0]
