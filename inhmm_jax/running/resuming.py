"""The state in which the chains of a stored fit stopped."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from inhmm_jax.data.sequence_ids import nearest_rows, rows_within
from inhmm_jax.hmm import sticks as st
from inhmm_jax.moves.hamiltonian import initial_tuning
from inhmm_jax.program import evaluate, padding
from inhmm_jax.program.reading import Problem
from inhmm_jax.results import identity
from inhmm_jax.results.draws import Draws
from inhmm_jax.results.load import StoredFit
from inhmm_jax.sweep import chain_state as chain
from inhmm_jax.sweep.emission_half import completed_inputs


def log_densities(problem: Problem, state: chain.ChainState) -> np.ndarray:
    inputs = completed_inputs(state.y, problem.inputs, problem.steps.active)
    return identity.log_densities(problem, state.params, np.asarray(state.hidden.path), inputs)


def last_states(stored: StoredFit, problem: Problem) -> list[chain.ChainState]:
    """Each chain's last state, with no key yet, for a `problem` that may have gained rows.

    Those start in the state in which their sequence ended. A sweep draws the path before it
    learns from it.
    """
    saved, draws = stored.group("sampler_state"), stored.device_draws(problem)
    per_chain = len(draws.label) // saved.sizes["chain"]
    draws = jax.tree.map(lambda leaf: leaf[per_chain - 1 :: per_chain], draws)
    draws = draws.with_rows_from_prior(np.random.default_rng(0))
    past = stored.observations()
    if added := len(problem.random_effect_ids[len(past.sequence_ids) :]):
        draws = _with_more_sequences(problem, draws, added)
    gap_rows, gap_columns = np.nonzero(np.isnan(past.y_columns))
    old_gaps = (rows_within(problem.data, past)[gap_rows], gap_columns)
    source_rows = nearest_rows(past, problem.data)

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
        path: Any = padding.pad(saved["path"].values[number, source_rows], len(problem.inputs.y))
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


def _with_more_sequences(problem: Problem, draws: Draws, added: int) -> Draws:
    """New ones start with the parameters of the most ordinary old one, and no offsets."""
    values = draws.shared | draws.by_slot
    axes = {s.name: 1 + s.per_state for s in problem.program.sites if s.per_sequence}
    if axes:
        distance = 0.0
        for name, axis in axes.items():
            own = np.nan_to_num(np.moveaxis(values[name], axis, 0))
            distance += np.abs(own - np.median(own, axis=0)).reshape(len(own), -1).sum(1)
        source = np.append(np.arange(np.size(distance)), [np.argmin(distance)] * added)
        values |= {name: values[name].take(source, axis) for name, axis in axes.items()}
    offset = jax.tree.map(lambda old: np.pad(old, [(0, 0)] * 3 + [(0, added)]), draws.sticks.offset)
    return draws._replace(
        shared={name: values[name] for name in draws.shared},
        by_slot={name: values[name] for name in draws.by_slot},
        sticks=draws.sticks._replace(offset=offset),
    )
