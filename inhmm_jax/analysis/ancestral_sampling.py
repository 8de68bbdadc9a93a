"""Simulating rows from each draw, and keeping each step's mixture."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from inhmm_jax.analysis import compiled_model
from inhmm_jax.analysis.model_on_rows import ModelOnRows
from inhmm_jax.analysis.parameter_draws import ParameterDraws, take
from inhmm_jax.analysis.unknown_predictors import PathInputs
from inhmm_jax.hmm import paths_ahead, scaling
from inhmm_jax.hmm.fitted_transitions import START
from inhmm_jax.numerics import hashing
from inhmm_jax.program import padding

_DRAWS_PER_BATCH = 64


class SimulatedSteps(NamedTuple):
    """The three states of each step of a `future.Walk`, and what they emit."""

    weight: Float[np.ndarray, "draws horizon 3"]
    sites: list[Any]  # for each response site, a distribution with those leading axes
    samples: Float[np.ndarray, "draws horizon 3 responses"]
    y: Float[np.ndarray, "draws horizon responses"]  # along the path


def simulate_ahead(
    series: ModelOnRows,
    draws: ParameterDraws,
    current: Int[np.ndarray, " draws"],
    first: int,
    inputs: PathInputs | None = None,
) -> SimulatedSteps:
    """The rows of `series` from `first` on, after the labels `current`."""
    rows = range(first, len(series))
    ahead = None if inputs is None else _as_model_reads(series, inputs, first)
    x = None if inputs is None else _coordinates(series, draws, inputs, ahead, rows)
    walk = _walk(series, draws, current, rows, x)
    emitted = _row_by_row(series, draws, rows, walk.label, walk.choice, ahead)
    y = np.take_along_axis(emitted.y, walk.choice[..., None, None], 2)[:, :, 0]
    check_finite(series, y)
    return SimulatedSteps(walk.weight, *emitted, y)


def simulate_whole(
    series: ModelOnRows, draws: ParameterDraws
) -> tuple[Int[np.ndarray, "draws time"], Float[np.ndarray, "draws time responses"]]:
    """Labels and responses for every row of `series`, none of which may be observed."""
    rows = range(len(series))
    labels = _walk(series, draws, np.full(draws.size, START), rows).path
    if series.program.feeds_back:
        emitted = _row_by_row(series, draws, rows, labels[..., None], np.zeros_like(labels))
        return labels, emitted.y[:, :, 0]
    met, paths = zip(*(np.unique(path, return_inverse=True) for path in labels), strict=True)
    width = max(map(len, met))
    met_by_all = np.concatenate([np.resize(some, width) for some in met])
    own = draws.at_labels(series, np.arange(draws.size).repeat(width), met_by_all).own
    draws = draws._replace(by_slot=_split(own, draws.size))
    batches = redraw(series, draws, np.array(paths), np.zeros_like(series.is_gap))
    return labels, np.concatenate(list(batches))


def redraw(
    series: ModelOnRows,
    draws: ParameterDraws,
    paths: Int[np.ndarray, "draws time"],
    kept: np.ndarray,
) -> Iterator[Float[np.ndarray, "batch time responses"]]:
    """y along paths of slots, with the cells that are not `kept` drawn anew, given the old ones."""
    for first in range(0, draws.size, _DRAWS_PER_BATCH):
        some, path = take((draws, paths), slice(first, first + _DRAWS_PER_BATCH))
        keys = hashing.key_data(some.chains.noise, "response", 0)
        states = compiled_model.StateParameters(some.shared, some.by_slot)
        yield compiled_model.along_paths(series, keys, states, path, some.imputed, kept).y


def _row_by_row(
    series: ModelOnRows,
    draws: ParameterDraws,
    rows: range,
    labels: Int[np.ndarray, "draws rows options"],
    choice: Int[np.ndarray, "draws rows"],
    ahead: compiled_model.RowsAhead | None = None,
) -> compiled_model.Emitted:
    """What each label emits, given the responses of the chosen labels before it."""
    memory, options, each = series.program.memory, labels.shape[2], np.arange(draws.size)
    draw, recent, steps = (
        each.repeat(options),
        series.y_of(draws.imputed, rows[0] - memory, memory),
        [],
    )
    own = take(ahead, draw)
    for step, row in enumerate(rows):
        units = draws.at_labels(series, draw, labels[:, step].ravel())
        keys = hashing.key_data(draws.chains.noise[:, None], "response", row, np.arange(options))
        emitted = compiled_model.at_row(series, keys.reshape(-1, 1), units, row, recent[draw], own)
        steps.append(_split(emitted, draws.size))
        recent = np.concatenate([recent, steps[-1].y[each, choice[:, step], None]], 1)[:, 1:]
    return jax.tree.map(lambda *leaves: np.stack(leaves, 1), *steps)


def _split(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(count, len(leaf) // count, *leaf.shape[1:]), tree)


def _as_model_reads(
    series: ModelOnRows, inputs: PathInputs, first: int
) -> compiled_model.RowsAhead:
    problem, constants = series.problem, series.problem.learned.constants
    given = {"x": inputs.x, **inputs.covariates}
    standardized = {
        name: (given[source] - constants[f"{name}_loc"]) / constants[f"{name}_scale"]
        for name, source in problem.standardized_from
    }
    room = padding.padded_length(len(series) - first)
    ahead = jax.tree.map(
        lambda paths: padding.pad(paths.swapaxes(0, 1), room).swapaxes(0, 1),
        (inputs.x, inputs.covariates, standardized),
    )
    count = len(jax.tree.leaves(ahead)[0])
    return compiled_model.RowsAhead(np.full(count, first), *ahead)


def _coordinates(
    series: ModelOnRows, draws: ParameterDraws, inputs: PathInputs, ahead: Any, rows: range
) -> Float[np.ndarray, "predictors draws rows"] | None:
    """Each path's predictors, as the sticks measure them."""
    if (learned := series.problem.learned.scaling) is None:
        return None
    x: Any = inputs.x
    if not series.problem.predictors_are_x:
        units = draws.in_slots(np.arange(draws.size), 0)
        x = compiled_model.predictors(series, units, ahead)[:, : len(rows)].astype(float)
    if not np.isfinite(x).all():
        raise ValueError(
            "The predictors that the model passes to hidden_states are not finite on some paths. "
            "Pass x_future with values that its transformation allows."
        )
    flat = scaling.stick_coordinates(x.reshape(draws.size * len(rows), -1), learned, series.prior)
    return np.asarray(flat[0]).reshape(-1, draws.size, len(rows))


