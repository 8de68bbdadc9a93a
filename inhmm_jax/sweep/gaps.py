"""The move of missing responses on which other responses depend."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from inhmm_jax import families
from inhmm_jax.numerics.control_flow import sum_by
from inhmm_jax.program import evaluate
from inhmm_jax.program.conjugacy import Given
from inhmm_jax.program.structure import Program

_ROUNDS = 3


def update_gaps(
    key: PRNGKeyArray, program: Program, given: Given, missing: Bool[Array, "time responses"]
) -> tuple[Float[Array, "time responses"], Float[Array, " 2"]]:
    """y with its gaps moved, and the numbers of proposals accepted and tried.

    This is Metropolis–Hastings, whose target is a gap's conditional given all else. It is proposed
    from its own emission, so the acceptance ratio is that of the likelihoods of the responses that
    depend on it. Gaps further apart than the model's memory are independent, so they move at once.
    """
    length, period = len(missing), program.memory + 1
    times = jnp.arange(length)

    def one_round(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y, counts = carry
        for rank, response in enumerate(program.responses):
            keys = jax.random.split(jax.random.fold_in(jax.random.fold_in(key, index), rank), 3)
            absent = response.take(missing)
            has_gap = absent.reshape(length, -1).any(1)
            phase = jax.random.categorical(keys[0], jnp.where(has_gap, 0, -jnp.inf)) % period
            tried, window = has_gap & (times % period == phase), (times - phase) // period + 1

            inputs = given.inputs._replace(y=y)
            trace = evaluate.run(program, given.params, given.path, inputs)
            fresh = families.complete(
                keys[1], trace[response.name]["fn"], response.take(y), ~absent
            )
            fresh = y.at[:, list(response.columns)].set(fresh.reshape(length, -1))
            proposed = inputs._replace(y=jnp.where(tried[:, None], fresh, y))
            new_trace = evaluate.run(program, given.params, given.path, proposed)
            change = evaluate.log_likelihoods(program, new_trace, proposed)
            change -= evaluate.log_likelihoods(program, trace, inputs)
            # The gap's own density cancels against the proposal's.
            change = change.at[rank].set(jnp.where(tried, 0, change[rank])).sum(0)
            log_ratio = sum_by(window, change, length // period + 2)[window]
            accept = tried & (jnp.log(jax.random.uniform(keys[2], (length,))) < log_ratio)
            y = jnp.where(accept[:, None], proposed.y, y)
            counts += jnp.stack([accept, tried]).sum(1)
        return y, counts

    return lax.fori_loop(0, _ROUNDS, one_round, (jnp.asarray(given.inputs.y), jnp.zeros(2)))
