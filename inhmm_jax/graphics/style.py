"""What all the plots share: Okabe and Ito's colour-blind-safe colours, and the time axis."""

from typing import Any

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from inhmm_jax.data.known_states import NEW
from inhmm_jax.data.notices import printable

BLUE, VERMILION, GREY, INK = "#0072B2", "#D55E00", "#999999", "#222222"
_STATE_COLOURS = (BLUE, "#E69F00", "#009E73", VERMILION, "#CC79A7", "#56B4E9", INK)
_STATE_MARKERS = "os^DvP"
_STATE_HATCHES = (None, "////", "....", "xxxx", "----", "||||")


def of_state(state: int) -> dict[str, Any]:
    """A colour and a marker, which together tell 42 states apart."""
    return {
        "color": _STATE_COLOURS[state % len(_STATE_COLOURS)],
        "marker": _STATE_MARKERS[state % len(_STATE_MARKERS)],
    }


def area_of_state(state: int, name: object = None) -> dict[str, object]:
    """A fill in the state's colour, hatched once the colours repeat. The state "new" is grey."""
    if name == NEW:
        return {"facecolor": GREY, "linewidth": 0}
    hatch = _STATE_HATCHES[state // len(_STATE_COLOURS) % len(_STATE_HATCHES)]
    colour = of_state(state)["color"]
    return {"facecolor": colour, "edgecolor": "white", "hatch": hatch, "linewidth": 0}


def state_name(state: object) -> str:
    return plain(state) if isinstance(state, str) else f"state {state}"


def with_legend(ax: Axes) -> Axes:
    """Below the axes, where it hides no data."""
    ax.legend(
        frameon=False, ncols=6, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.18)
    )
    return ax


def axes_for(ax: Axes | None, size: tuple[float, float] = (8, 3.5)) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # chooses a back end, which a given `ax` does not need

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(name: object) -> str:
    """A name from the user's data, kept from being read as mathematics."""
    return printable(name).replace("$", r"\$")


def is_timeline(index: pd.Index) -> bool:
    is_ordered = isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) or index.dtype.kind in "iuf"
    return is_ordered and index.is_monotonic_increasing and index.is_unique


def time_axis(ax: Axes, index: pd.Index) -> np.ndarray:
    """Label the x axis for `index`, and return where its entries go."""
    if not is_timeline(index):
        index = pd.RangeIndex(len(index), name="row")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
        locator = matplotlib.dates.AutoDateLocator()
        ax.xaxis.set(
            major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator)
        )
    ax.set_xlabel(plain(index.name or "time"))
    return index.to_numpy()
