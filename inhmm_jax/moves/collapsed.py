"""The moves of the sticks with W integrated out, in order.

Those that go through `laplace.attempt` share one loop body, which saves compiling.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import BUMP, PriorNumbers
from inhmm_jax.moves import laplace
from inhmm_jax.moves.bump_walk import propose_bumps
from inhmm_jax.moves.label_swap import propose_swaps
from inhmm_jax.moves.overrelaxation import reflect_columns
from inhmm_jax.moves.reversible_jump import log_selection, propose_effect
from inhmm_jax.numerics import variates
from inhmm_jax.numerics.control_flow import when
from inhmm_jax.numerics.streams import Purpose, Stream

Propose = Callable[[laplace.Weighted], tuple[laplace.Proposal, Bool[Array, "..."]]]
_PROPOSERS = ("swap", "effect", "stick")  # in the order in which a stream numbers them


def move_collapsed(
    stream: Stream,
    hidden: st.Hidden,
    steps: st.Steps,
    prior: PriorNumbers,
    *,
    swaps: bool,
) -> tuple[st.Hidden, dict[str, Float[Array, " 2"]]]:
    """Each kind of move is counted: accepted, and tried."""
    effects, selected = hidden.pooling.effects, jnp.int32(0)
    if effects is not None and len(steps.x) > 1:
        selected = variates.categorical(
            stream.uniforms(Purpose.SELECTION, 1)[0], log_selection(effects)
        )
    state, reflections = reflect_columns(stream, hidden, selected, steps, prior)

    moves: dict[str, Propose] = {}
    if swaps:
        moves["swap"] = lambda state: propose_swaps(stream, state, steps.last_stick)
    if effects is not None:
        moves["effect"] = lambda state: propose_effect(stream, state, selected, prior)
    if len(steps.x):
        moves["stick"] = lambda state: propose_bumps(stream, state, prior)

    def is_due(index: Array, state: laplace.Weighted) -> Array:
        now = state.hidden.pooling.effects
        explores = len(steps.x) > 1 or stream.sweep % 4 < 2
        due = {"swap": True, "effect": explores, "stick": now is None or now[BUMP].any()}
        return jnp.array([due[name] for name in moves])[index]

    def attempt(
        index: Any, carry: tuple[laplace.Weighted, Array]
    ) -> tuple[laplace.Weighted, Array]:
        (old, counts), proposers = carry, list(moves.values())
        is_static = isinstance(index, int)
        proposal, tried = proposers[index](old) if is_static else lax.switch(index, proposers, old)
        proposer = jnp.array([_PROPOSERS.index(name) for name in moves])[index]
        (u,) = stream.uniforms(Purpose.ACCEPTANCE, 1, jnp.arange(len(tried)), proposer)
        new, accept = laplace.attempt(u, old, proposal, selected, steps, prior)
        shifts = (proposal.state.hidden.sticks.centre != old.hidden.sticks.centre).any(1)
        marks = jnp.stack([accept, tried, accept & shifts, shifts]) & tried
        return new, counts.at[index].set(marks.sum(1, dtype=counts.dtype))

    def attempt_if_due(
        index: Array, carry: tuple[laplace.Weighted, Array]
    ) -> tuple[laplace.Weighted, Array]:
        return when(is_due(index, carry[0]), functools.partial(attempt, index), carry)

    carry = (state, jnp.zeros((len(moves), 4)))
    if steps.in_lockstep:  # each is due in some chain, so all chains make it
        state, counts = functools.reduce(lambda now, n: attempt(n, now), range(len(moves)), carry)
    else:
        state, counts = lax.fori_loop(0, len(moves), attempt_if_due, carry)
    # A stick with no bump moves only by its shared pair.
    tally = {"accept_stick": reflections[0], "accept_reflection": reflections[1]}
    tally |= {f"accept_{name}": own[:2] for name, own in zip(moves, counts, strict=True)}
    return state.hidden, tally | ({"accept_centre": counts[-1, 2:]} if len(steps.x) else {})