def _walk(
    series: ModelOnRows,
    draws: ParameterDraws,
    current: np.ndarray,
    rows: range,
    x: np.ndarray | None = None,
) -> paths_ahead.Walk:
    steps = series.problem.steps
    walk = paths_ahead.walk(draws.chains, series.prior, steps, rows, current, x, draws.terms)
    if not (np.isfinite(walk.weight).all() and np.isfinite(steps.x).all()):
        raise FloatingPointError(
            "The future predictors are too far from the training data for the transitions to be "
            "computed. Check their units, or fit with the default StickPrior(), which bounds them."
        )
    if (share := walk.too_deep.mean(0).max()) > 1e-4:
        warnings.warn(
            f"A future predictor is so far out that {share:.1%} of its forecast lies beyond "
            f"{paths_ahead.MAX_DEPTH} sticks. That share is a new state from the prior, which "
            "later steps do not revisit. The default StickPrior() bounds predictors, and "
            "avoids this.",
            stacklevel=5,
        )
    return walk


class NotFinite(FloatingPointError, ValueError):
    """Either the rows or the priors may be at fault."""


def check_finite(series: ModelOnRows, y: np.ndarray) -> None:
    for response in series.program.responses:
        if not np.isfinite(y[..., response.columns]).all():
            raise NotFinite(
                f"Site {response.name!r} is not finite in some draws. Check that the new "
                "predictors and covariates give it valid parameters, or narrow its priors."
            )
