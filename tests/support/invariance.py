"""A joint-distribution test of one move, given a fixed path that leaves a slot empty.

Parameters and y are drawn together by NumPyro's own samplers. A correct move leaves their joint
distribution as it was, so no moment may differ before and after it.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from inhmm_jax.compilation.lowering import lower
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program import evaluate
from inhmm_jax.program.conjugacy import Given
from inhmm_jax.program.reading import read_problem

PATH = np.array([0, 0, 2, 0, 0, 3, 3, 0, 0, 0, 3, 0], np.int32)
OCCUPIED = np.array([True, False, True, True])
MAX_SCORE = 5.0  # a normal score passes this once in 1.7 million; a test has a few hundred


def problem_of(model, y, covariates=None, **gibbs):
    """`y` sets only the shapes and the gaps."""
    return read_problem(model, read_observations(None, y, covariates), **gibbs)


def simulate(key, problem):
    """A draw of the parameters and of all of y, gaps included."""
    program, inputs = problem.program, problem.inputs
    path = jnp.pad(PATH, (0, len(inputs.y) - len(PATH)))
    names = [site.name for site in (*program.sites, *program.responses)]
    keys = dict(zip(names, jax.random.split(key, len(names)), strict=True))
    params = evaluate.placeholders(program, inputs, len(OCCUPIED))
    trace = evaluate.run(
        program, params, path, inputs, lambda site, fn, _: fn.sample(keys[site.name])
    )
    params = evaluate.values_of(program.sites, trace)

    def materialize(_, y):
        """With its noise fixed, each pass settles one more response of an autoregression."""
        trace = evaluate.run(program, params, path, inputs._replace(y=y))
        for response in program.responses:
            value = trace[response.name]["fn"].sample(keys[response.name])
            y = y.at[:, np.array(response.columns)].set(value.reshape(len(y), -1) * 1.0)
        return y

    passes = len(PATH) * len(program.responses) if program.feeds_back else 1
    y = lax.fori_loop(0, passes, materialize, jnp.asarray(inputs.y))
    return Given(params, path, jnp.asarray(OCCUPIED), inputs._replace(y=y))


def before_and_after(problem, move, features, *, num_moves=3, num_draws=6000):
    """`move(key, given)` returns a new `Given`, and `features(given)` a dict of arrays."""

    def bounded(given):
        return {
            f"{name}[{place}]": jnp.arctan(entry * 1.0)
            for name, value in features(given).items()
            for place, entry in enumerate(jnp.ravel(value))
        }

    def one(key):
        start_key, move_key = jax.random.split(key)
        start = simulate(start_key, problem)
        start = jax.tree.map(jnp.asarray, start)
        end = lax.fori_loop(
            0, num_moves, lambda n, given: move(jax.random.fold_in(move_key, n), given), start
        )
        return bounded(start), bounded(end)

    keys = jax.random.split(jax.random.key(0), num_draws)
    return jax.device_get(lower(jax.vmap(one), keys).compile()(keys))


def assert_invariant(before, after):
    centres = {name: values.mean(dtype=float) for name, values in before.items()}
    old, new = ({name: side[name] - centres[name] for name in centres} for side in (before, after))
    changes = {name: new[name] - old[name] for name in centres}
    for a, b in itertools.combinations_with_replacement(centres, 2):
        changes[f"{a} * {b}"] = new[a] * new[b] - old[a] * old[b]
    scores = {
        name: change.mean() / change.std() * np.sqrt(len(change))
        for name, change in changes.items()
        if change.any()
    }
    print(f"largest of {len(scores)} scores: {max(map(abs, scores.values())):.1f}")
    outliers = {name: round(z, 1) for name, z in scores.items() if not abs(z) < MAX_SCORE}
    assert not outliers, f"The move changes the joint distribution: {outliers}"


def assert_moves(before, after, prefixes):
    """A move that does nothing is invariant too."""
    for prefix in prefixes:
        names = [name for name in before if name.startswith(f"{prefix}[")]
        assert names, prefix
        for name in names:
            assert np.corrcoef(before[name], after[name])[0, 1] < 0.97, name
