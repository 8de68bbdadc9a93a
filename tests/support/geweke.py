"""Geweke's joint-distribution test, for any model of one sequence.

A chain that alternates a sweep with a fresh y given the state has the prior joint distribution of
parameters, path and y, if the sweep is right. Plain NumPyro draws from that distribution directly:

    problem = geweke.problem_of(model, x, y)
    geweke.assert_agree(geweke.by_sweeps(problem, "default"), geweke.by_prior(problem))

The y given here sets only the shapes, the gaps, and what the model learns from its data.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro import handlers
from numpyro.infer import Predictive

from inhmm_jax.compilation import cache
from inhmm_jax.data.observations import read_observations
from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.effects import effects_of
from inhmm_jax.hmm.prior import numbers_of
from inhmm_jax.program import evaluate, primitives
from inhmm_jax.program.plain_numpyro import sample_chain
from inhmm_jax.program.reading import read_problem
from inhmm_jax.running.hardware import Hardware
from inhmm_jax.running.host_chain import Chain
from inhmm_jax.running.settings import Settings
from inhmm_jax.sweep.chain_state import NO_FAULT
from inhmm_jax.sweep.initialization import fit_mixture
from inhmm_jax.sweep.systematic_scan import Sweeper, plan, sweep

_NUM_WARMUP = 2000
_NUM_BATCHES = 50
# Student's t with 49 degrees of freedom passes this once in 130,000; a test has 100 to 500 moments.
MAX_SCORE = 5.0


def problem_of(model, x, y, covariates=None, known_states=None, **gibbs):
    data = read_observations(x, y, covariates, known_states=known_states)
    return read_problem(model, data, **gibbs)


def by_sweeps(problem, sampler, num_sweeps=50_000, seed=0):
    """Features of each state of the alternating chain, on the back end that `fit` would take."""
    program, length = problem.program, len(problem.data)
    sweeper = Sweeper(program, sampler, Hardware().backend_for(sampler))
    assert sweeper.backend == {"default": "native", "paper": "jax"}[sampler]
    chain = Chain(problem, Settings(sampler=sampler), (seed,))
    capacity = chain.first_capacity
    mixture = cache.call(fit_mixture, (program, capacity.slots), *chain.mixture_arguments())
    chain.start_from(jax.device_get(mixture))

    def run(state, data, key):
        def step(state, key):
            def redraw(y):
                inputs = data.inputs._replace(y=y)
                trace = evaluate.run(program, state.params, state.hidden.path, inputs)
                for rank, response in enumerate(program.responses):
                    fn, shape = trace[response.name]["fn"], response.take(y).shape
                    fn = fn.expand(shape[: len(shape) - fn.event_dim])
                    y = _with_response(y, response, fn.sample(jax.random.fold_in(key, rank)))
                return y

            y = _in_time_order(problem, redraw, data.inputs.y)
            fresh = data._replace(inputs=data.inputs._replace(y=y))
            state = state._replace(y=y if program.imputes else None)
            beam = plan(sweeper, state, fresh)
            fits = capacity.holds(sweeper.moves.need_of(beam))
            flags = {"is_running": fits, "with_log_path": jnp.array(False)}
            state = sweep(sweeper, state, beam, fresh, jnp.int32(_NUM_WARMUP), **flags).state
            is_sound = fits & (state.fault == NO_FAULT)

            hidden, path = state.hidden, state.hidden.path[:length]
            sticks = {
                "alpha": hidden.sticks.alpha.T,
                "alpha_mean": hidden.sticks.mean,
                "beta": st.in_effect(hidden.sticks, hidden.pooling).beta,
                "centre": hidden.sticks.centre,
                "stickiness": hidden.pooling.stickiness,
                "alpha_variance": hidden.pooling.variance,
            }
            if (effects := hidden.pooling.effects) is not None:
                sticks |= {"effects": effects, "slope": hidden.sticks.slope.swapaxes(0, 1)}
            features = _features(problem, hidden.label[path], path, sticks, state.params, y)
            return state, (features, is_sound)

        return lax.scan(step, state, jax.random.split(key, _NUM_WARMUP + num_sweeps))[1]

    compiled = jax.jit(run, compiler_options=cache.compiler_options())
    features, is_sound = jax.device_get(compiled(chain.state, chain.data, jax.random.key(seed)))
    assert is_sound.all(), f"Sweep {is_sound.argmin()} had a fault or outgrew {capacity}."
    return {name: values[_NUM_WARMUP:] for name, values in features.items()}


def by_prior(problem, num_draws=20_000, max_states=48, seed=1):
    """Features of independent draws from `Predictive`, which runs none of the sampler's code."""
    program, data = problem.program, problem.data
    predictive = Predictive(handlers.uncondition(program.model), num_samples=1)
    loc, scale = problem.y_loc_and_scale

    def simulate(key, y):
        given = (loc + scale * y).reshape(data.y.shape)
        with primitives.bound_to(_PlainNumpyro(problem, max_states)):
            sites = predictive(key, data.x, given, **data.covariates)
        sites = {name: value[0] for name, value in sites.items()}
        for response in program.responses:
            y = _with_response(y, response, sites[response.name])
        return sites, y

    def one(key):
        y = jnp.asarray(problem.inputs.y[: len(data)])
        if program.feeds_back:
            y = _in_time_order(problem, lambda y: simulate(key, y)[1], y)
        sites, y = simulate(key, y)
        path, prefix = sites[program.path_name], f"{program.path_name}_"
        sticks = {
            name.removeprefix(prefix): value
            for name, value in sites.items()
            if name.startswith(prefix)
        }
        if "effect_level" in sticks:
            effects = effects_of(sticks["effect_level"], numbers_of(program.prior))
            slope = effects[0] * sticks["slope_mean_noise"] + effects[1] * sticks["slope_noise"]
            beta = sticks["beta"] * sticks["has_bump"] * effects[2]
            sticks |= {"effects": effects, "slope": slope, "beta": beta}
        params = {site.name: evaluate.slots_first(site, sites[site.name]) for site in program.sites}
        if "order" in sticks:  # from the states' numbers back to their sticks
            order = sticks["order"].argsort()
            path, params = order.argsort()[path], evaluate.take_slots(program, params, order)
        return _features(problem, path, path, sticks, params, y)

    keys = jax.random.split(jax.random.key(seed), num_draws)
    return jax.device_get(jax.jit(lambda keys: lax.map(one, keys, batch_size=100))(keys))


