"""Pictures of a forecast."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from inhmm_jax.analysis.predictive_distribution import Forecast
from inhmm_jax.graphics import style


def forecast(
    prediction: Forecast,
    *,
    observed: ArrayLike | None = None,
    history: int | None = None,
    response: str | int = 0,
    ax: Axes | None = None,
) -> Axes:
    """A fan of the median and the 50%, 80% and 95% intervals.

    Args:
        prediction: the result of `inhmm.forecast`.
        observed: what then happened, one value for each step ahead.
        history: how many past steps to show; by default 48, or four times the horizon if more.
        response: which response to show, by name or position.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> ax = inhmm.plots.forecast(inhmm.forecast(model, idata, [3.0, 3.5]), history=24)
    """
    return prediction.plot(ax, observed=observed, history=history, response=response)


def density(
    prediction: Forecast,
    *,
    step: int = 1,
    observed: float | None = None,
    label: str | None = None,
    response: str | int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The predictive density `step` steps ahead, with a star at what was `observed`.

    To compare models, draw each on the same `ax` with its own `label`.

    Args:
        prediction: the result of `inhmm.forecast`.
        step: counted from 1.
        observed: what happened at that step.
        label: the name in the legend.
        response: which response to show, by name or position.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> ax = inhmm.plots.density(inhmm.forecast(model, idata, [3.0]), observed=80)
    """
    if not 1 <= step <= prediction.horizon:
        raise ValueError(
            f"step must be from 1 to the horizon, {prediction.horizon}, but it is {step}."
        )
    ax, prediction = style.axes_for(ax, (5, 3.5)), prediction[response]
    if observed is not None:
        observed = prediction._mixture.near(np.full((prediction.horizon, 1), observed))[step - 1, 0]
    ends = [
        *prediction.quantile([0.005, 0.995])[step - 1],
        *([] if observed is None else [observed]),
    ]
    grid, is_discrete = np.linspace(min(ends), max(ends), 150), prediction._mixture.is_discrete
    grid = np.unique(grid.round()) if is_discrete else grid
    colour = style.of_state(sum(line.get_gid() == "density" for line in ax.lines))["color"]
    look = {"color": colour, "marker": "." if is_discrete else "", "gid": "density", "label": label}
    ax.plot(grid, prediction.density(grid)[step - 1], **look)  # type: ignore[arg-type]
    if observed is not None:
        ax.plot(observed, 0, "*", color=style.VERMILION, markersize=12, clip_on=False, zorder=3)
    ax.set(
        xlabel=style.plain(prediction.history.columns[0]),
        ylabel="probability" if is_discrete else "density",
    )
    ax.set_title(style.plain(prediction.index.astype(str)[step - 1]))
    ax.relim()
    ax.set_ylim(0, 1.05 * ax.dataLim.ymax)
    return ax if label is None else style.with_legend(ax)
