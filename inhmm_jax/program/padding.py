"""From a recording to arrays of a common length, so that many series share compiled code."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from inhmm_jax.data.known_states import UNKNOWN
from inhmm_jax.hmm import scaling
from inhmm_jax.hmm.sticks import Steps
from inhmm_jax.program.primitives import CONDITIONED_ROWS
from inhmm_jax.program.recording import Recording
from inhmm_jax.program.structure import Inputs, ModelError


def padded_length(length: int) -> int:
    """The next of 16, 20, 24, 32, 40, 48, 64, ...; long series get finer steps."""
    power = 1 << max(4, length.bit_length() - 1)
    eighths = (8, 10, 12, 16) if power < 1024 else range(8, 17)
    return min(power * n // 8 for n in eighths if power * n // 8 >= length)


def canonical(tree: Any) -> Any:
    """NumPy arrays in the types that JAX now computes in."""

    def cast(leaf: ArrayLike) -> np.ndarray:
        array = np.asarray(leaf)
        kinds: dict[str, Any] = {"f": jax.dtypes.canonicalize_dtype(float), "b": bool}
        return array.astype(kinds.get(array.dtype.kind, np.int32))

    return jax.tree.map(cast, tree)


def pad(values: np.ndarray, length: int) -> np.ndarray:
    return values[np.minimum(np.arange(length), len(values) - 1)]


def working_y(
    recording: Recording, standardized_as: str | None
) -> Float[np.ndarray, "time responses"]:
    """y as the model's sites observe it."""
    y = recording.data.y if standardized_as is None else recording.standardized_y[standardized_as]
    return y.reshape(len(y), -1)


def inputs_of(
    recording: Recording,
    y: Float[np.ndarray, "time responses"],
    length: int,
    sequence: Int[np.ndarray, " time"] | None = None,
) -> Inputs:
    """In float64. Missing values hold the last observed one, which is at least in the support."""
    data, observed = recording.data, ~np.isnan(y)
    latest = np.maximum.accumulate(np.where(observed, np.arange(len(y))[:, None], -1))
    filled = np.take_along_axis(y, np.where(latest < 0, observed.argmax(0), latest), axis=0)
    beyond = np.maximum(np.arange(length) - len(y) + 1, 0)
    x, filled, covariates, standardized, numbers = jax.tree.map(
        lambda values: pad(np.asarray(values), length),
        (data.x, filled, data.covariates, recording.standardized_inputs, sequence),
    )
    position, count = pad(data.position, length), recording.constants.get(CONDITIONED_ROWS)
    is_whole = pad(observed.all(1), length) & (beyond == 0)
    return Inputs(
        x=x,
        y=filled,
        observed=pad(observed, length) & (beyond == 0)[:, None],
        position=position + beyond,
        calendar_steps=pad(data.calendar_steps, length) + beyond,
        covariates=covariates,
        learned={
            name: value for name, value in recording.constants.items() if not isinstance(value, int)
        },
        standardized=standardized,
        sequence=numbers,
        is_given=None if count is None else is_whole & (position < count),
        active=beyond == 0,
    )


def predictors_of(recording: Recording) -> Float[np.ndarray, "time predictors"] | None:
    """What the model passed to `hidden_states`, unless the transitions ignore it."""
    if recording.predictors is None or recording.prior.homogeneous:
        return None
    x, length = np.asarray(recording.predictors, float), len(recording.data)
    if x.ndim not in (1, 2) or len(x) != length:
        raise ModelError(
            f"hidden_states({recording.path_name!r}) got predictors of shape {x.shape}, "
            f"but needs one row for each of the {length} steps."
        )
    x = x.reshape(length, -1)
    if not np.isfinite(x).all():
        row = recording.data.describe_row(int((~np.isfinite(x)).any(1).argmax()))
        raise ValueError(
            f"The predictors that the model passes to hidden_states are not finite at {row}. "
            "Check how it transforms x, and do not build them from y."
        )
    return x


def learn_predictor_scaling(recording: Recording) -> scaling.PredictorScaling | None:
    x = predictors_of(recording)
    if x is None:
        return None
    if (constant := np.ptp(x, axis=0) == 0).any():
        names, column = recording.data.x_names, int(constant.argmax())
        which = repr(names[column]) if recording.predictors is recording.data.x else column
        raise ValueError(
            f"Predictor {which} is constant, so it cannot drive transitions. "
            "Drop it, or pass x=None for a model with no predictor."
        )
    return scaling.learn_scaling(x, recording.prior)


def steps_of(
    recording: Recording, learned: scaling.PredictorScaling | None, inputs: Inputs
) -> Steps:
    length = len(inputs.y)
    predictors, prior = predictors_of(recording), recording.prior
    x: Any = np.zeros((0, length))
    grid: Any = np.zeros((0, prior.grid_size))
    count = 0 if predictors is None else predictors.shape[1]
    if count != (expected := 0 if learned is None else len(learned.mean)):
        raise ValueError(
            f"The fit comes from another model: its transitions follow {expected} predictors, and "
            f"this one's {count}. Pass the model that was fitted, with the same arguments."
        )
    if predictors is not None and learned is not None:
        x, grid = scaling.stick_coordinates(pad(predictors, length), learned, prior)
    active: Any = np.arange(length) < len(recording.data)
    starts, known = active & (pad(recording.data.position, length) == 0), recording.data.known
    last: Any = None if prior.num_sticks is None else prior.num_sticks - 1
    is_known = None if known is None else active & pad(known != UNKNOWN, length)
    if last is not None and (count := len(recording.data.known_labels)) > last + 1:
        raise ValueError(
            f"known_states has {count} labels, but num_sticks is {last + 1}. Raise it to {count}."
        )
    sequence = inputs.sequence if prior.sequence_offsets else None
    return canonical(Steps(x, grid, starts, active, last, is_known, sequence))
