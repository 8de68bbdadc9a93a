"""The probability of each state through time, beneath the series."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from inhmm_jax.graphics import style

_MAX_PANELS = 100
_MAX_MARKED_ROWS = 2000
# In inches. Matplotlib's own layout takes seconds for hundreds of axes.
_LEFT, _RIGHT, _ABOVE, _BELOW, _BETWEEN, _LEGEND_ROW = 0.85, 0.3, 0.3, 0.35, 0.1, 0.25
_LEGEND_COLUMNS = 7


def draw_probabilities(
    probabilities: pd.DataFrame,
    y: pd.DataFrame | None = None,
    sequences: Iterable[Any] | None = None,
) -> Figure:
    """A panel for each sequence: its responses, and under them the stacked probabilities.

    Args:
        probabilities: rows by states, indexed by time. The last column may be "new".
        y: the responses of the same rows.
        sequences: the id of each row's sequence, which titles its panel.
    """
    import matplotlib.pyplot as plt  # chooses a back end

    y = pd.DataFrame(index=probabilities.index) if y is None else pd.DataFrame(y)
    ids = [0] * len(y) if sequences is None else list(sequences)
    if not 0 < len(probabilities) == len(y) == len(ids):
        raise ValueError(
            f"There are {len(probabilities)} rows of probabilities, {len(y)} of y and {len(ids)} "
            "sequence ids. Give each the same rows, and at least one."
        )
    codes, names = pd.factorize(pd.Series(ids, dtype=object))
    count = min(len(names), _MAX_PANELS)
    columns = 1 if count <= 3 else math.ceil(math.sqrt(count / 2))
    rows, width = math.ceil(count / columns), max(8 / columns**0.65, 2.4)
    tall = 1.5 if count == 1 else 0.9 if count <= 12 else 0.55
    heights = [tall] * y.shape[1] + [tall * (0.7 if y.shape[1] else 1)]
    panel = _ABOVE + sum(heights) + _BETWEEN * y.shape[1] + _BELOW
    legend = _LEGEND_ROW * (1.4 + math.ceil(probabilities.shape[1] / _LEGEND_COLUMNS))
    size = np.array([_LEFT + columns * (width + _RIGHT), rows * panel + legend])
    figure = plt.figure(figsize=tuple(size))

    for number in range(count):
        row, column = divmod(number, columns)
        left, top = _LEFT + column * (width + _RIGHT), size[1] - row * panel - _ABOVE
        axes: list[Axes] = []
        for height in heights:
            box = np.array([left, top - height, width, height]) / np.tile(size, 2)
            ax = figure.add_axes(tuple(box), sharex=axes[0] if axes else None)
            ax.tick_params(labelsize="small", labelleft=column == 0, labelbottom=False)
            axes.append(style.axes_for(ax))
            top -= height + _BETWEEN
        _draw_panel(axes, probabilities[codes == number], y, codes == number)
        if len(names) > 1 or names[0] != 0:  # 0 is the id of rows that were given none
            title = style.plain(names[number])
            title = f"sequence {title}" if title.isdigit() else title
            axes[0].set_title(title, loc="left", fontsize="small", pad=3)
        if column == 0:
            for ax, label in zip(
                axes, [*y.columns, "probability" if tall > 0.6 else "P"], strict=True
            ):
                ax.set_ylabel(style.plain(label), fontsize="small")
        if number + columns < count:
            axes[-1].set_xlabel("")

    figure.legend(
        handles=[
            Patch(label=style.state_name(state), **look)
            for state, look in zip(probabilities.columns, _looks(probabilities), strict=True)
        ],
        title=f"The first {count} of {len(names)} sequences" if count < len(names) else None,
        loc="lower center",
        ncols=_LEGEND_COLUMNS,
        frameon=False,
        fontsize="small",
    )
    return figure


def _looks(probabilities: pd.DataFrame) -> list[dict[str, Any]]:
    return [style.area_of_state(*state) for state in enumerate(probabilities.columns)]


def _draw_panel(
    axes: list[Axes], probabilities: pd.DataFrame, y: pd.DataFrame, rows: np.ndarray
) -> None:
    *above, below = axes
    times, shares = _positions(below, probabilities.index), probabilities.to_numpy(float)
    looks = _looks(probabilities)
    colours = np.array([look["facecolor"] for look in looks])[shares.argmax(1)]
    is_long = len(times) > _MAX_MARKED_ROWS
    for column, ax in enumerate(above):
        values = y.iloc[:, column].to_numpy(float)
        ax.plot(times, values[rows], color=style.GREY, linewidth=0.6, zorder=1)
        dot = 1 if is_long else 4 * ax.bbox.height / ax.figure.dpi + 3
        ax.scatter(times, values[rows], dot, colours, linewidths=0, rasterized=is_long)
        if len(seen := values[np.isfinite(values)]):  # every sequence on one scale
            margin = 0.06 * (np.ptp(seen) or 1)
            ax.set_ylim(seen.min() - margin, seen.max() + margin)

    # Each row fills the time around it, so that a sequence of one row shows too.
    half = np.diff(times) / 2 if len(times) > 1 else np.full(1, 0.5)
    edges = np.concatenate([times[:1] - half[0], times[:-1] + half, times[-1:] + half[-1]])
    tops = np.pad(np.pad(shares.cumsum(1), ((0, 0), (1, 0))), ((0, 1), (0, 0)), mode="edge")
    for low, high, look in zip(tops.T[:-1], tops.T[1:], looks, strict=True):
        below.fill_between(edges, low, high, step="post", rasterized=is_long, **look)
    below.set(xlim=edges[[0, -1]], ylim=(0, 1), yticks=[0, 1])
    below.tick_params(labelbottom=True)


def _positions(ax: Axes, index: pd.Index) -> Float[np.ndarray, " rows"]:
    times, inches = style.time_axis(ax, index), ax.bbox.width / ax.figure.dpi
    ax.xaxis.label.set_fontsize("small")
    if times.dtype.kind != "M":
        ax.xaxis.set_major_locator(
            MaxNLocator("auto", integer=times.dtype.kind in "iu", steps=[1, 2, 5, 10])
        )
        return times.astype(float)
    locator = AutoDateLocator(minticks=2, maxticks=max(5, int(1.3 * inches)))
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    ax.xaxis.get_offset_text().set_fontsize("small")
    return date2num(times)
