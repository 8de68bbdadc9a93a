"""Running the user's emissions: all that is compiled for reading a fit.

Each function runs in batches of one size, so what it compiles serves any number of draws, slots and
steps ahead. The model always sees the whole series, since it may count its rows.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from inhmm_jax import families
from inhmm_jax.analysis.model_on_rows import ModelOnRows
from inhmm_jax.compilation import cache
from inhmm_jax.families.field_order import Ordered
from inhmm_jax.numerics.keys import as_key
from inhmm_jax.program import evaluate, padding
from inhmm_jax.program.effect_handlers import Replay
from inhmm_jax.program.structure import Inputs, Params, Program, Site

Keys = UInt32[np.ndarray, "units 1"]

_CELLS_PER_CALL = 2**19
_MAX_UNITS, _MAX_UNITS_ON_ROWS = 512, 4096
FEW_ROWS = 16
_SLOTS_PER_PATH = 96


class StateParameters(NamedTuple):
    """The parameters of many states, each of its own draw, on a first axis."""

    shared: dict[str, Any]
    own: dict[str, Any]


class RowsAhead(NamedTuple):
    """Each unit's own rows of the series, from row `first` on."""

    first: Any
    x: Any
    covariates: dict[str, Any]
    standardized: dict[str, Any]


class Emitted(NamedTuple):
    sites: list[Any]  # the distribution of each response site, whose arrays lead as `y` does
    y: Any  # a draw from them


