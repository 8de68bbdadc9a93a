"""Models with a fixed number of states that are not alike: each has its own prior, or they are in
order.

Such a model is rewritten as one whose states are alike. All of its sites become shared, and a slot
holds only the number of its state. Those numbers are dealt to the sticks in random order, so the
transitions' prior favours none, and labels can still be swapped.
"""

import contextlib
import functools
import itertools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.experimental import checkify
from jaxtyping import Array, Float, Int

from inhmm_jax import families
from inhmm_jax.compilation import cache
from inhmm_jax.data.observations import Observations
from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.program import evaluate, primitives
from inhmm_jax.program.effect_handlers import Replay
from inhmm_jax.program.recording import Recording
from inhmm_jax.program.sensitivity import Axis, Sensitivity, arbitrary_value
from inhmm_jax.program.structure import (
    STATE_NUMBER,
    FixedStates,
    Inputs,
    ModelError,
    Params,
    Program,
)


def with_fixed_states(model: primitives.Model, count: int) -> primitives.Model:
    return functools.partial(_run_with_fixed_states, model, count)


def _run_with_fixed_states(model: primitives.Model, count: int, /, *args: Any, **kw: Any) -> None:
    with primitives.state_plate():
        numbers = numpyro.sample(STATE_NUMBER, dist.DiscreteUniform(0, count - 1))
    binding: Any = _ByNumber(primitives.current_binding(), jnp.asarray(numbers), count)
    with primitives.bound_to(binding):
        model(*args, **kw)


class _ByNumber:
    """Gives the model a plate of `count` states, and a path of their numbers."""

    def __init__(self, binding: Any, numbers: Int[Array, " slots"], count: int) -> None:
        self._binding, self._numbers, self.num_slots = binding, numbers, count

    def hidden_states(self, name: str, x: Any, prior: StickPrior) -> Int[Array, " time"]:
        return self._numbers[self._binding.hidden_states(name, x, prior)]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._binding, name)


def num_sticks_of(model: primitives.Model, data: Observations, constants: Any) -> int | None:
    """Of a model that may not run to its end. A plate of one takes priors of any length."""
    for caller in (jax.eval_shape, operator.call):  # the first compiles nothing
        recording = Recording(data, constants, num_slots=1)
        with contextlib.suppress(ValueError, TypeError, IndexError):
            caller(functools.partial(recording.run, model, validate=False))
        if recording.path_name is not None:
            break
    return recording.prior.num_sticks


def find_fixed_states(program: Program, inputs: Inputs, data: Observations) -> FixedStates:
    count, num_known = program.num_sticks or 1, len(data.known_labels)
    if data.known_labels != tuple(range(num_known)):
        raise ValueError(
            "The model numbers its states, so known_states must use those numbers, from 0 and with "
            f"none left out. It has {list(data.known_labels)}."
        )
    path: Any = np.arange(len(inputs.y), dtype=np.int32) % count
    _check_indices(program, inputs, path)
    nudged, shown = Sensitivity(program, inputs, path), min(count, len(data))
    wanted = (*range(shown), *[None] * (count - shown))
    axes = [
        axis
        for axis, length in nudged.axes().items()
        if length == count and nudged.owners(axis, path[:, None]) == wanted
    ]
    by_site = dict([*itertools.chain(*map(nudged.followers, axes)), *axes])
    states = FixedStates(count, tuple(by_site.items()), tuple(range(count)), num_known)
    values: Any = nudged.values
    params = {s.name: evaluate.slots_first(s, values[s.name]) for s in program.sites}

    def densities(*pair: int) -> np.ndarray:
        return np.asarray(
            cache.call(
                _after_swap, (program, states.axes), params, np.array(pair, np.int32), path, inputs
            )
        )

    before, first_alike = densities(0, 0), list(range(count))
    for low, high in itertools.combinations(range(num_known, count), 2):
        if np.isfinite(before).all() and np.allclose(densities(low, high), before, 1e-5, 1e-5):
            first_alike[high] = first_alike[low]
    return states._replace(first_alike=tuple(first_alike))


def _check_indices(program: Program, inputs: Inputs, path: Int[np.ndarray, " time"]) -> None:
    """JAX would give the last state's parameters to those beyond it."""

    def run(path: Array, inputs: Inputs) -> None:
        Replay(program, inputs, path, program.num_sticks or 1).trace(arbitrary_value)

    if message := jax.jit(checkify.checkify(run, checkify.index_checks))(path, inputs)[0].get():
        raise ModelError(
            f"The model has {program.num_sticks} states, but indexes an array that is too short "
            f"({message.strip()}) Give it an entry for each, or change num_sticks."
        )


def best_numbers(
    program: Program, inputs: Inputs, piece: Int[np.ndarray, " time"]
) -> Int[np.ndarray, " pieces"]:
    """To start a chain, a state for each piece of a partition: by the fit at the priors' means.

    States that are in order could not pass each other later.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    table = np.asarray(cache.call(_central_log_likelihood, (program,), inputs), float)
    table = np.nan_to_num(table[:, : len(piece)], nan=-1e10, neginf=-1e10)
    return linear_sum_assignment([-table[:, piece == n].sum(1) for n in range(piece.max() + 1)])[1]


@cache.briefly
def _central_log_likelihood(program: Program, inputs: Inputs) -> Float[Array, "states time"]:
    each = jnp.arange(program.num_sticks or 1)
    params = evaluate.central_values(program, inputs, len(each)) | {STATE_NUMBER: each}
    return evaluate.log_likelihood_by_slot(program, params, inputs, each)


def reordered(
    program: Program, axes: tuple[Axis, ...], params: Params, order: Int[Array, " states"]
) -> Params:
    """State `order[k]` becomes state k, and takes its parameters along."""
    lead = {site.name: int(site.per_sequence) for site in program.sites}
    moved = {n: params[n].take(order, lead[n] + axis) for n, axis in axes if n in params}
    return params | moved | {STATE_NUMBER: order.argsort()[params[STATE_NUMBER]].astype(jnp.int32)}


def log_densities(
    program: Program, params: Params, path: Int[Array, " time"], inputs: Inputs
) -> Float[Array, " terms"]:
    """The log prior, and then each step's log likelihood."""
    trace, prior = evaluate.run(program, params, path, inputs), jnp.zeros(())
    for site in (site for site in program.sites if not site.per_state):
        fn, value = families.unwrap(trace[site.name]["fn"]), trace[site.name]["value"]
        prior += jnp.where(fn.support(value).all(), families.log_density(fn, value).sum(), -jnp.inf)
    prior += evaluate.log_side(program, trace, inputs)
    return jnp.append(prior, evaluate.log_likelihoods(program, trace, inputs).sum(0))


@cache.briefly
def _after_swap(
    program: Program, axes: tuple[Axis, ...], params: Params, pair: Array, *given: Any
) -> Float[Array, " terms"]:
    order = jnp.arange(program.num_sticks or 1).at[pair].set(pair[::-1])
    return log_densities(program, reordered(program, axes, params, order), *given)
