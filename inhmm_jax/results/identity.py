"""Knowing the model of a stored fit or checkpoint by its values, which outlive upgrades of JAX."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_ndtr

from inhmm_jax.compilation import cache
from inhmm_jax.program import evaluate, padding
from inhmm_jax.program.reading import Problem
from inhmm_jax.program.site_names import stored_name
from inhmm_jax.program.structure import Inputs, Params
from inhmm_jax.results.draws import Draws

# One draw, and what the model made of it and of the data. docs/format.md lists the entries.
Identity = dict[str, np.ndarray]


def densities(
    problem: Problem, params: Params, path: Int[np.ndarray, " time"], inputs: Inputs
) -> tuple[Float[np.ndarray, "sites slots"], Float[np.ndarray, "responses time"]]:
    """Each site's log prior in each slot on the path, and each step's log likelihoods."""
    program, (occupied, path) = problem.program, np.unique(path, return_inverse=True)
    # A fixed number of slots, so that this compiles once whatever the capacity.
    slots: Any = np.resize(occupied, next(n for n in itertools.count(24, 24) if n >= len(occupied)))
    arguments = (
        evaluate.take_slots(program, params, slots),
        padding.pad(path, len(inputs.y)),
        np.arange(len(slots)) < len(occupied),
        inputs,
    )
    priors, by_step = cache.call(evaluate.site_densities, (program,), *padding.canonical(arguments))
    return np.asarray(priors)[:, : len(occupied)], np.asarray(by_step)[:, : len(problem.data)]


def log_densities(
    problem: Problem, params: Params, path: Int[np.ndarray, " time"], inputs: Inputs
) -> Float[np.ndarray, " sites"]:
    """Each site's total, by which format 1 tells apart models with the same sites."""
    priors, by_step = densities(problem, params, path, inputs)
    return np.append(priors.sum(1), by_step.sum(1))


def totals_agree(stored: Any, computed: np.ndarray) -> bool:
    return np.allclose(stored, computed, rtol=1e-3, atol=1e-2)


def identify(problem: Problem, params: Params, path: Int[np.ndarray, " time"]) -> Identity:
    program, path = problem.program, path[: len(problem.data)]
    priors, by_step = densities(problem, params, path, problem.inputs)
    identity = {f"value_{stored_name(name)}": np.asarray(value) for name, value in params.items()}
    identity["path"] = path
    by_slot = priors[np.argsort([site.name for site in program.sites])]
    # In the sum, what another prior adds to one slot can cancel what it takes from the next.
    identity["log_prior"], identity["log_prior_by_slot"] = by_slot.sum(1), by_slot
    identity["log_likelihood"] = by_step[np.argsort([one.name for one in program.responses])]
    if problem.predictors is not None:
        identity["predictors"] = problem.predictors
    return identity


def difference(stored: Mapping[str, np.ndarray], problem: Problem) -> str | None:
    """How a model with the stored one's sites differs from it, if it does."""
    if not _same_predictors(stored.get("predictors"), problem.predictors):
        return OTHER_PREDICTORS
    params: Any = {s.name: stored[f"value_{stored_name(s.name)}"] for s in problem.program.sites}
    own = identify(problem, params, stored["path"])
    names = {"log_prior", "log_prior_by_slot", "log_likelihood"}.intersection(stored)
    return None if all(agree(stored[name], own[name]) for name in names) else OTHER_DENSITIES


OTHER_PREDICTORS = "passes other predictors to hidden_states"
OTHER_DENSITIES = "has the same sites, but gives the draws other densities"


def agree(stored: np.ndarray, computed: np.ndarray) -> bool:
    return np.allclose(stored, computed, rtol=1e-3, atol=2e-3, equal_nan=True)


def _same_predictors(stored: np.ndarray | None, own: np.ndarray | None) -> bool:
    if stored is None or own is None or stored.shape != own.shape:
        return stored is own
    return np.allclose(own, stored, rtol=1e-6, atol=1e-4 * stored.std(0))  # jax.numpy may round


def gives_log_path(
    problem: Problem, draw: Draws, path: Int[np.ndarray, " time"], stored: float
) -> bool:
    """Format 1 kept no predictors, but a draw's `log_path` is a function of them."""
    length, reach = len(path), draw.label[path]
    alpha, _, beta, centre = (np.asarray(field)[: reach.max() + 1] for field in draw.sticks[:4])
    x, grid = np.asarray(problem.steps.x, float)[:, :length], np.asarray(problem.steps.grid)
    if centre.shape[1] != len(x):
        return False
    penalty = (beta[..., None] * (x - grid[np.arange(len(x)), centre][..., None]) ** 2).sum(1)
    eta = alpha[:, np.where(problem.steps.starts[:length], 0, np.roll(path, 1) + 1)] - penalty
    labels = np.arange(len(eta))[:, None]
    total = log_ndtr(np.where(labels == reach, eta, -eta))[labels <= reach].sum()
    return bool(np.isclose(total, stored, rtol=1e-3, atol=1e-2))