def from_prior(
    series: ModelOnRows, keys: Keys, shared: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """For each key, the parameters of one state, and any shared ones that are not given."""
    return _in_batches(
        _from_prior, (series.program,), _MAX_UNITS, (keys, shared), series.problem.inputs
    )


def with_new_sequences(
    series: ModelOnRows, shared_keys: Keys, own_keys: Keys, units: StateParameters, num_known: int
) -> StateParameters:
    """The sequences after the first `num_known` get their parameters from the population."""
    arguments = ((shared_keys, own_keys, units), np.int32(num_known), series.problem.inputs)
    return _in_batches(_with_new_sequences, (series.program,), _MAX_UNITS, *arguments)


def at_row(
    series: ModelOnRows,
    keys: Keys,
    units: StateParameters,
    row: int,
    recent: np.ndarray,
    ahead: RowsAhead | None = None,
) -> Emitted:
    """Each unit's emissions at `row`. Observed cells are kept, and the others drawn given them.

    `recent` has each unit's y in the `program.memory` rows before.
    """
    arguments = ((keys, units, recent, ahead), np.int32(row), series.problem.inputs)
    return _in_batches(_at_row, (series.program,), _batch_size(series), *arguments)


def predictors(
    series: ModelOnRows, units: StateParameters, ahead: RowsAhead
) -> Float[np.ndarray, "units rows ..."]:
    """What the model passes to `hidden_states` in each unit's own rows."""
    arguments = ((units, ahead), series.problem.inputs)
    return _in_batches(_predictors, (series.program,), _batch_size(series), *arguments)


def log_likelihoods(
    series: ModelOnRows, units: StateParameters, rows: range, counted: Any, imputed: Any = None
) -> Float[np.ndarray, "units sites rows"]:
    """Of the `counted` cells. `imputed` gives the gaps of each draw, and then each unit's draw."""
    size = min(FEW_ROWS, series.padded_length) if len(rows) <= FEW_ROWS else series.padded_length
    first, memory = min(rows.start, series.padded_length - size), series.program.memory
    y = (
        None
        if imputed is None
        else series.y_of(imputed[0], first - memory, memory + size)[imputed[1]]
    )
    inputs = series.problem.inputs._replace(observed=counted)
    arguments = ((units, y), np.int32(first), inputs)
    table = _in_batches(_log_likelihoods, (series.program, size), _batch_size(series), *arguments)
    return table[..., rows.start - first : rows.stop - first]


def along_paths(
    series: ModelOnRows,
    keys: Keys,
    states: StateParameters,
    paths: Int[np.ndarray, "units time"],
    imputed: Float[np.ndarray, "units gaps"],
    kept: Bool[Any, "padded responses"],
    *,
    with_sites: bool = False,
) -> Emitted:
    """y with the cells that are not `kept` drawn anew. The regressors stay as they were.

    The paths index a second axis of `states.own`.
    """
    size, length, parts = min(_batch_size(series), 32), paths.shape[1], []
    for first in range(0, len(paths), size):
        keys_, (shared, own), path, gaps = jax.tree.map(
            lambda leaf, first=first: leaf[first : first + size], (keys, states, paths, imputed)
        )
        path = padding.pad(path.T.astype(int), series.padded_length).T
        y, whole = series.y_of(gaps, 0, series.padded_length), None
        for low in range(0, path.max() + 1, _SLOTS_PER_PATH):
            slots = np.arange(low, low + _SLOTS_PER_PATH)
            some = {name: value.take(slots, 1, mode="clip") for name, value in own.items()}
            batch = (
                keys_,
                StateParameters(shared, some),
                (path - low).clip(0, _SLOTS_PER_PATH - 1),
                y,
            )
            part = _in_batches(_along, (series.program,), size, batch, kept, series.problem.inputs)
            part = part if with_sites else part._replace(sites=[])
            whole = part if whole is None else _where(path >= low, part, whole)
        parts.append(jax.tree.map(lambda leaf: leaf[:, :length], whole))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def log_likelihood_along(
    series: ModelOnRows,
    states: StateParameters,
    paths: Int[np.ndarray, "units time"],
    imputed: Float[np.ndarray, "units gaps"],
) -> Float[np.ndarray, "units time"]:
    """Of each row, gaps included, in the states of `paths`, which index a second axis of `own`."""
    slots = np.arange(paths.max() + _SLOTS_PER_PATH - paths.max() % _SLOTS_PER_PATH)
    own = {name: value.take(slots, 1, mode="clip") for name, value in states.own.items()}
    padded = padding.pad(paths.T.astype(int), series.padded_length).T
    batch = (states._replace(own=own), padded, series.y_of(imputed, 0, series.padded_length))
    inputs = series.problem.inputs
    inputs = inputs._replace(observed=inputs.observed | series.is_gap)
    size = min(_batch_size(series), 32)
    return _in_batches(_scored_along, (series.program,), size, batch, inputs)[:, : len(series)]


@cache.briefly
def _scored_along(
    program: Program, batch: tuple[StateParameters, Array, Array], inputs: Inputs
) -> Float[Array, "units time"]:
    def one(states: StateParameters, path: Array, y: Array) -> Array:
        trace = evaluate.run(program, states.shared | states.own, path, inputs._replace(y=y))
        return evaluate.log_likelihoods(program, trace, inputs._replace(y=y)).sum(0)

    return jax.vmap(one)(*batch)


def _where(chosen: np.ndarray, one: Emitted, other: Emitted) -> Emitted:
    return jax.tree.map(lambda a, b: np.where(chosen.T, a.T, b.T).T, one, other)


def _batch_size(series: ModelOnRows) -> int:
    return int(np.clip(_CELLS_PER_CALL // series.padded_length, 2, _MAX_UNITS_ON_ROWS))


def _in_batches(
    function: Callable[..., Any], static: tuple[Any, ...], size: int, units: Any, *common: Any
) -> Any:
    """`function(*static, batch, *common)`, over all of `units`."""
    leaves, structure = jax.tree.flatten(units)
    leaves = [leaf if leaf.dtype == np.uint32 else padding.canonical(leaf) for leaf in leaves]
    total = len(leaves[0])
    results: list[np.ndarray] = []
    for first in range(0, total, size):
        batch = jax.tree.unflatten(structure, [padding.pad(leaf[first:], size) for leaf in leaves])
        parts, layout = jax.tree.flatten(cache.call(function, static, batch, *common))
        results = results or [np.empty((total, *part.shape[1:]), part.dtype) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[first : first + size] = np.asarray(part)[: total - first]
    found = jax.tree.unflatten(layout, results)
    return (
        found._replace(sites=[one.fn for one in found.sites]) if type(found) is Emitted else found
    )


def _one_slot(unit: StateParameters) -> Params:
    return unit.shared | {name: value[None] for name, value in unit.own.items()}


def _with_rows(inputs: Inputs, first: Array, rows: Float[Array, "rows responses"] | None) -> Inputs:
    """With `rows` as y from row `first` on, which may be negative."""
    if rows is None or not len(rows):
        return inputs
    return inputs._replace(y=_placed(first, inputs.y, rows))


def _with_own_rows(inputs: Inputs, ahead: RowsAhead | None) -> Inputs:
    if ahead is None:
        return inputs
    series = (inputs.x, inputs.covariates, inputs.standardized)
    x, covariates, standardized = jax.tree.map(
        functools.partial(_placed, ahead.first), series, ahead[1:]
    )
    return inputs._replace(x=x, covariates=covariates, standardized=standardized)


def _placed(first: Array, series: Array, rows: Array) -> Array:
    place = jnp.arange(len(series)) - first
    inside = (place >= 0) & (place < len(rows))
    return jnp.where(inside, rows[place.clip(0, len(rows) - 1)].T, series.T).T


@cache.briefly
def _predictors(
    program: Program, batch: tuple[StateParameters, RowsAhead], inputs: Inputs
) -> Array:
    def one(unit: StateParameters, ahead: RowsAhead) -> Array:
        params, sites = _one_slot(unit), {site.name: site for site in program.sites}
        replay = Replay(program, _with_own_rows(inputs, ahead), jnp.zeros(len(inputs.y), int), 1)
        replay.trace(lambda name, _: evaluate.to_model_layout(sites[name], params[name]))
        rows = ahead.first + jnp.arange(len(jax.tree.leaves(ahead[1:])[0]))
        return jnp.asarray(replay.predictors).take(rows, 0, mode="clip")

    return jax.vmap(one)(*batch)


@cache.briefly
def _from_prior(program: Program, batch: tuple[Array, Params], inputs: Inputs) -> Params:
    def one(words: Array, shared: Params) -> Params:
        sites = tuple(site for site in program.sites if site.name not in shared)
        keys = jax.random.split(as_key(words), len(sites))
        key_of = {site.name: key for site, key in zip(sites, keys, strict=True)}

        given = {site.name: site for site in program.sites if site.name in shared}

        def choose(name: str, fn: dist.Distribution) -> Array:
            if name in given:
                return evaluate.to_model_layout(given[name], shared[name])
            value = families.draw(key_of[name], fn)
            if not jnp.issubdtype(value.dtype, jnp.floating):
                return value
            largest = jnp.finfo(value.dtype).max  # a very vague prior can overflow
            return value.clip(-largest, largest)

        trace = Replay(program, inputs, jnp.zeros(len(inputs.y), jnp.int32), 1).trace(choose)
        values = evaluate.values_of(sites, trace)
        return {s.name: values[s.name][0] if s.per_state else values[s.name] for s in sites}

    return jax.vmap(one)(*batch)


@cache.briefly
def _with_new_sequences(
    program: Program, batch: tuple[Array, Array, StateParameters], num_known: Array, inputs: Inputs
) -> StateParameters:
    def one(shared_words: Array, own_words: Array, unit: StateParameters) -> StateParameters:
        def redraw(site: Site, fn: Any, value: Array) -> Array:
            if site.sequence_axis is None:
                return value
            key = as_key(own_words if site.per_state else shared_words)
            fresh = families.draw(jax.random.fold_in(key, program.sites.index(site)), fn)
            is_known = lax.broadcasted_iota(int, value.shape, site.sequence_axis) < num_known
            return jnp.where(is_known, value, fresh.astype(value.dtype))

        path = jnp.zeros(len(inputs.y), jnp.int32)
        trace = evaluate.run(program, _one_slot(unit), path, inputs, redraw)
        values = evaluate.values_of(program.sites, trace)
        return StateParameters(
            {n: values[n] for n in unit.shared}, {n: values[n][0] for n in unit.own}
        )

    return jax.vmap(one)(*batch)


def _run_alone(program: Program, unit: StateParameters, inputs: Inputs) -> Any:
    path = jnp.zeros(1 if program.broadcasts else len(inputs.y), jnp.int32)
    return evaluate.run(program, _one_slot(unit), path, inputs)


def _complete(
    program: Program, key: Array, fn: dist.Distribution, value: Array, kept: Array
) -> Array:
    if program.has_partial_rows:
        drawn = families.complete(key, fn, value, kept)
    else:
        drawn = families.draw(key, fn, value.shape)
    # A Poisson draw at a negative rate is 0, and would pass for a count.
    drawn = jnp.where(families.is_out_of_bounds(fn), jnp.nan, drawn.astype(value.dtype))
    return jnp.where(kept, value, drawn)


@cache.briefly
def _at_row(program: Program, batch: tuple[Any, ...], t: Array, inputs: Inputs) -> Emitted:
    def one(words: Array, unit: StateParameters, recent: Array, ahead: RowsAhead | None) -> Emitted:
        seen = _with_rows(_with_own_rows(inputs, ahead), t - program.memory, recent)
        sites, row, kept = [], inputs.y[t, None], inputs.observed[t, None]
        for rank, response in enumerate(program.responses):
            if rank == 0 or program.chained:
                trace = _run_alone(program, unit, _with_rows(seen, t, row) if rank else seen)
            fn = families.at_step(trace[response.name]["fn"], t, len(inputs.y))
            key = jax.random.fold_in(as_key(words), rank)
            value = _complete(program, key, fn, response.take(row), response.take(kept))
            row = row.at[0, np.array(response.columns)].set(value.ravel())
            sites.append(Ordered(fn))
        return Emitted(sites, row[0])

    return jax.vmap(one)(*batch)


def _log_likelihoods(
    program: Program, size: int, batch: tuple[StateParameters, Any], first: Array, inputs: Inputs
) -> Float[Array, "units sites size"]:
    def one(unit: StateParameters, y: Any) -> Array:
        given = _with_rows(inputs, first - program.memory, y)
        trace, length = _run_alone(program, unit, given), len(inputs.y)
        if size < length:  # before the densities, since XLA moves no slice into a matrix solve
            trace = {
                r.name: {"fn": families.at_step(trace[r.name]["fn"], first, length, size)}
                for r in program.responses
            }
            given = given.by_row(lambda series: lax.dynamic_slice_in_dim(series, first, size))
        return evaluate.log_likelihoods(program, trace, given)

    return jax.vmap(one)(*batch)


@cache.briefly
def _along(
    program: Program,
    batch: tuple[Array, StateParameters, Array, Array],
    kept: Array,
    inputs: Inputs,
) -> Emitted:
    length = len(inputs.y)

    def one(words: Array, states: StateParameters, path: Array, y: Array) -> Emitted:
        trace, sites = (
            evaluate.run(program, states.shared | states.own, path, inputs._replace(y=y)),
            [],
        )
        for rank, response in enumerate(program.responses):
            fn, key = trace[response.name]["fn"], jax.random.fold_in(as_key(words), rank)
            whole = _complete(program, key, fn, response.take(y), response.take(kept))
            y = y.at[:, list(response.columns)].set(whole.reshape(length, -1))
            sites.append(
                jax.vmap(lambda t, fn=fn: Ordered(families.at_step(fn, t, length)))(
                    jnp.arange(length)
                )
            )
        return Emitted(sites, y)

    return jax.vmap(one)(*batch)
