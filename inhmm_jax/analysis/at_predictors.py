"""The transitions of a stored fit at rows of predictors that a user chooses."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from inhmm_jax.data import factors
from inhmm_jax.data.new_rows import predictors_like
from inhmm_jax.data.observations import Observations
from inhmm_jax.data.sequence_ids import find_sequence
from inhmm_jax.data.user_types import RowsLike
from inhmm_jax.hmm.scaling import stick_coordinates
from inhmm_jax.results.load import StoredFit

_CURVE_POINTS = 41


def coordinates_of(
    stored: StoredFit, x: RowsLike | None
) -> tuple[Float[np.ndarray, "predictors rows"], Float[np.ndarray, "predictors grid"], np.ndarray]:
    """The rows and the grid as the sticks measure them, and the rows' labels."""
    data, learned = stored.observations(), stored.learned().scaling
    if x is None and learned is None:
        return np.zeros((0, 1)), np.zeros((0, 1)), np.zeros(1, int)
    rows = np.asarray(predictors_like(data, x, "x", may_lack=False))
    rows = rows.reshape(len(rows), -1)
    labels = (
        x.index.to_flat_index() if isinstance(x, pd.Series | pd.DataFrame) else range(len(rows))
    )
    if learned is None:
        return np.zeros((0, len(rows))), np.zeros((0, 1)), np.asarray(labels)
    if not stored.manifest["predictors_are_x"]:
        rows = _as_model_passes_them(stored, rows)
    scaled, grid = stick_coordinates(rows, learned, stored.prior)
    return np.asarray(scaled), np.asarray(grid), np.asarray(labels)


def _as_model_passes_them(stored: StoredFit, rows: np.ndarray) -> np.ndarray:
    """A choice of columns, or a change of units, shows in the fitted rows."""
    fitted, identity = np.asarray(stored.observations().x), stored.identity()
    fitted = fitted.reshape(len(fitted), -1)
    if identity is not None:
        passed, centre = identity["predictors"], fitted.mean(0)
        slopes = np.linalg.lstsq(fitted - centre, passed - passed.mean(0))[0]
        error = (fitted - centre) @ slopes + passed.mean(0) - passed
        if (np.abs(error) <= 1e-4 * passed.std(0)).all():
            return (rows - centre) @ slopes + passed.mean(0)
    raise ValueError(
        "The model transforms x before hidden_states, so the fit alone cannot tell what other rows "
        "become. Transform x before fitting, or use States.transitions, which takes them as passed."
    )


def over_range(data: Observations, column: int) -> pd.DataFrame:
    """One predictor over its range or its levels, and the others at their most usual values."""
    table = pd.DataFrame(factors.as_given(np.asarray(data.x), data.x_names, data.factors))
    is_level = [not pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]
    own = table.iloc[:, column]
    values = (
        own.drop_duplicates().sort_values() if is_level[column] else points_over(own.to_numpy())
    )
    usual = [
        one.mode()[0] if level else one.median()
        for (_, one), level in zip(table.items(), is_level, strict=True)
    ]
    usual[column] = list(values)
    return pd.DataFrame(dict(zip(table, usual, strict=True)))


def points_over(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [0.01, 0.99])
    return np.linspace(*(low, high) if low < high else (values.min(), values.max()), _CURVE_POINTS)


def sequence_number(stored: StoredFit, name: Hashable) -> Int[np.ndarray, " 1"] | None:
    if name is None:
        return None
    data = stored.observations()
    if (number := find_sequence(data, name)) is None:
        raise ValueError(
            f"The fit has no sequence {name!r}. Its ids begin with {list(data.sequence_ids[:5])}."
        )
    return np.array([number]) if stored.prior.sequence_offsets else None


def stationary_distribution(
    moves: Float[np.ndarray, "*batch states states"],
) -> Float[np.ndarray, "*batch states"]:
    """The π that solves π·(I − P + 1) = 1, where P is `moves` with its rows made to sum to one."""
    if not (totals := moves.sum(-1, keepdims=True)).all():
        raise ValueError(
            "At some of these predictors the chain goes only to states that it has never visited. "
            "Keep x within the fitted range."
        )
    system = np.eye(moves.shape[-1]) - moves / totals + 1
    shares = np.linalg.pinv(system, rtol=1e-14).sum(-2).clip(0)
    return shares / shares.sum(-1, keepdims=True)
