"""Noticing priors that were written for data in other units."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float, UInt32

from inhmm_jax import families
from inhmm_jax.compilation import cache
from inhmm_jax.numerics.keys import as_key, key_data
from inhmm_jax.program import evaluate
from inhmm_jax.program.reading import Problem
from inhmm_jax.program.structure import Inputs, Program

_GROSS = 30.0
_NUM_DRAWS = 200
_NUM_ROWS = 16  # of each draw


def scale_notices(problem: Problem) -> list[str]:
    """One for each response whose prior predictive is grossly unlike it in scale."""
    program, data = problem.program, problem.data
    if program.y_standardized_as is not None or all(
        r.support == "bounded" for r in program.responses
    ):
        return []
    rng, seen = np.random.default_rng(0), np.flatnonzero(~np.isnan(data.y_columns).all(1))
    rows = rng.choice(seen, (_NUM_DRAWS, _NUM_ROWS)).astype(np.int32)
    try:
        drawn = cache.call(_predict, (program,), key_data(rng), rows, problem.inputs)
    except NotImplementedError:  # an improper prior, or a family that cannot be drawn from
        return []
    notices = []
    for response, values in zip(program.responses, jax.device_get(drawn), strict=True):
        by_column = values.reshape(-1, len(response.columns)).T.astype(float)
        for column, expected in zip(response.columns, by_column, strict=True):
            y, expected = (v[np.isfinite(v)] for v in (data.y_columns[:, column], expected))
            if response.support == "bounded" or not len(expected):
                continue
            ends, prior = (np.quantile(v, [0.1, 0.5, 0.9]) for v in (y, expected))
            if response.support == "real":
                is_gross = _differ_in_spread(ends, prior, np.ptp(y))
                cure = "Observe inhmm.standardize('y', y), or write the priors in y's units."
            else:
                is_gross = _differ_in_size(
                    *(v + response.is_discrete for v in (ends, prior, y.mean()))
                )
                cure = (
                    "Rewrite the priors in the units of y, or scale them by inhmm.learned. A "
                    "continuous y can instead be rescaled, with inhmm.standardize('y', y, loc=0)."
                )
            if is_gross:
                notices.append(
                    f"The priors are on another scale than the data: they put most of "
                    f"{response.name!r} between {prior[0]:.3g} and {prior[2]:.3g}, but most of "
                    f"{data.y_names[column]!r} lies between {ends[0]:.3g} and {ends[2]:.3g}. "
                    f"States may be merged or missed. {cure}"
                )
    return notices


def _differ_in_spread(data: np.ndarray, prior: np.ndarray, extent: float) -> bool:
    spread, expected = data[2] - data[0] or extent, prior[2] - prior[0]
    is_too_wide = 0 < _GROSS * spread < expected
    return bool(is_too_wide or np.abs(data - prior[1]).max() > _GROSS / 3 * expected)


def _differ_in_size(data: np.ndarray, prior: np.ndarray, mean: float) -> bool:
    return bool(data[1] > _GROSS / 3 * prior[2] or prior[1] > _GROSS * max(data[2], mean) > 0)


@cache.briefly
def _predict(
    program: Program, words: UInt32[Array, " words"], rows: Array, inputs: Inputs
) -> list[Float[Array, "draws rows *columns"]]:
    """Responses of one state from the prior, given the observed ones before them."""
    params, path = evaluate.placeholders(program, inputs, 1), jnp.zeros(len(inputs.y), jnp.int32)

    def one(arguments: tuple[Array, Array]) -> list[Array]:
        key, rows = arguments
        keys = iter(jax.random.split(key, len(program.sites) + len(program.responses)))
        trace = evaluate.run(
            program, params, path, inputs, lambda _, fn, __: families.draw(next(keys), fn)
        )
        return [
            _typical(next(keys), trace[r.name]["fn"], r.take(inputs.y).shape)[rows]
            for r in program.responses
        ]

    return lax.map(one, (jax.random.split(as_key(words), len(rows)), rows))


def _typical(key: Array, fn: dist.Distribution, shape: tuple[int, ...]) -> Array:
    return families.family_of(fn := families.unwrap(fn)).typical(key, fn, shape)
