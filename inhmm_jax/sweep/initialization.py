"""Starting a chain from a Dirichlet-process mixture, which ignores time and the predictors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from inhmm_jax.compilation import cache
from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.effects import effects_of
from inhmm_jax.hmm.prior import StickPrior, learns_effects, numbers_of
from inhmm_jax.hmm.scaling import array_module
from inhmm_jax.moves import hamiltonian, langevin
from inhmm_jax.numerics import variates
from inhmm_jax.numerics.control_flow import select, sum_by
from inhmm_jax.numerics.keys import as_key
from inhmm_jax.program import evaluate
from inhmm_jax.program.conjugacy import Given
from inhmm_jax.program.structure import STATE_NUMBER, Inputs, Program
from inhmm_jax.program.unconstrained import SiteConditional
from inhmm_jax.sweep import chain_state as chain
from inhmm_jax.sweep import parameter_updates, random_effects
from inhmm_jax.sweep.emission_half import EmissionState, find_fault
from inhmm_jax.sweep.partition import MAX_PIECES, PINNED

_CLIMBING_ROUNDS = 25
# Few, since a sweep merges states more easily than it splits them: run long, a mixture that ignores
# time takes two lasting regimes for one that follows its own lag.
_MIXTURE_ROUNDS = 10
# A bump dies more easily than it is born, so the likeliest predictors start with one, and a slope.
# With many more of them on, the prior would hold them all on for long.
_FIRST_LEVELS, _FIRST_RELEVANT = (0.7, 0.0, 0.5), 3
_LOGITS_A_PROBIT = 1.7
_FIRST_OFFSET_SCALE = 0.3


class InitialClusters(NamedTuple):
    key: UInt32[Array, " words"]  # for the chain
    path: Int[Array, " time"]
    label: Int[Array, " slots"]
    values: EmissionState
    fault: Int[Array, ""]


@cache.briefly
def fit_mixture(
    program: Program,
    num_slots: int,
    key: UInt32[Array, " words"],
    partition: Int[Array, " time"],
    inputs: Inputs,
    active: Bool[Array, " time"],
) -> InitialClusters:
    mixture_key, label_key = jax.random.split(as_key(key))
    given, curvature = _run_mixture(mixture_key, program, num_slots, partition, inputs, active)
    # Labels in random order: sorted by size, chains could sit in one mode and look converged.
    place = jnp.where(given.occupied, jax.random.uniform(label_key, (num_slots,)), 2)
    label = jnp.where(given.occupied, place.argsort().argsort(), st.NO_LABEL).astype(jnp.int32)
    tuning = None if curvature is None else hamiltonian.initial_tuning(curvature, jnp.asarray(0.3))
    values = EmissionState(given.params, jnp.asarray(inputs.y) if program.imputes else None, tuning)
    fault = find_fault(program, given.params, given.occupied)
    return InitialClusters(key, given.path, label, values, fault)


def first_state(
    mixture: InitialClusters, num_sticks: int, steps: st.Steps, program: Program
) -> chain.ChainState:
    """In NumPy, unless the mixture is traced."""
    key, path, label, values, fault = mixture
    hidden = _first_hidden(path, label, num_sticks, steps, program.prior)
    if program.prior.sequence_offsets:
        offset = np.zeros((num_sticks, 2, program.num_sequences), steps.x.dtype)
        hidden = st.with_offsets(hidden, offset, np.asarray(_FIRST_OFFSET_SCALE, steps.x.dtype))
    return chain.ChainState(key, fault * 0, hidden, *values, fault)


def _run_mixture(
    key: PRNGKeyArray,
    program: Program,
    num_slots: int,
    partition: Int[Array, " time"],
    inputs: Inputs,
    active: Bool[Array, " time"],
) -> tuple[Given, Float[Array, "size size"] | None]:
    components = jnp.arange(min(MAX_PIECES, num_slots, program.num_sticks or num_slots))
    is_pinned, partition = partition >= PINNED, partition % PINNED

    def assigned(given: Given, path: Array) -> Given:
        path = jnp.where(active, path, path[0])
        return given._replace(path=path, occupied=jnp.zeros(num_slots, bool).at[path].set(True))

    def one_round(index: Array, carry: tuple[Given, Array | None]) -> tuple[Given, Array | None]:
        given, curvature = carry
        prior_key, weight_key, path_key, update_key = jax.random.split(
            jax.random.fold_in(key, index), 4
        )
        params = evaluate.redraw_empty_slots(
            prior_key, program, given.params, given.occupied, inputs
        )
        counts = sum_by(given.path, active * 1.0, len(components))
        log_weight = evaluate.log_likelihood_by_slot(program, params, inputs, components).T
        log_weight += variates.log_gamma(weight_key, counts + 1 / len(components))
        path = variates.categorical(variates.uniforms(path_key, active.shape)[0], log_weight)
        # A step whose likelihood is not finite stays put; the first sweep will report it.
        moves = (index >= _CLIMBING_ROUNDS) & jnp.isfinite(log_weight.max(1)) & ~is_pinned
        given = assigned(given._replace(params=params), jnp.where(moves, path, given.path))

        given = parameter_updates.tame_empty_slots(program, given)
        drawn = parameter_updates.draw_conjugate_sites(update_key, program, given)
        finite = {name: jnp.isfinite(value).all() for name, value in drawn.items()}
        given = given._replace(
            params={n: select(finite[n], drawn[n], given.params[n]) for n in drawn}
        )
        if program.sequence_sites:
            own_key = jax.random.fold_in(weight_key, 0)
            given = given._replace(
                params=random_effects.initialize_random_effects(own_key, program, given)
            )
        for per_state in (True, False):
            if program.gradient_sites(per_state=per_state):
                target = SiteConditional(program, *given, per_state=per_state)
                local = langevin.climb(
                    jax.random.fold_in(path_key, per_state),
                    target.log_density,
                    target.position,
                    target.block,
                )
                given = given._replace(params=target.constrain(local.position))
                curvature = curvature if per_state else local.root[0] @ local.root[0].T
        return given, curvature

    params = evaluate.central_values(program, inputs, num_slots)
    if program.fixed_states is not None:
        params[STATE_NUMBER] = jnp.arange(num_slots, dtype=jnp.int32) % program.fixed_states.size
    given = assigned(Given(params, partition, active, inputs), partition % len(components))
    curvature = None
    if program.gradient_sites(per_state=False):
        curvature = jnp.eye(SiteConditional(program, *given, per_state=False).position.shape[1])
    return lax.fori_loop(0, _CLIMBING_ROUNDS + _MIXTURE_ROUNDS, one_round, (given, curvature))


def _first_hidden(
    path: Int[Array, " time"],
    label: Int[Array, " slots"],
    num_sticks: int,
    steps: st.Steps,
    prior: StickPrior,
) -> st.Hidden:
    """α follows the path's moves, and a centre is the grid point nearest its state's mean x."""
    xp, dtype = array_module(path, label), steps.x.dtype
    labels = np.arange(num_sticks)[:, None]
    visits = ((path == np.arange(len(label))[:, None]) & steps.active).astype(dtype)
    middle = visits @ steps.x.T / visits.sum(1, keepdims=True).clip(1)
    nearest = xp.abs(middle[..., None] - steps.grid).argmin(-1)
    own = labels == xp.pad(label, (1, 0), constant_values=st.NO_LABEL)
    # At the prior's α, the first sweep would empty the states whose labels are deep.
    origins = xp.concatenate([steps.starts[None], xp.roll(visits, 1, axis=1) * ~steps.starts])
    stops = (labels == label) @ (visits @ origins.T)
    passes = (labels < label) @ (visits @ origins.T)
    observed = xp.log((stops + 0.5) / (passes + 0.5)) / _LOGITS_A_PROBIT
    alpha = xp.where(stops + passes > 0, observed, prior.alpha_mean + prior.stickiness_mean * own)
    beta = max(prior.beta_mean, prior.beta_scale)
    sticks = st.Sticks(
        alpha=alpha.astype(dtype),
        mean=xp.full(num_sticks, prior.alpha_mean, dtype),
        beta=xp.full((num_sticks, st.num_betas(prior, len(steps.x))), beta, dtype),
        centre=((labels == label)[..., None] * nearest).sum(1).astype(np.int32),
    )
    typical_variance = prior.alpha_variance_rate / prior.alpha_variance_concentration
    variance = typical_variance if prior.alpha_scale is None else prior.alpha_scale**2
    pooling = st.Pooling(xp.asarray(prior.stickiness_mean, dtype), xp.asarray(variance, dtype))
    if learns_effects(prior, len(steps.x)):
        rank = xp.argsort(xp.argsort(-(visits.sum(1) @ middle**2)))  # x is centred
        levels = xp.outer(np.array(_FIRST_LEVELS), rank < _FIRST_RELEVANT).astype(dtype)
        pooling = pooling._replace(effects=xp.asarray(effects_of(levels, numbers_of(prior))))
        slope = xp.zeros((*sticks.alpha.shape, len(steps.x)), dtype)
        sticks = sticks._replace(slope=slope, slope_mean=slope[:, 0])
    return st.Hidden(path, label, sticks, pooling)
