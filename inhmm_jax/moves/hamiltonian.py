"""BlackJAX's Hamiltonian Monte Carlo for the shared parameters, tuned during warm-up only."""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from inhmm_jax.moves import langevin
from inhmm_jax.numerics.control_flow import select, when

_TRAJECTORY = 1.5  # a quarter turn of a whitened Gaussian, after which a draw is independent
_MAX_LEAPFROGS = 32
_start_averaging, _update_averaging, _ = dual_averaging_adaptation(0.9)


class Tuning(NamedTuple):
    curvature: Float[Array, "size size"]  # of the conditional density, averaged over warm-up
    averaging: DualAveragingAdaptationState


class HamiltonianInfo(NamedTuple):
    acceptance: Float[Array, ""]
    diverging: Bool[Array, ""]


def initial_tuning(curvature: Float[Array, "size size"], step_size: Float[Array, ""]) -> Tuning:
    state = _start_averaging(step_size)  # type: ignore[arg-type]
    state = state._replace(log_step_size_avg=jnp.log(step_size))
    return Tuning(curvature, jax.tree.map(lambda leaf: jnp.asarray(leaf, curvature.dtype), state))


def hamiltonian_step(
    key: PRNGKeyArray,
    log_density: langevin.LogDensity,
    position: Float[Array, "1 size"],
    tuning: Tuning,
    adapting: Bool[Array, ""],
) -> tuple[Float[Array, "1 size"], Tuning, HamiltonianInfo]:
    """Hamiltonian Monte Carlo (Duane and others, 1987; Neal, 2011).

    Target: `log_density`, which for the shared parameters is the paper's (3.9).
    Proposal: leapfrog steps of a jittered size, with the curvature of warm-up as the mass matrix.
    Acceptance ratio: the exponential of minus the change in energy.
    """

    def measure(curvature: Array) -> Array:
        root = langevin.look(log_density, position).root[0]
        return 0.9 * curvature + 0.1 * root @ root.T

    curvature = when(adapting & (tuning.averaging.step % 4 == 0), measure, tuning.curvature)
    size = len(curvature)
    colour = langevin.unwhiten(
        jnp.tile(jnp.linalg.cholesky(curvature), (size, 1, 1)), jnp.eye(size)
    )

    def whitened(white: Array) -> Array:
        return log_density(position + white @ colour)[0]

    jitter_key, move_key = jax.random.split(key)
    log_step = jnp.where(
        adapting, tuning.averaging.log_step_size, tuning.averaging.log_step_size_avg
    )
    step_size = jnp.exp(jnp.minimum(log_step, 0)) * jax.random.uniform(jitter_key, minval=0.5)
    leapfrogs = jnp.ceil(_TRAJECTORY / step_size).clip(1, _MAX_LEAPFROGS).astype(int)
    # The path has changed since the last call, so no density or gradient can be carried over.
    start = blackjax.hmc.init(jnp.zeros(size), whitened)
    end, info = blackjax.hmc.build_kernel()(
        move_key, start, whitened, step_size, jnp.ones(size), leapfrogs
    )

    # A step held at its cap is as good as it gets, and must not push the average up without end.
    acceptance = jnp.where(
        log_step >= 0, jnp.minimum(info.acceptance_rate, 0.9), info.acceptance_rate
    )
    averaging = select(adapting, _update_averaging(tuning.averaging, acceptance), tuning.averaging)
    moved = position + end.position @ colour
    return (
        moved,
        Tuning(curvature, averaging),
        HamiltonianInfo(info.acceptance_rate, info.is_divergent),
    )
