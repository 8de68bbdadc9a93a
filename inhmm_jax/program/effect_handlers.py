"""Running a model under NumPyro's handlers, with the sampler choosing every latent value."""

import threading
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Int
from numpyro import handlers

from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.hmm.scaling import AnyArray
from inhmm_jax.program import idioms, primitives
from inhmm_jax.program.structure import Inputs, Program

Trace = dict[str, dict[str, Any]]
Choose = Callable[[str, dist.Distribution], Any]

# NumPyro's handler stack and its switch for validation are global, and several threads trace.
NUMPYRO_LOCK = threading.RLock()


def trace_model(
    call: Callable[[], Any], binding: primitives.Binding, choose: Choose, *, validate: bool = False
) -> Trace:
    def latent_value(site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample":
            return None
        value = idioms.given_value(site, trace, primitives.STATE_PLATE)
        return choose(site["name"], site["fn"]) if value is None else value

    with (
        NUMPYRO_LOCK,
        primitives.bound_to(binding),
        numpyro.validation_enabled(validate),
        idioms.without_circular_reparam(),
        handlers.block(),
        handlers.trace() as trace,
    ):
        handlers.substitute(call, substitute_fn=latent_value)()
    return idioms.with_masks_apart(trace)


def placeholder(_name: str, fn: dist.Distribution) -> Array:
    """Any value in the support, for a run that only looks at shapes and data."""
    return fn.support.feasible_like(jnp.zeros(fn.shape(), int if fn.support.is_discrete else float))


class Replay:
    """Answers the primitives from a given path and from what was recorded on the host."""

    def __init__(
        self, program: Program, inputs: Inputs, path: Int[Array, " steps"], num_slots: int
    ) -> None:
        self.program, self.inputs, self.path = program, inputs, path
        self.num_slots, self.position = num_slots, inputs.position
        self.calendar_steps = inputs.calendar_steps
        self.predictors: Any = None
        self.working_y = inputs.y if program.y_is_vector else inputs.y[:, 0]

    def hidden_states(self, name: str, x: Any, prior: StickPrior) -> Int[Array, " steps"]:
        self.predictors = x
        return self.path

    def sequences(self) -> tuple[int, Any]:
        return self.program.num_sequences, self.inputs.sequence

    def learned(self, name: str, compute: Callable[[], Any]) -> Any:
        return (dict(self.program.whole_numbers) | self.inputs.learned)[name]

    def learned_if_needed(self, name: str, compute: Callable[[], Any]) -> Array | None:
        return self.inputs.learned.get(name)

    def standardized(self, name: str, values: AnyArray, result: Any) -> Any:
        if name == self.program.y_standardized_as:
            return self.working_y
        return self.inputs.standardized.get(name, result)

    def call_model(self) -> None:
        y, learned = self.working_y, self.inputs.learned
        if (name := self.program.y_standardized_as) is not None:
            y = learned[f"{name}_loc"] + learned[f"{name}_scale"] * y
        self.program.model(self.inputs.x, y, **self.inputs.covariates)

    def trace(self, choose: Choose) -> Trace:
        return trace_model(self.call_model, self, choose)
