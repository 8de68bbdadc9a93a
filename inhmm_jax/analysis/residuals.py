"""One-step pseudo-residuals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, UInt32
from scipy.special import ndtri

from inhmm_jax.analysis.mixture import mixtures_of
from inhmm_jax.analysis.simulation import Future, emit, future_of
from inhmm_jax.process import sticks as st
from inhmm_jax.process import variates
from inhmm_jax.program import evaluate
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.structure import Program
from inhmm_jax.results.draws import Draws
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.store import Fit
from inhmm_jax.sampling import compiling
from inhmm_jax.sampling.resuming import matching_problem
from inhmm_jax.sampling.settings import whole_number

_MAX_DRAWS = 200
_MAX_CELLS = 2_000_000  # draws times steps
_STATES_PER_STEP = 3


def residuals(model: Model, idata: Fit, *, seed: int = 0) -> pd.Series | pd.DataFrame:
    """Φ⁻¹ of the probability of a value below each response, given the responses before it.

    If the model is right they are close to independent standard normals. For counts, the
    probability is drawn uniformly within the jump of the CDF. They are NaN where y is missing, and
    infinite where y lies beyond what float64 can tell from certainty. The parameters and the set of
    states come from the whole series, so these flatter the model: `backtest` does not.
    """
    stored, rng = StoredFit(idata), np.random.default_rng(whole_number("seed", seed, 0))
    problem = matching_problem(stored, model)
    data, draws = problem.data, stored.device_draws(problem)
    count = min(_MAX_DRAWS, len(draws.label), max(1, _MAX_CELLS // len(data)))
    chosen = np.linspace(0, len(draws.label) - 1, count).astype(int)
    draws = jax.tree.map(lambda leaf: leaf[chosen], draws).with_alpha_from_prior(rng)
    past = future_of(problem, data, first=0)
    emissions, samples = jax.device_get(
        compiling.call(_predict, (problem.program,), variates.key_data(rng), draws, past)
    )

    table = pd.DataFrame(index=data.index)
    mixtures = mixtures_of(problem, np.ones(samples.shape[:3]), emissions, samples)
    for (name, mixture), y in zip(mixtures.items(), data.y_columns.T, strict=True):
        points = np.where(np.isnan(y), np.nanmax(y), y)[:, None]
        level = mixture.cdf(points)[:, 0]
        if mixture.is_discrete:
            level = rng.uniform(mixture.cdf(points - 1)[:, 0], level)
        table[name] = np.where(np.isnan(y), np.nan, ndtri(level))
    return table if data.y.ndim == 2 else table.iloc[:, 0]


def _predict(
    program: Program, key_data: UInt32[Array, " words"], draws: Draws, past: Future
) -> tuple[list[Any], Float[Array, "draws time 3 responses"]]:
    """For each draw and step, the emissions of three states from the one-step prediction."""

    def one(arguments: tuple[Array, Draws]) -> tuple[list[Any], Array]:
        key, draw = arguments
        inputs, slots = past.inputs_of(draw), jnp.arange(len(draw.label))
        params = evaluate.take_slots(
            program, draw.shared | draw.by_slot, jnp.where(draw.label == st.NO_LABEL, 0, slots)
        )
        likelihood = evaluate.log_likelihood_by_slot(program, params, inputs, slots).T
        moves = st.transitions(draw.sticks, draw.label, slots, past.steps, log=True).transpose(
            2, 0, 1
        )

        def step(belief: Array, t: Array) -> tuple[Array, Any]:
            predicted = logsumexp(moves[t] + belief, axis=1)
            slot_key, emission_key = jax.random.split(jax.random.fold_in(key, t))
            strata = (
                jnp.arange(_STATES_PER_STEP) + variates.uniforms(slot_key, ())[0]
            ) / _STATES_PER_STEP
            picked = variates.categorical(strata, jnp.tile(predicted, (_STATES_PER_STEP, 1)))
            emitted = emit(
                emission_key, program, evaluate.take_slots(program, params, picked), inputs, t
            )
            return jax.nn.log_softmax(predicted + likelihood[t]), emitted

        return lax.scan(step, jnp.where(slots == 0, 0, -jnp.inf), past.times)[1]

    return lax.map(one, (jax.random.split(variates.as_key(key_data), len(draws.label)), draws))
