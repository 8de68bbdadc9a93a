"""Each state's density over a histogram."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from inhmm_jax.graphics import style

_MAX_BINS = 60
_POINTS = 240
_LONG_TAIL = 20  # the largest value over the median, from which a plain axis shows only a spike


class Bins(NamedTuple):
    edges: Float[np.ndarray, " edges"]  # for counts, halfway between whole numbers
    is_discrete: bool
    is_log: bool  # the axis is of log(y), or for counts of log(1 + y)

    def along_axis(self, values: np.ndarray) -> np.ndarray:
        return np.log(values + self.is_discrete) if self.is_log else values

    def spaced(self, count: int) -> Float[np.ndarray, " count"]:
        """From end to end, evenly along the axis."""
        low, high = self.along_axis(self.edges[[0, -1]])
        places = np.linspace(low, high, count)
        return np.exp(places) - self.is_discrete if self.is_log else places

    def points(self) -> Float[np.ndarray, " points"]:
        """Where to evaluate a density."""
        inner = self.spaced(_POINTS)[1:-1]
        return np.unique(inner.round()) if self.is_discrete else inner


def bins_for(values: Float[np.ndarray, " rows"], *, is_discrete: bool, is_angle: bool) -> Bins:
    low, high = (-np.pi, np.pi) if is_angle else (values.min(), values.max())
    count = int(np.clip(2 * np.sqrt(len(values)), 5, _MAX_BINS))
    is_log = bool(low >= 0 and high > _LONG_TAIL * (np.median(values) + is_discrete) > 0)
    if is_log:
        ends = [low - 0.5, high + 0.5] if is_discrete else [values[values > 0].min(), high]
        edges = Bins(np.array(ends), is_discrete, is_log).spaced(count + 1)
        edges[[0, -1]] = ends
        edges = np.unique(np.floor(edges) + 0.5) if is_discrete else edges
    elif is_discrete:
        width = 1 if high - low < _MAX_BINS / 2 else np.ceil((high - low + 1) / count)
        edges = low - 0.5 + width * np.arange((high - low) // width + 2)
    else:
        edges = np.histogram_bin_edges(values, count, (low, high))
    return Bins(edges, is_discrete, is_log)


def draw_densities(
    ax: Axes,
    values: pd.Series,
    bins: Bins,
    curves: pd.DataFrame,
    *,
    at_zero: float = 0.0,
    names: Any = None,
) -> Axes:
    """`curves` is points by states, and sums over states to the density of `values`.

    `at_zero` is the probability of exactly zero, which a density cannot show. `names` has the
    name of each state, by its number.
    """
    counts = np.histogram(values[values != 0] if at_zero else values, bins.edges)[0]
    heights = counts / len(values) / np.diff(bins.along_axis(bins.edges))
    ax.stairs(heights, bins.edges, fill=True, color=style.GREY, alpha=0.4, label="data")
    if bins.is_log:  # so that areas are still probabilities
        points = curves.index.to_numpy()
        stretch = 1 / np.log((points + 1.5) / (points + 0.5)) if bins.is_discrete else points
        curves = curves.mul(stretch, axis=0)
    has_marks = bins.is_discrete and len(curves) <= _MAX_BINS
    has_lines = not (bins.is_discrete and len(curves) <= 2)  # nothing lies between no and yes
    marks = {"markersize": 4} if has_marks else {"marker": ""}
    for state, curve in zip(curves.columns, curves.to_numpy().T, strict=True):
        look = style.of_state(int(state)) | marks | {"linestyle": "-" if has_lines else ""}
        name = state if names is None else names[state]
        ax.plot(curves.index, curve, label=style.state_name(name), **look)
    total = curves.sum(axis=1)
    ax.plot(total, "--" if has_lines else "_", color=style.INK, lw=1, markersize=16, label="all")
    if zeros := (values == 0).mean() * (at_zero > 0 or (bins.is_log and not bins.is_discrete)):
        note = f"P(0) = {at_zero:.2g}, against {zeros:.2g} in the data"
        ax.set_title(note, loc="right", fontsize="small")
    # A density may be unbounded at an end of its support.
    ax.set_ylim(0, 1.05 * np.clip(total.max(), heights.max(), 2 * heights.max()))
    ax.set_xlabel(style.plain(values.name))
    _scale_axes(ax, bins)
    return ax


def _scale_axes(ax: Axes, bins: Bins) -> None:
    ax.set_ylabel("probability" if bins.is_discrete else "density")
    if bins.is_log:
        ax.set_ylabel("density of the logarithm")
    if bins.is_log and bins.is_discrete:
        ax.set_xscale("function", functions=(lambda y: np.log1p(np.maximum(y, -0.9)), np.expm1))
        ax.set_xticks([0, *10 ** np.arange(np.log10(bins.edges[-1]))])
        ax.set_xlim(*bins.edges[[0, -1]])
    elif bins.is_log:
        ax.set_xscale("log")
    elif bins.is_discrete:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
