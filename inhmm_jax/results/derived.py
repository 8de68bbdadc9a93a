"""A model's deterministic sites, computed from its draws so that no padding or empty slot shows."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from inhmm_jax.compilation import cache
from inhmm_jax.data import notices
from inhmm_jax.hmm.sticks import NO_LABEL
from inhmm_jax.program import evaluate, padding
from inhmm_jax.program.reading import Problem
from inhmm_jax.program.structure import Derived, Inputs, Params, Program, plate_axes
from inhmm_jax.results.draws import Draws, blank

LEFT_OUT = "The posterior will lack the deterministic"
_LARGE_OFFSET = 100  # in units of y's scale
_CELLS_PER_CALL = 2**19
_MAX_DRAWS_PER_CALL = 256


def stored_sites(program: Program, path_thinning: int | None) -> tuple[Derived, ...]:
    """A value for every step takes more room than the path, so it is kept only if every path is."""
    return tuple(site for site in program.derived if site.time_axis is None or path_thinning == 1)


def warn_of_sites_left_out(program: Program, path_thinning: int | None) -> None:
    if names := [s.name for s in program.derived if s not in stored_sites(program, path_thinning)]:
        message = f"{LEFT_OUT} sites {names}, which have a value for every step."
        notices.warn(f"{message} To keep them, fit with path_thinning=1.")
    if program.unstorable:
        notices.warn(
            f"{LEFT_OUT} sites {list(program.unstorable)}. To be kept, a site must be an array "
            "with at most one value for each state, and none for pairs of states.",
        )


def derive(problem: Problem, sites: tuple[Derived, ...], draws: Draws) -> dict[str, np.ndarray]:
    """By draw, then by any slot, then by any step. A path that was not kept holds -1."""
    loc, scale = problem.y_loc_and_scale
    if not (np.abs(loc) > _LARGE_OFFSET * scale).any():
        return _derive(problem, sites, draws)
    with jax.enable_x64(True):  # a site may put a level back on the scale of y
        learned = {name: problem.learned.constants[name] for name in problem.inputs.learned}
        inputs = padding.canonical(problem.inputs._replace(learned=learned))
        return _derive(dataclasses.replace(problem, inputs=inputs), sites, draws)


def _derive(problem: Problem, sites: tuple[Derived, ...], draws: Draws) -> dict[str, np.ndarray]:
    values: dict[str, np.ndarray] = {}
    counts, length = (draws.label != NO_LABEL).sum(1), len(problem.data)
    room = next(24 * 2**n for n in itertools.count() if 24 * 2**n >= counts.max())
    for exact_rows, exact_slots in {(s.sees_padding, s.sees_empty_slots) for s in sites}:
        group = tuple(
            s for s in sites if (s.sees_padding, s.sees_empty_slots) == (exact_rows, exact_slots)
        )
        inputs = problem.inputs.first_rows(length) if exact_rows else problem.inputs
        widths = counts if exact_slots else np.full_like(counts, room)
        size = int(np.clip(_CELLS_PER_CALL // len(inputs.y), 1, _MAX_DRAWS_PER_CALL))
        for width in np.unique(widths):
            alike = np.flatnonzero(widths == width)
            for chosen in np.split(alike, range(size, len(alike), size)):
                batch = _batch(problem, draws, padding.pad(chosen, size), width, inputs, group)
                found = cache.call(_of_draws, (problem.program, group), *batch, inputs)
                for site in group:
                    part = _trimmed(
                        site, np.asarray(found[site.name])[: len(chosen)], draws, length
                    )
                    if site.name not in values:
                        shape = [len(counts), *part.shape[1:]]
                        shape[1:2] = shape[1:2] if site.slot_axis is None else draws.label.shape[1:]
                        values[site.name] = np.full(shape, blank(part.dtype), part.dtype)
                    cells: Any = (chosen, *map(slice, part.shape[1:]))
                    values[site.name][cells] = part
    for site in sites:
        value = values[site.name]
        if site.slot_axis is not None:
            value[draws.label == NO_LABEL] = blank(value.dtype)
        if site.uses_path:
            value[draws.path[:, 0] < 0] = blank(value.dtype)
    return {site.name: values[site.name] for site in sites}


def _trimmed(site: Derived, value: np.ndarray, draws: Draws, length: int) -> np.ndarray:
    sizes = [draws.label.shape[1]] * (site.slot_axis is not None)
    sizes += [length] * (site.time_axis is not None)
    value = value[:, *map(slice, sizes)]
    return value.astype(np.int8) if value.dtype == bool and site.slot_axis is not None else value


def _batch(
    problem: Problem,
    draws: Draws,
    chosen: Int[np.ndarray, " draws"],
    width: int,
    inputs: Inputs,
    sites: tuple[Derived, ...],
) -> tuple[Params, np.ndarray, np.ndarray]:
    counts = (draws.label[chosen] != NO_LABEL).sum(1, keepdims=True)
    slots = np.where(np.arange(width) < counts, np.arange(width), 0)
    params = {name: value[chosen] for name, value in draws.shared.items()}
    params |= {name: value[chosen[:, None], slots] for name, value in draws.by_slot.items()}
    paths = np.zeros((len(chosen), len(inputs.y)), np.int32)
    if any(site.uses_path for site in sites):
        paths = padding.pad(draws.path[chosen].T, len(inputs.y)).T.clip(0)
    y = np.tile(inputs.y, (len(chosen), 1, 1))
    rows, columns = np.nonzero(np.isnan(problem.data.y_columns))
    y[:, rows, columns] = np.nan if draws.imputed is None else draws.imputed[chosen]
    return padding.canonical((params, paths, y))


@cache.briefly
def _of_draws(
    program: Program,
    sites: tuple[Derived, ...],
    params: Params,
    paths: Int[Array, "draws time"],
    y: Float[Array, "draws time responses"],
    inputs: Inputs,
) -> dict[str, Array]:
    def one(params: Params, path: Array, y: Array) -> dict[str, Array]:
        trace, found = evaluate.run(program, params, path, inputs._replace(y=y)), {}
        for site in sites:
            axes = plate_axes(site) + ([] if site.time_axis is None else [site.time_axis])
            found[site.name] = jnp.moveaxis(
                jnp.asarray(trace[site.name]["value"]), axes, range(len(axes))
            )
        return found

    return jax.vmap(one)(params, paths, y)
