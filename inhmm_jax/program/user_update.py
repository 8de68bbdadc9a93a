"""Calling a user's `gibbs_fn`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from inhmm_jax.program import evaluate
from inhmm_jax.program.conjugacy import Given
from inhmm_jax.program.structure import STATE_NUMBER, ModelError, Params, Program


def draw_user_sites(key: PRNGKeyArray, program: Program, given: Given) -> Params:
    assert program.gibbs_fn is not None
    prior_key, user_key = jax.random.split(key)
    # With fresh prior draws in the empty slots, an update is right whether or not it uses them.
    params = evaluate.redraw_empty_slots(
        prior_key, program, given.params, given.occupied, given.inputs
    )
    inputs = given.inputs
    values: dict[str, Any] = {
        site.name: evaluate.to_model_layout(site, params[site.name]) for site in program.sites
    }
    y = jnp.where(inputs.observed, inputs.y, jnp.nan)
    data = {"x": inputs.x, "y": y if program.y_is_vector else y[:, 0], "occupied": given.occupied}
    data |= {} if inputs.sequence is None else {"sequence": inputs.sequence}
    path = given.path
    if STATE_NUMBER in values:
        path = values.pop(STATE_NUMBER)[path]
        data["occupied"] = jnp.zeros(program.num_sticks or 1, bool).at[path].set(True)
    drawn = program.gibbs_fn(user_key, values | {program.path_name: path}, inputs.covariates | data)

    sites = [site for site in program.sites if site.update == "user"]
    wanted = {site.name: values[site.name].shape for site in sites}
    if (
        not isinstance(drawn, dict)
        or {name: jnp.shape(value) for name, value in drawn.items()} != wanted
    ):
        raise ModelError(
            f"gibbs_fn must return a dict of arrays with these names and shapes: {wanted}."
        )
    return params | {
        site.name: evaluate.slots_first(site, drawn[site.name]).astype(params[site.name].dtype)
        for site in sites
    }
