"""Label-switching moves (Jasra, Holmes and Stephens, 2005), by which fixed states find the rows
that their priors or their order are meant for."""

import itertools

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray
from numpyro.distributions import constraints

from inhmm_jax import families
from inhmm_jax.numerics.control_flow import select
from inhmm_jax.program import evaluate, fixed_states
from inhmm_jax.program.conjugacy import Given
from inhmm_jax.program.structure import FixedStates, Params, Program

_ORDERED = (constraints.ordered_vector, constraints.positive_ordered_vector)


def renumber_states(key: PRNGKeyArray, program: Program, given: Given) -> Params:
    """States change their numbers, and keep their steps and their parameters.

    Target: the states' numbers and parameters, given the partition of the steps.
    Proposal: `_jump` if a site keeps the states in order, and else `_swap`. Both are symmetric.
    Acceptance ratio: the joint density after, over that before.
    """
    if (states := program.fixed_states) is None:
        return given.params
    proposal_key, accept_key = jax.random.split(key)
    trace = evaluate.run(program, given.params, given.path, given.inputs)
    vectors = (s.name for s in program.sites if (s.name, 0) in states.axes and len(s.shape) == 1)
    supports = {name: families.elementwise(trace[name]["fn"].support) for name in vectors}
    ordered = next((name for name, support in supports.items() if support in _ORDERED), None)
    if ordered is None:
        proposed = _swap(proposal_key, program, states, given.params)
    else:
        proposed = _jump(proposal_key, program, states, given.params, ordered)
    if proposed is given.params:
        return proposed
    new, old = (
        fixed_states.log_densities(program, params, given.path, given.inputs)
        for params in (proposed, given.params)
    )
    is_accepted = jnp.log(jax.random.uniform(accept_key)) < (new - old).sum()
    return select(is_accepted, proposed, given.params)


def _swap(key: PRNGKeyArray, program: Program, states: FixedStates, params: Params) -> Params:
    """Two states that the model tells apart exchange their numbers."""
    free, alike = range(states.num_known, states.size), states.first_alike
    if not (pairs := [(i, j) for i, j in itertools.combinations(free, 2) if alike[i] != alike[j]]):
        return params
    pair = jax.random.choice(key, jnp.array(pairs))
    order = jnp.arange(states.size).at[pair].set(pair[::-1])
    return fixed_states.reordered(program, states.axes, params, order)


def _jump(
    key: PRNGKeyArray, program: Program, states: FixedStates, params: Params, site: str
) -> Params:
    """One entry of the ordered site takes a random-walk step, and the states are sorted again.

    So a state that has lost its rows can pass the others, to where one is lacking.
    """
    state_key, size_key, step_key = jax.random.split(key, 3)
    each, values = jnp.arange(states.size), params[site]
    moves = each == jax.random.randint(state_key, (), 0, states.size)
    size = 1 + jnp.abs(jnp.where(moves, 0, values)).max()
    size *= 10 ** jax.random.uniform(size_key, minval=-2, maxval=1)
    values += moves * size * jax.random.normal(step_key)
    order = values.argsort()
    proposed = fixed_states.reordered(program, states.axes, params | {site: values}, order)
    return select((order == each)[: states.num_known].all(), proposed, params)
