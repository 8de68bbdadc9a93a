"""Pictures of residuals, of posterior predictive checks and of a backtest."""

from typing import Literal

import numpy as np
import pandas as pd
import scipy.stats
from matplotlib.axes import Axes

from inhmm_jax.graphics import style


def residuals(
    values: pd.Series, *, kind: Literal["quantiles", "time"] = "quantiles", ax: Axes | None = None
) -> Axes:
    """One response's `inhmm.residuals`, with a pointwise 95% band.

    Args:
        values: the residuals.
        kind: "quantiles" or "time".
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> ax = inhmm.plots.residuals(inhmm.residuals(model, idata), kind="time")
    """
    if np.ndim(values) != 1 or kind not in ("quantiles", "time"):
        raise ValueError(
            "Pass one column of inhmm.residuals(model, idata), and kind 'quantiles' or 'time'."
        )
    ax, values = style.axes_for(ax, (8, 3.5) if kind == "time" else (4.5, 4)), pd.Series(values)
    if infinite := int(np.isinf(values).sum()):
        ax.set_title(f"{infinite} infinite, not shown", loc="right", fontsize="small")
    if kind == "time":
        ax.axhspan(-1.96, 1.96, color=style.GREY, alpha=0.25, linewidth=0)
        ax.plot(style.time_axis(ax, values.index), values, ".", color=style.BLUE)
    else:
        ordered = np.sort(values.dropna())
        ranks = np.arange(1, len(ordered) + 1)
        low, middle, high = scipy.stats.norm.ppf(
            scipy.stats.beta.ppf([[0.025], [0.5], [0.975]], ranks, ranks[::-1])
        )
        ax.fill_between(middle, low, high, color=style.GREY, alpha=0.35, linewidth=0)
        ax.plot(middle, ordered, ".", color=style.BLUE)
        ax.set_xlabel("standard normal quantile")
    ax.set_ylabel("pseudo-residual")
    return ax


def calibration(
    scores: pd.DataFrame, *, horizon: int | None = None, ax: Axes | None = None
) -> Axes:
    """How often y fell below each forecast quantile. The diagonal is ideal.

    Args:
        scores: the result of `inhmm.backtest`.
        horizon: the one to show; by default all together.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> ax = inhmm.plots.calibration(inhmm.backtest(model, x, y, origins=2))
    """
    ax = style.axes_for(ax, (4.5, 4.5))
    ax.plot([0, 1], [0, 1], color=style.GREY, linewidth=1)
    chosen = scores if horizon is None else scores[scores["horizon"] == horizon]
    for number, (method, pit) in enumerate(
        chosen.dropna(subset="pit").groupby("method", sort=False)["pit"]
    ):
        look = {"color": style.of_state(number)["color"], "linestyle": ("-", "--", ":")[number % 3]}
        ax.ecdf(pit, label=style.plain(method).replace("_", " "), **look)
    ax.set(
        xlabel="level of the forecast quantile", ylabel="share of outcomes below it", xlim=(0, 1)
    )
    return style.with_legend(ax)


def check(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each observed statistic, against the central 95% of the simulated ones.

    Each row has its own scale, on which that range is the grey bar. An arrow is off the scale.

    Args:
        table: the result of `inhmm.check`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> ax = inhmm.plots.check(inhmm.check(model, idata, num_draws=20))
    """
    if not isinstance(table, pd.DataFrame) or not {"observed", "low", "high"} <= set(table):
        raise ValueError("Pass the table that inhmm.check(model, idata) gives.")
    ax, rows = style.axes_for(ax, (7.5, 1 + 0.24 * len(table))), np.arange(len(table))
    gap = table["observed"] - (table["low"] + table["high"]) / 2
    place = (2 * gap / (table["high"] - table["low"])).mask(gap == 0, 0).to_numpy()
    ax.hlines(rows, -1, 1, color=style.GREY, alpha=0.5, linewidth=6)
    for marker, colour, chosen in (
        ("o", style.BLUE, np.abs(place) <= 1),
        ("D", style.VERMILION, (np.abs(place) > 1) & (np.abs(place) <= 3)),
        ("<", style.VERMILION, place < -3),
        (">", style.VERMILION, place > 3),
    ):
        ax.plot(place[chosen].clip(-3, 3), rows[chosen], marker, color=colour, markersize=5)
    for row, (observed, low, high) in enumerate(table[["observed", "low", "high"]].to_numpy()):
        ax.text(3.3, row, f"{observed:.3g}  ({low:.3g} to {high:.3g})", va="center", size="small")
    ax.set_yticks(rows, map(style.plain, table.index), size="small")
    ax.set_xticks([-1, 1], ["2.5%", "97.5%"])
    ax.set(xlim=(-3.2, 3.2), ylim=(len(table) - 0.4, -0.6), xlabel="simulated series")
    return ax
