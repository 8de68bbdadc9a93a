"""The one run of a model on the user's own arrays, which records what it takes from them."""

import contextlib
import copy
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.primitives import _PYRO_STACK

from inhmm_jax import families
from inhmm_jax.data.observations import Observations
from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.hmm.scaling import AnyArray
from inhmm_jax.program import effect_handlers, primitives
from inhmm_jax.program.structure import ModelError

_STORED_NAMES = ("x", "time", "sequence", "grid", "knot")
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Recording:
    """What a model asked for, in float64. With `replayed`, nothing is learned anew."""

    num_slots = 11  # unlike the size of any vector that a model is likely to hold

    def __init__(
        self, data: Observations, replayed: Mapping[str, Any] | None, num_slots: int = num_slots
    ) -> None:
        self.num_slots = num_slots
        self.data, self.replayed, self.position = data, replayed, data.position
        self.calendar_steps = data.calendar_steps
        self.path_name: str | None = None
        self.prior = StickPrior()
        self.predictors: Any = None
        self.has_sequence_plate = False
        self.constants: dict[str, Any] = {}
        self.optional: list[str] = []  # the constants that the model could do without
        self.standardized_inputs: dict[str, Any] = {}
        self.standardized_from: dict[str, str] = {}  # "x", or the name of a covariate
        self.standardized_y: dict[str, Any] = {}
        self.term_names: dict[str, tuple[str, ...]] = {}
        self.trace: effect_handlers.Trace = {}

    def hidden_states(self, name: str, x: Any, prior: StickPrior) -> Array:
        self.prior = prior
        if self.path_name is not None:
            raise ModelError(
                f"The model has a second hidden path, {name!r}, after {self.path_name!r}. "
                "Only one is supported: index every state parameter with the same path."
            )
        given = (getattr(handler, "data", None) or () for handler in _PYRO_STACK)
        if any(key == name or key in _of_transitions(name) for data in given for key in data):
            raise ModelError(
                f"A handler gives values to the path {name!r} or to its transitions, which the "
                "sampler draws in its own way. Pass known_states= to fit, or change the StickPrior."
            )
        self.path_name, self.predictors = name, x
        return jnp.zeros(len(self.data), jnp.int32)

    def sequences(self) -> tuple[int, Any]:
        self.has_sequence_plate = True
        return len(self.data.sequence_ids), self.data.sequence

    @property
    def tells_sequences_apart(self) -> bool:
        return self.has_sequence_plate or self.prior.sequence_offsets

    def learned(self, name: str, compute: Callable[[], Any]) -> Any:
        if name in self.constants:
            raise ModelError(f"The model learns {name!r} twice. Give each constant its own name.")
        if name in (*_STORED_NAMES, *self.data.covariates) or name.startswith("predictor"):
            raise ModelError(
                f"The name {name!r} is taken in the fit's constant_data. Learn it under another."
            )
        if self.replayed is not None and name not in self.replayed:
            raise ValueError(f"The fit has no learned {name!r}, so it comes from another model.")
        value = compute() if self.replayed is None else self.replayed[name]
        if not isinstance(value, int | jax.core.Tracer):
            value = np.asarray(value)
            if value.dtype.kind not in "biuf" or not np.isfinite(value).all():
                raise ModelError(
                    f"learned({name!r}) is {value}, but must be finite numbers. "
                    "y holds NaN where it is missing, so use functions such as numpy.nanmean."
                )
        self.constants[name] = value
        return value

    def learned_if_needed(self, name: str, compute: Callable[[], Any]) -> AnyArray | None:
        value = compute() if self.replayed is None else self.replayed.get(name)
        if value is not None:
            self.optional.append(name)
        return None if value is None else self.learned(name, lambda: value)

    def standardized(self, name: str, values: AnyArray, result: AnyArray) -> Any:
        if values is self.data.y:
            self.standardized_y[name] = result
        for source, given in {"x": self.data.x, **self.data.covariates}.items():
            if values is given:
                self.standardized_inputs[name], self.standardized_from[name] = result, source
        return result

    def without_padding(self, data: Observations) -> "Recording":
        """Of `data`, which are the first of the rows that were recorded. The trace stays whole."""
        cut, rows = copy.copy(self), slice(len(data))
        cut.data, cut.position, cut.calendar_steps = data, data.position, data.calendar_steps
        cut.predictors = None if self.predictors is None else np.asarray(self.predictors)[rows]
        cut.standardized_inputs = {n: one[rows] for n, one in self.standardized_inputs.items()}
        cut.standardized_y = {name: one[rows] for name, one in self.standardized_y.items()}
        return cut

    def observed_sites(self) -> effect_handlers.Trace:
        return {name: site for name, site in self.trace.items() if site.get("is_observed")}

    def run(self, model: primitives.Model, *, validate: bool) -> None:
        def call() -> None:
            model(self.data.x, self.data.y, **self.data.covariates)

        self.trace = effect_handlers.trace_model(
            call, self, effect_handlers.placeholder, validate=validate
        )

    def _is_concrete(self) -> bool:
        sites = self.observed_sites().values()
        supports = [families.unwrap(site["fn"]).support for site in sites]
        wanted = (
            self.predictors,
            self.constants,
            [(site["value"], site.get("mask")) for site in sites],
            [support for support in supports if support.is_discrete],
        )
        return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(wanted))


def _of_transitions(path: str) -> list[str]:
    return [f"{path}_{part}" for part in ("alpha", "alpha_mean", "stickiness", "beta", "centre")]


def record(
    model: primitives.Model,
    data: Observations,
    replayed: Mapping[str, Any] | None = None,
    num_slots: int = Recording.num_slots,
) -> Recording:
    check_signature(model, data)
    # An abstract run compiles nothing, and NumPy arithmetic on the data still happens in it. Only
    # a model that passes data through jax.numpy on the way to a primitive needs a real run.
    recording = Recording(data, replayed, num_slots)
    # NumPyro's checks would refuse a parameter that is NaN only because it follows a gap.
    validate = not np.isnan(data.y).any()
    try:
        jax.eval_shape(lambda: recording.run(model, validate=validate))
        is_concrete = recording._is_concrete()
    except _NEEDS_VALUES:
        is_concrete = False
    if not is_concrete:
        recording = Recording(data, replayed, num_slots)
        recording.run(model, validate=False)
    if recording.path_name is None:
        raise ModelError("The model has no hidden path. Add z = inhmm.hidden_states('z', x) to it.")
    if not validate and not np.isnan(data.y).all(0).any():
        _validate_without_gaps(model, recording)
    return recording


def _validate_without_gaps(model: primitives.Model, recording: Recording) -> None:
    y = recording.data.y
    filled = dataclasses.replace(recording.data, y=np.where(np.isnan(y), np.nanmax(y, 0), y))
    with contextlib.suppress(*_NEEDS_VALUES):
        jax.eval_shape(
            lambda: Recording(filled, recording.constants, recording.num_slots).run(
                model, validate=True
            )
        )


def check_signature(model: primitives.Model, data: Observations) -> None:
    if not callable(model):
        raise TypeError(f"model must be a function model(x, y=None), but it is {model!r}.")
    try:
        inspect.signature(model).bind(data.x, data.y, **data.covariates)
    except TypeError as error:
        arguments = ", ".join(["x", "y", *(f"{name}=..." for name in data.covariates)])
        raise ModelError(
            f"The model cannot be called as model({arguments}): {error}. Pass each further series "
            "in covariates=, and call a ready-made model's factory first, as in models.inhmm1()."
        ) from error
