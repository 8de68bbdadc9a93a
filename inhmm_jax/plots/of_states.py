"""Pictures of a fit's states."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from inhmm_jax.analysis import at_predictors
from inhmm_jax.analysis import states as analysis
from inhmm_jax.data.sequence_ids import find_sequence, is_one_id
from inhmm_jax.data.user_types import RowsLike
from inhmm_jax.graphics import style
from inhmm_jax.graphics.curves import draw_curve, draw_curves
from inhmm_jax.graphics.probability_bands import draw_probabilities
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.store import Fit


def states(idata: Fit, *, response: str | int = 0, ax: Axes | None = None) -> Axes:
    """A response over time, with each step marked by its most probable state.

    Args:
        idata: the result of `fit`.
        response: which response to show, by name or position.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> ax = inhmm.plots.states(idata)
    """
    ax, data = style.axes_for(ax), StoredFit(idata).observations()
    table = analysis.states(idata).probabilities
    path = table.to_numpy().argmax(1)
    column = data.y_names.index(response) if isinstance(response, str) else response
    times, y = style.time_axis(ax, data.index), data.y_columns[:, column]
    ax.plot(times, y, color=style.GREY, linewidth=0.6, zorder=1)
    for state in np.unique(path):
        chosen = path == state
        ax.plot(
            times[chosen],
            y[chosen],
            linestyle="",
            markersize=4,
            label=style.state_name(table.columns[state]),
            **style.of_state(state),
        )
    ax.set_ylabel(style.plain(data.y_names[column]))
    return style.with_legend(ax)


def probabilities(
    idata: Fit, table: pd.DataFrame | None = None, *, sequences: Any = None
) -> Figure:
    """The probability of each state through time, beneath the responses, for each sequence.

    Args:
        idata: the result of `fit`.
        table: probabilities of the fit's rows, such as `decode(model, idata).filtered`. By default
            `states(idata).probabilities`, which are smoothed: each has seen the later rows too.
        sequences: the id of the one to show, or a list of ids; by default all.

    Returns:
        The figure.

    Example:
        >>> figure = inhmm.plots.probabilities(idata, inhmm.decode(model, idata).filtered)
    """
    data = StoredFit(idata).observations()
    table = analysis.states(idata).probabilities if table is None else table
    if len(table) != len(data):
        raise ValueError(
            f"table has {len(table)} rows, but the fit has {len(data)}. To draw other rows than "
            "the fit's, use the plot() of their Decoding."
        )
    rows = np.ones(len(data), bool)
    if sequences is not None:
        names = [sequences] if is_one_id(data, sequences) else list(sequences)
        numbers: list[Any] = [find_sequence(data, name) for name in names]
        if None in numbers:
            raise ValueError(
                f"The fit has no sequence {names[numbers.index(None)]!r}. Its ids begin with "
                f"{list(data.sequence_ids[:5])}."
            )
        rows = np.isin(data.sequence, numbers)
    y = pd.DataFrame(data.y_columns, data.index, list(data.y_names))
    ids = [data.sequence_ids[number] for number in data.sequence[rows]]
    return draw_probabilities(table[rows], y[rows], ids if len(data.sequence_ids) > 1 else None)


def transitions(
    idata: Fit,
    *,
    from_state: int | str | None = None,
    predictor: str | int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The probability of each move out of one state against a predictor, with 90% bands.

    Args:
        idata: the result of `fit`.
        from_state: the state that is left; by default the first.
        predictor: the one that varies, by name or position.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> ax = inhmm.plots.transitions(idata)
    """
    found = analysis.states(idata)
    if not found.predictors:
        raise ValueError(
            "This fit's transitions follow no predictor. See inhmm.states(idata).transitions()."
        )
    table = found.transitions(predictor)
    names = table["from"].drop_duplicates().tolist()
    from_state = names[0] if from_state is None else from_state
    if from_state not in names:
        raise ValueError(f"from_state must be one of {names}, but it is {from_state!r}.")
    ax = style.axes_for(ax, (6, 4))
    for number, state in enumerate(names):
        curve = table[(table["from"] == from_state) & (table["to"] == state)]
        band = curve[["probability", "low", "high"]].to_numpy().T
        draw_curve(ax, pd.Index(curve["value"]), band, number, f"to {style.plain(state)}")
    name = predictor if isinstance(predictor, str) else found.predictors[predictor]
    ax.set(xlabel=style.plain(name), ylim=(0, 1))
    ax.set_ylabel(f"probability, from {style.state_name(from_state)}")
    return style.with_legend(ax)


def stationary(
    idata: Fit,
    x: RowsLike | None = None,
    *,
    predictor: str | int | None = None,
    sequence: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """The long-run share of each state against the predictors, with 90% bands.

    Args:
        idata: the result of `fit`.
        x: rows of predictors, as for `States.stationary`. They are drawn against their index, or
            against the one predictor that varies in them. By default `predictor` goes over its
            range, and the others stay at their medians.
        predictor: the one to draw against, by name or position; without `x`, by default the first.
        sequence: as for `States.stationary`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> ax = inhmm.plots.stationary(idata)
    """
    found, data = analysis.states(idata), StoredFit(idata).observations()
    if not found.predictors:
        raise ValueError(
            "This fit's transitions follow no predictor. See inhmm.states(idata).stationary()."
        )
    names = list(data.predictors_as_given)
    if predictor not in (None, *names, *range(len(names))):
        raise ValueError(f"There is no predictor {predictor!r}. The predictors are {names}.")
    column = names.index(predictor) if isinstance(predictor, str) else predictor
    if x is None:
        x = at_predictors.over_range(data, column := column or 0)
    shares, table = found.stationary(x, sequence=sequence), pd.DataFrame(x)
    table = table[names] if set(names) <= set(table) else table
    if column is None and (varies := table.nunique().to_numpy() > 1).sum() == 1:
        column = int(varies.argmax())
    points = table.index if column is None else pd.Index(table.iloc[:, column], name=names[column])
    points = points.to_timestamp() if isinstance(points, pd.PeriodIndex) else points
    order = points.argsort() if points.dtype.kind in "iufM" else np.arange(len(points))
    ax = style.axes_for(ax, (6, 4))
    ax.set(ylabel="long-run share", ylim=(0, 1))
    return draw_curves(ax, points[order], shares.values[:, order], shares.indexes["state"])
