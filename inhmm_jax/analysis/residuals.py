"""One-step pseudo-residuals."""

from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri, softmax

from inhmm_jax.analysis import compiled_model, smoother
from inhmm_jax.analysis.components import Sampled
from inhmm_jax.analysis.mixture import by_step, mixture_of
from inhmm_jax.analysis.model_on_rows import ModelOnRows, series_of
from inhmm_jax.analysis.parameter_draws import ParameterDraws, posterior_draws, spread_over, take
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.families import Column, family_of
from inhmm_jax.hmm.forward_backward import weigh
from inhmm_jax.numerics import hashing
from inhmm_jax.program.primitives import Model
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.rebuilding import matching_problem
from inhmm_jax.results.store import Fit

_MAX_DRAWS = 192
_MAX_CELLS = 2_000_000  # draws times steps
_STATES_PER_STEP = 4


class _Prediction(NamedTuple):
    """One site's one-step predictions. Every array leads with (draws, time, picked states)."""

    fn: Any
    log_weight: np.ndarray
    samples: np.ndarray


def residuals(model: Model, idata: Fit, *, seed: int = 0) -> pd.Series | pd.DataFrame:
    """Φ⁻¹ of the probability of a value below each response, given the responses before it.

    If the model is right they are close to independent standard normals. For a count, a hurdle's
    zero or a censored value, the probability is drawn uniformly within the range that it covers.
    An angle is measured from the direction opposite to its predicted mean. They are NaN where y is
    missing or given, and infinite where y lies beyond what float64 can tell from certainty. The
    parameters come from the whole series, so these flatter the model: `backtest` does not.

    Args:
        model: the model that was fitted.
        idata: the result of `fit`, or a saved one opened with `arviz.from_netcdf`.
        seed: the same seed gives the same result.

    Returns:
        One for each row, and in a DataFrame for each of several responses.

    Example:
        >>> outliers = inhmm.residuals(model, idata).abs() > 3
    """
    stored, rng = StoredFit(idata), np.random.default_rng(whole_number("seed", seed, 0))
    problem = matching_problem(stored, model)
    series, program, data = series_of(problem), problem.program, problem.data
    # Each draw imputes the gaps once, so a short run's draws are used several times.
    count = min(_MAX_DRAWS, max(1, _MAX_CELLS // len(data)))
    chosen = spread_over(len(stored.flat("hidden", "label")), count)
    draws = posterior_draws(stored, series, rng, chosen).without_imputed()
    batches = [_predict(series, rng, some) for _, some in smoother.in_batches(draws, len(data))]
    sites = jax.tree.map(lambda *parts: by_step(np.concatenate(parts)), *batches)

    loc, scale = problem.y_loc_and_scale
    y, values = (data.y_columns - loc) / scale, np.empty(data.y_columns.shape)
    for response, (fn, log_weight, samples) in zip(program.responses, sites, strict=True):
        columns, weight = list(response.columns), softmax(log_weight.astype(float), 1)
        values[:, columns] = ndtri(probability_levels(rng, fn, weight, samples, y[:, columns]))
    table = pd.DataFrame(values, data.index, list(data.y_names)).where(problem.is_scored)
    return table if data.y.ndim == 2 else table.iloc[:, 0]


def probability_levels(
    rng: np.random.Generator,
    fn: dist.Distribution,
    weight: Float[np.ndarray, "time components"],
    samples: Float[np.ndarray, "time components columns"],
    y: Float[np.ndarray, "time columns"],
) -> Float[np.ndarray, "time columns"]:
    """The randomised PIT of one site's y under a mixture, whose arrays lead as `weight` does."""
    levels, points = np.empty(y.shape), np.where(np.isnan(y), np.nanmax(y, 0), y)

    for place in range(y.shape[1]):
        mixture, column = mixture_of(fn, weight, samples, place), Column(place, weight.shape)
        low, high = family_of(fn).probability_range(fn, column, mixture, points)
        if isinstance(mixture.components, Sampled):  # y's rank, as one more among the draws
            share = 1 / (1 + 1 / (mixture.weight**2).sum(1))
            low, high = low * (1 - share), high * (1 - share) + share
        level = low + rng.random(len(y)) * (high - low)
        levels[:, place] = level + (level < 0)
    return np.where(np.isnan(y), np.nan, levels)


def _predict(
    series: ModelOnRows, rng: np.random.Generator, draws: ParameterDraws
) -> list[_Prediction]:
    program, rows = series.program, range(len(series))
    passed = smoother.advance(series, smoother.start(series, draws, covers_tails=False), rows)
    draws, predicted = passed.end.draws, passed.predicted
    # A draw is weighted by how well its gaps explained the steps that have followed them.
    evidence = smoother.gap_evidence(series, rows, passed.log_density)
    draw_weight = smoother.recent_sum(series, rows, evidence, program.memory + 1)
    counted = series.problem.inputs.observed | (series.is_gap & program.feeds_back)
    units = take(draws, np.arange(draws.size).repeat(_STATES_PER_STEP))
    states, nothing = (
        compiled_model.StateParameters(units.shared, units.by_slot),
        np.zeros_like(counted),
    )

    def by_pick(leaf: np.ndarray) -> np.ndarray:
        return leaf.reshape(draws.size, _STATES_PER_STEP, *leaf.shape[1:]).swapaxes(1, 2)

    sites = []
    for rank, table in enumerate(smoother.log_likelihoods(series, draws, rows, counted)):
        # Half of the picks go where y points, or a rare state that explains it would be missed.
        after = weigh(predicted, table)[0]
        proposal, shift = (predicted + after) / 2, rng.random(draw_weight.shape)
        spaced = (np.arange(_STATES_PER_STEP) + shift[..., None]) / _STATES_PER_STEP
        picked = hashing.pick(proposal[:, :, None], spaced)
        wanted, offered = (np.take_along_axis(t, picked, 2) for t in (predicted, proposal))
        log_weight = np.log(wanted / offered) + draw_weight[..., None]
        keys = rng.integers(2**32, size=(units.size, 1), dtype=np.uint32)
        paths = picked.reshape(len(rows), -1).T
        emitted = compiled_model.along_paths(
            series, keys, states, paths, units.imputed, nothing, with_sites=True
        )
        own = (emitted.sites[rank], emitted.y[..., program.responses[rank].columns])
        fn, samples = jax.tree.map(by_pick, own)
        sites.append(_Prediction(fn, log_weight.swapaxes(0, 1), samples))
        if program.chained:  # the next site is given this one
            predicted = after
    return sites
