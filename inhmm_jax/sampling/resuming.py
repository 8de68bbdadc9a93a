"""The state in which the chains of a stored fit stopped, and the check that a model is the fit's
own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from inhmm_jax.kernels.hamiltonian import initial_tuning
from inhmm_jax.process import sticks as st
from inhmm_jax.program import evaluate, padding
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.reading import Problem
from inhmm_jax.results.load import StoredFit
from inhmm_jax.sampling import compiling
from inhmm_jax.sampling import state as chain
from inhmm_jax.sampling.sweep import Data, completed_inputs


def log_densities(problem: Problem, state: chain.ChainState) -> np.ndarray:
    """Each site's log density, which tells apart models with the same sites but other numbers."""
    hidden, occupied = state.hidden, np.flatnonzero(np.asarray(state.hidden.label) != st.NO_LABEL)
    # A fixed number of slots, so that this compiles once whatever the capacity.
    slots = np.resize(occupied, 24 * -(-len(occupied) // 24))
    params = evaluate.take_slots(problem.program, state.params, slots)  # type: ignore[arg-type]
    path, counted = np.searchsorted(occupied, hidden.path), np.arange(len(slots)) < len(occupied)
    inputs = completed_inputs(state, Data(problem.inputs, problem.steps))
    return np.asarray(
        compiling.call(
            evaluate.site_densities,
            (problem.program,),
            *padding.canonical((params, path, counted, inputs)),
        )
    )


def agree(stored: np.ndarray, computed: np.ndarray) -> bool:
    return np.allclose(stored, computed, rtol=1e-3, atol=1e-2)


def matching_problem(stored: StoredFit, model: Model) -> Problem:
    """`model` on the fit's data, if it is the model that was fitted."""
    problem = stored.problem(model)
    if stored.has_last_draws:
        expected = stored.group("sampler_state")["log_density"].values[0]
        if not agree(expected, log_densities(problem, last_states(stored, problem)[0])):
            raise ValueError(
                "The fit comes from another model: this one has the "
                "same sites, but gives its draws "
                "other densities. Pass the model that was fitted, with the same arguments."
            )
    return problem


def last_states(stored: StoredFit, problem: Problem) -> list[chain.ChainState]:
    """Each chain's last state, with no key yet. Rows that `problem` has gained stay in the last
    state."""
    saved, draws = stored.group("sampler_state"), stored.device_draws(problem)
    per_chain = len(draws.label) // saved.sizes["chain"]
    draws = jax.tree.map(lambda leaf: leaf[per_chain - 1 :: per_chain], draws)
    draws = draws.with_alpha_from_prior(np.random.default_rng(0))
    old_gaps = np.nonzero(np.isnan(stored.observations().y_columns))

    def state_of(number: int) -> chain.ChainState:
        draw = jax.tree.map(lambda leaf: leaf[number], draws)
        source = np.where(draw.label == st.NO_LABEL, 0, np.arange(len(draw.label)))
        params = evaluate.take_slots(problem.program, draw.shared | draw.by_slot, source)  # type: ignore[arg-type]
        y: Any = problem.inputs.y.copy() if problem.program.imputes else None
        if y is not None and draw.imputed is not None:
            y[old_gaps] = draw.imputed[: len(old_gaps[0])]
        tuning = None
        if "curvature" in saved:
            tuned = (saved[name].values[number] for name in ("curvature", "step_size"))
            tuning = initial_tuning(*(jnp.asarray(value, float) for value in tuned))
        # Sticks beyond the depth are blank, and are redrawn before they are used.
        sticks = jax.tree.map(
            lambda field: np.nan_to_num(field),
            draw.sticks._replace(centre=draw.sticks.centre.clip(0)),
        )
        path: Any = padding.pad(saved["path"].values[number], len(problem.inputs.y))
        fields = (
            None,
            0,
            st.Hidden(path, draw.label, sticks, draw.pooling),
            params,
            y,
            tuning,
            chain.NO_FAULT,
        )
        return chain.ChainState(*padding.canonical(fields))

    return [state_of(number) for number in range(saved.sizes["chain"])]
