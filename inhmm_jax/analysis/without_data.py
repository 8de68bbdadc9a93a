"""Reading a model that has seen no response, so as to draw from its prior."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from inhmm_jax.data.observations import Observations
from inhmm_jax.hmm.scaling import AnyArray
from inhmm_jax.program import effect_handlers, padding
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.reading import Learned, Problem, read_problem
from inhmm_jax.program.recording import Recording, record
from inhmm_jax.program.structure import ModelError

_MOST_RESPONSES = 12


class _NeedsData(ValueError):
    pass


class _RecordingWithoutY(Recording):
    """Takes `defaults` for what it has them for, and learns the rest from missing responses."""

    def __init__(self, data: Observations, defaults: dict[str, np.ndarray]) -> None:
        super().__init__(data, None, num_slots=1)  # which takes priors of any length
        self.defaults, self.unknown = defaults, list[str]()

    def learned(self, name: str, compute: Callable[[], Any]) -> Any:
        value = self.defaults[name] if name in self.defaults else compute()
        if not np.isfinite(value).all():
            self.unknown.append(name)
            value = np.zeros_like(value)
        return super().learned(name, lambda: value)

    def standardized(self, name: str, values: AnyArray, result: AnyArray) -> Any:
        if values is self.data.y:  # it stays on its standard scale
            self.unknown = [other for other in self.unknown if other != f"{name}_loc"]
        return super().standardized(name, values, result)

    def run_on(self, model: Model, x: Any, y: AnyArray | None) -> None:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of all-NaN slices
            effect_handlers.trace_model(
                lambda: model(x, y, **self.data.covariates, **self.data.scalars),
                self,
                effect_handlers.placeholder,
            )


def problem_without_y(model: Model, rows: Observations) -> Problem:
    """`model` on the predictors of `rows`, and on missing responses of the shape that it takes."""
    defaults, errors = _defaults(model, rows), []
    for shape in [(), *((width,) for width in range(1, _MOST_RESPONSES + 1))]:
        names = tuple(f"y{column}" for column in range(shape[0])) if shape else ("y",)
        data = dataclasses.replace(rows, y=np.full((len(rows), *shape), np.nan), y_names=names)
        try:
            return _read(model, data, defaults)
        except _NeedsData as error:
            raise ValueError(str(error)) from None
        except (ValueError, TypeError, IndexError) as error:
            errors.append(error)
    raise ModelError(
        f"The model cannot be read without responses. With one, it says: {errors[0]}\n"
        "If it takes several, pass y= with an example of them."
    ) from errors[0]


def _defaults(model: Model, rows: Observations) -> dict[str, np.ndarray]:
    """What the model learns with y=None, as far as it runs so. It may need x for its length."""
    learning, x = (
        _RecordingWithoutY(rows, {}),
        np.arange(float(len(rows))) if rows.x is None else rows.x,
    )
    with contextlib.suppress(ValueError, TypeError, IndexError, AttributeError):
        jax.eval_shape(lambda: learning.run_on(model, x, None))
    return {k: v for k, v in learning.constants.items() if k not in learning.unknown}


def _read(model: Model, data: Observations, defaults: dict[str, np.ndarray]) -> Problem:
    learning = _RecordingWithoutY(data, defaults)
    try:
        jax.eval_shape(lambda: learning.run_on(model, data.x, data.y))
    except jax.errors.JAXTypeError:  # something is learned through jax.numpy
        learning = _RecordingWithoutY(data, defaults)
        learning.run_on(model, data.x, data.y)
    if learning.unknown:
        raise _NeedsData(
            f"The model learns {learning.unknown[0]!r} from its responses, so it has no prior "
            "without them. Pass y=, with a row for each step, for it to learn from."
        )
    bound = functools.partial(model, **data.scalars)
    scaling = padding.learn_predictor_scaling(record(bound, data, learning.constants, num_slots=1))
    return read_problem(model, data, learned=Learned(learning.constants, scaling))
