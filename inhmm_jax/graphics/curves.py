"""A curve for each state, with its band."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes

from inhmm_jax.graphics import style


def draw_curve(
    ax: Axes, points: pd.Index, band: Float[np.ndarray, "3 points"], state: int, label: str
) -> None:
    """`band` is the estimate and its two bounds. Levels of a factor get points and bars."""
    look, (middle, low, high) = style.of_state(state), band
    if points.dtype.kind in "iufM":
        ax.fill_between(points, low, high, color=look["color"], alpha=0.18, linewidth=0)
        every = max(1, len(points) // 8)
        ax.plot(points, middle, markevery=every, markersize=4, label=label, **look)
    else:
        places = np.arange(len(points)) + 0.06 * (state % 7 - 1)
        ax.vlines(places, low, high, color=look["color"], alpha=0.5)
        ax.plot(places, middle, linestyle="", markersize=4, label=label, **look)
        ax.set_xticks(range(len(points)), map(style.plain, points))


def draw_curves(
    ax: Axes, points: pd.Index, draws: Float[np.ndarray, "draws points states"], names: pd.Index
) -> Axes:
    """Each state's mean over the draws, and their central 90%."""
    bands = np.stack([draws.mean(0), *np.quantile(draws, [0.05, 0.95], axis=0)])
    for state, name in enumerate(names):
        draw_curve(ax, points, bands[..., state], state, style.state_name(name))
    ax.set_xlabel(style.plain(points.name or "row"))
    return style.with_legend(ax)
