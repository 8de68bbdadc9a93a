"""Stepping a fitted chain forward, through the infinitely many sticks that the data never reached.

Such a stick is drawn from the prior by a key that depends on its label alone, so it is the same
stick whenever a path meets it again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from inhmm_jax.process import probit, variates
from inhmm_jax.process import sticks as st
from inhmm_jax.process.prior import StickPrior

MAX_DEPTH = 2**14
START = 2**31 - 1  # stands for the state before a sequence, in draws from the prior


class FittedChain(NamedTuple):
    """One draw of the transitions. NaN marks what is still at its prior."""

    key: PRNGKeyArray
    label: Int[Array, " slots"]
    sticks: st.Sticks
    pooling: st.Pooling


class NextState(NamedTuple):
    """The next state is in a slot, or with the remaining probability at the label `unvisited`."""

    slot_probability: Float[Array, " slots"]
    unvisited_probability: Float[Array, ""]
    unvisited: Int[Array, ""]
    too_deep: Bool[Array, ""]  # the search for `unvisited` passed MAX_DEPTH sticks, and gave up


def next_state(
    key: PRNGKeyArray,
    chain: FittedChain,
    current: Int[Array, ""],
    x: Float[Array, " predictors"],
    grid: Float[Array, "predictors grid"],
    prior: StickPrior,
) -> NextState:
    """The distribution of the label after `current`, with one draw among the unvisited ones."""
    size = len(chain.sticks.mean)
    log_probability, log_beyond = _break(_eta(chain, jnp.int32(0), current, x, grid, prior))
    visited = (jnp.arange(size)[:, None] == chain.label).any(1)
    log_unvisited = jnp.append(jnp.where(visited, -jnp.inf, log_probability), log_beyond)
    (u,) = variates.uniforms(key, ())

    def search(label: Array) -> Array:
        page = label // size
        log_here, log_further = _break(_eta(chain, page, current, x, grid, prior))
        (u,) = variates.uniforms(jax.random.fold_in(key, page), ())
        return page * size + variates.categorical(u, jnp.append(log_here, log_further))

    def one_page(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return search(carry[1]), carry[1] + size

    start = (variates.categorical(u, log_unvisited), jnp.int32(size))
    label, end = lax.while_loop(lambda c: (c[0] == c[1]) & (c[1] < MAX_DEPTH), one_page, start)
    return NextState(
        slot_probability=jnp.where(
            chain.label == st.NO_LABEL, 0, jnp.exp(log_probability[chain.label])
        ),
        unvisited_probability=jnp.exp(log_unvisited).sum(),
        unvisited=label,
        too_deep=label == end,
    )


def _break(eta: Float[Array, " sticks"]) -> tuple[Float[Array, " sticks"], Float[Array, ""]]:
    """The log probability of stopping at each stick, and of passing them all."""
    passed = jnp.cumsum(probit.log_cdf(-eta))
    return probit.log_cdf(eta) + jnp.pad(passed[:-1], (1, 0)), passed[-1]


def _eta(
    chain: FittedChain,
    page: Int[Array, ""],
    current: Int[Array, ""],
    x: Float[Array, " predictors"],
    grid: Float[Array, "predictors grid"],
    prior: StickPrior,
) -> Float[Array, " sticks"]:
    """α - β·distance from the state `current`, for one page of as many sticks as are stored."""
    stored, size = chain.sticks, len(chain.sticks.mean)
    stick_key, row_key = jax.random.split(jax.random.fold_in(chain.key, page))
    fresh = st.prior_sticks(stick_key, jnp.zeros((size, 0), bool), chain.pooling, prior, len(x))
    known = (page == 0) & ~jnp.isnan(stored.mean)
    beta = jnp.where(known[:, None], stored.beta, fresh.beta)
    centre = jnp.where(known[:, None], stored.centre, fresh.centre)

    noise = jax.random.normal(jax.random.fold_in(row_key, current), (size,))
    stays = page * size + jnp.arange(size) == current
    alpha = jnp.where(known, stored.mean, fresh.mean) + chain.pooling.stickiness * stays
    alpha += jnp.sqrt(chain.pooling.variance) * noise
    in_slot = chain.label == current
    row = stored.alpha[:, in_slot.argmax() + 1]
    alpha = jnp.where(known & in_slot.any() & ~jnp.isnan(row), row, alpha)
    return alpha - st.penalty(beta, centre, x[:, None], grid)[0]