def scores(swept, direct):
    """The z-score of the difference in each mean, variance and covariance of the features."""
    assert swept.keys() == direct.keys()
    centres = {name: values.mean(dtype=float) for name, values in direct.items()}

    def moments(features):
        centred = {name: features[name] - centre for name, centre in centres.items()}
        pairs = itertools.combinations_with_replacement(centred, 2)
        products = ((f"{a} * {b}", centred[a] * centred[b]) for a, b in pairs)
        for name, values in itertools.chain(centred.items(), products):
            batches = values.reshape(_NUM_BATCHES, -1).mean(1)
            yield name, batches.mean(), batches.var(ddof=1) / _NUM_BATCHES

    return {
        name: 0.0 if a == b else float((a - b) / np.sqrt(a_variance + b_variance))
        for (name, a, a_variance), (_, b, b_variance) in zip(
            moments(swept), moments(direct), strict=True
        )
    }


def assert_agree(swept, direct):
    found = scores(swept, direct)
    print(f"largest of {len(found)} scores: {max(map(abs, found.values())):.2f}")
    outliers = {name: round(z, 1) for name, z in found.items() if not abs(z) < MAX_SCORE}
    assert not outliers, f"The joint distributions differ: {outliers}"


class _PlainNumpyro:
    """The primitives as plain NumPyro runs them, but with learned values held fixed."""

    def __init__(self, problem, max_states):
        self.constants, self.position = problem.learned.constants, problem.data.position
        self.num_slots, self.calendar_steps = max_states, problem.data.calendar_steps

    def hidden_states(self, name, x, prior):
        return sample_chain(name, x, prior, len(self.position), self.num_slots)

    def learned(self, name, compute):
        return self.constants[name]

    def learned_if_needed(self, name, compute):
        return self.constants.get(name)

    def standardized(self, name, values, result):
        return result


def _with_response(y, response, value):
    return y.at[:, np.array(response.columns)].set(value.reshape(len(y), -1).astype(y.dtype))


def _in_time_order(problem, redraw, y):
    """With its noise fixed, each pass of `redraw` settles one more response of a feedback model."""
    program = problem.program
    passes = len(problem.data) * len(program.responses) if program.feeds_back else 1
    return lax.fori_loop(0, passes, lambda _, y: redraw(y), y)


def _features(problem, label, index, sticks, params, y):
    """Bounded functions of a draw. `index` finds each step's parameters and row of α."""
    program, prior, last = problem.program, problem.program.prior, len(label) - 1
    y = jnp.where(problem.inputs.observed[: last + 1], y[: last + 1], 0)
    features = {
        "first label": label[0] / 2,
        "last label": label[last] / 2,
        "num_states": (jnp.diff(jnp.sort(label)) > 0).sum() / 3,
        "stays": (jnp.diff(label) == 0).mean(),
        "first y": y[0],
        "last y": y[last],
        "last change in y": jnp.abs(y[last] - y[last - 1]),
        "first alpha": sticks["alpha"][0, 0] - prior.alpha_mean,
        "last alpha": sticks["alpha"][index[last - 1] + 1, label[last]] - prior.alpha_mean,
    }
    if len(problem.steps.x):
        for name, stick in (("stick 0", 0), ("last stick", label[last])):
            features[f"beta of {name}"] = sticks["beta"][stick] - prior.beta_mean
            features[f"centre of {name}"] = 2 * sticks["centre"][stick] / prior.grid_size - 1
    if "effects" in sticks:
        row, x = index[last - 1] + 1, problem.steps.x[:, last]
        features["effects"] = sticks["effects"]
        features["last pull"] = sticks["slope"][row, label[last]] * x
        features["pull of stick 0"] = sticks["slope"][row, 0] * x
    if prior.alpha_mean_scale > 0:
        features["alpha_mean"] = sticks["alpha_mean"][label[last]] - prior.alpha_mean
    if prior.stickiness_scale > 0:
        features["stickiness"] = sticks["stickiness"] - prior.stickiness_mean
    if prior.alpha_scale is None:
        features["alpha_variance"] = sticks["alpha_variance"]
    for site in program.sites:
        value = params[site.name]
        if site.per_state:
            features[f"first {site.name}"] = value[index[0]]
            features[f"last {site.name}"] = value[index[last]]
        else:
            features[site.name] = value
    return {
        f"{name}[{place}]": jnp.arctan(entry * 1.0)
        for name, value in features.items()
        for place, entry in enumerate(jnp.ravel(value))
    }
