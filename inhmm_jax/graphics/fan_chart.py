"""A fan chart."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from inhmm_jax.graphics import style

LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)


def fan(
    ax: Axes | None,
    past: pd.Series,
    times: pd.Index,
    quantiles: Float[np.ndarray, "levels horizon"],
    observed: ArrayLike | None,
) -> Axes:
    ax, index = style.axes_for(ax), past.index.append(times)
    if not style.is_timeline(index):
        index = pd.RangeIndex(1 - len(past), len(times) + 1, name="steps ahead")
    before, ahead = np.split(style.time_axis(ax, index), [len(past)])
    ax.plot(before, past, color=style.INK, linewidth=1, marker=".", markersize=3, label="past")
    for rank, (share, alpha) in enumerate(((95, 0.15), (80, 0.25), (50, 0.4))):
        band = (ahead, quantiles[rank], quantiles[-1 - rank])
        if len(times) == 1:
            ax.vlines(*band, color=style.BLUE, alpha=alpha, linewidth=8, label=f"{share}%")
        else:
            ax.fill_between(*band, color=style.BLUE, alpha=alpha, linewidth=0, label=f"{share}%")
    ax.plot(ahead, quantiles[3], color=style.BLUE, marker=".", label="median")
    if observed is not None:
        ax.plot(ahead, observed, "o", color=style.VERMILION, markersize=4, label="what happened")
    ax.set_ylabel(style.plain(past.name))
    return style.with_legend(ax)
