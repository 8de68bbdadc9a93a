"""The user's names for the axes of a model's sites, as ArviZ's coordinates."""

from typing import NamedTuple

import numpy as np

from inhmm_jax.program.reading import Problem
from inhmm_jax.program.sensitivity import Axis, Owners, Sensitivity
from inhmm_jax.program.site_names import own_dim
from inhmm_jax.program.structure import Inputs


class AxisLabels(NamedTuple):
    """By the name of a dimension."""

    coords: dict[str, list[str]]
    responses: dict[str, list[int]]  # the column of y that each place belongs to


def label_axes(problem: Problem) -> AxisLabels:
    data, program = problem.data, problem.program
    responses = {(site.name, 0): site.columns for site in program.responses if site.is_vector}
    coords = {(name, 0): list(names) for name, names in data.given_names.items() if name != "x"}
    coords = {axis: names for axis, names in coords.items() if axis[0] in data.covariates}
    coords |= _by_regressor(problem)
    responses |= _by_response(problem)
    if "y" in data.given_names:
        coords |= {axis: [data.y_names[n] for n in own] for axis, own in responses.items()}
    return AxisLabels(
        {own_dim(*axis): names for axis, names in coords.items() if len(set(names)) == len(names)},
        {own_dim(*axis): list(columns) for axis, columns in responses.items()},
    )


def _vectors(problem: Problem) -> list[Axis]:
    """The axes of sampled sites that are not the states'."""
    states = problem.program.fixed_states
    found = [
        (site.name, axis)
        for site in problem.program.sites
        for axis in range(len(site.shape) - site.per_sequence)
    ]
    return [axis for axis in found if states is None or axis not in states.axes]


def _by_response(problem: Problem) -> dict[Axis, tuple[int, ...]]:
    program, width = problem.program, len(problem.data.y_names)
    if width == 1 or not _vectors(problem):
        return {}
    nudged, found = _sensitivity(problem, problem.inputs), dict[Axis, tuple[int, ...]]()
    lengths = nudged.axes()
    for axis in (one for one, length in lengths.items() if 1 < length <= width):
        owners = nudged.owners(axis, np.arange(width))
        if len(set(columns := tuple(one for one in owners if one is not None))) == len(owners):
            found |= dict.fromkeys([axis, *nudged.followers(axis)], columns)
    for name, value in nudged.values.items():  # a covariance or a correlation of joint responses
        for site in program.responses:
            axes, size = [axis for axis in lengths if axis[0] == name][-2:], len(site.columns)
            is_square = size > 1 and [lengths[axis] for axis in axes] == [size, size]
            if is_square and np.allclose(value, value.mT, 1e-4, 1e-6):
                found |= dict.fromkeys([*axes, *nudged.followers(axes[0])], site.columns)
    return found


def _by_regressor(problem: Problem) -> dict[Axis, list[str]]:
    """A slope matters only in the rows where its regressor is not zero."""
    data, inputs, sites = problem.data, problem.inputs, {s.name: s for s in problem.program.sites}
    lengths = {(n, a): sites[n].shape[a + sites[n].per_sequence] for n, a in _vectors(problem)}
    found = {axis: [str(place) for place in range(length)] for axis, length in lengths.items()}
    for name, terms in problem.term_names.items():
        if axes := [axis for axis in found if axis[0] == name]:
            found[axes[-1]][: len(terms)] = terms
    named = {name: data.given_names[name] for name in data.covariates if name in data.given_names}
    named |= {"x": data.x_names} if "x" in data.given_names else {}
    series = {"x": inputs.x, **inputs.covariates}
    for source, names in named.items():
        open_axes = [
            a for a, labels in found.items() if sum(map(str.isdigit, labels)) >= len(names)
        ]
        if not open_axes:
            continue
        # Each regressor has a stretch of rows to itself, and the last stretch has none.
        stretch = np.arange(len(inputs.y)) * (len(names) + 1) // len(data)
        old = np.asarray(series[source])
        alone = (stretch[:, None] == np.arange(len(names))).reshape(old.shape).astype(old.dtype)
        own = [name for name, origin in problem.standardized_from if origin == source]
        changed = inputs._replace(
            x=alone if source == "x" else inputs.x,
            covariates=inputs.covariates | ({} if source == "x" else {source: alone}),
            standardized=inputs.standardized | dict.fromkeys(own, alone.astype(inputs.y.dtype)),
        )
        nudged = _sensitivity(problem, changed)
        for axis in open_axes:
            found[axis] = _named(found[axis], nudged.owners(axis, stretch[:, None]), names)
    return {axis: labels for axis, labels in found.items() if not all(map(str.isdigit, labels))}


def _named(labels: list[str], owners: Owners, names: tuple[str, ...]) -> list[str]:
    return [
        names[owner] if owner is not None and owner < len(names) else label
        for label, owner in zip(labels, owners, strict=True)
    ]


def _sensitivity(problem: Problem, inputs: Inputs) -> Sensitivity:
    slots = problem.program.num_sticks or 1
    return Sensitivity(problem.program, inputs, np.arange(len(inputs.y)) % slots)
