"""`inhmm demo`: the phases of the US business cycle, and what a leading index says of them."""

from pathlib import Path
from typing import Any

import numpyro
import numpyro.distributions as dist
import pandas as pd
from matplotlib.dates import DateFormatter, YearLocator
from matplotlib.figure import Figure

from inhmm_jax import files
from inhmm_jax.analysis.decode import decode
from inhmm_jax.analysis.forecast import forecast
from inhmm_jax.analysis.predictive_distribution import Forecast
from inhmm_jax.analysis.states import States, states
from inhmm_jax.data import datasets
from inhmm_jax.fitting.one_series import fit
from inhmm_jax.graphics import style
from inhmm_jax.hmm.scaling import AnyArray
from inhmm_jax.program.primitives import conjugate, hidden_states, state_plate
from inhmm_jax.results.diagnostics import diagnostics

_HELD_OUT = 12
_LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small"}
_CAPTIONS = (
    "The phases: the chance that each exists, its share of the months, the months that it\n"
    "lasts, and its growth with an interval.",
    "When each phase held: its two longest spells.",
    "The chance that the index matters to the moves between phases.",
    "The forecast of growth in the held-out months.",
    "The chains agree if r_hat is near 1. The rows: the log densities of the path and the data;\n"
    "the number of states, which counts those too brief to be a phase; the size of the noise.",
)
# The peaks and troughs that the National Bureau of Economic Research has dated.
_RECESSIONS = (
    ("1948-11", "1949-10"),
    ("1953-07", "1954-05"),
    ("1957-08", "1958-04"),
    ("1960-04", "1961-02"),
    ("1969-12", "1970-11"),
    ("1973-11", "1975-03"),
    ("1980-01", "1980-07"),
    ("1981-07", "1982-11"),
    ("1990-07", "1991-03"),
)


def business_cycle(x: AnyArray, y: AnyArray | None = None) -> None:
    """Phases differ in their growth alone, and a strike is an outlier in any of them."""
    z = hidden_states("z", x)
    variance = conjugate("variance", dist.InverseGamma(2.0, 0.5))
    with state_plate():
        growth = conjugate("growth", dist.Normal(0.0, 1.5))
    numpyro.sample("y", dist.StudentT(4.0, growth[z], variance**0.5), obs=y)


def run_demo(picture: Path, seed: int) -> None:
    table = datasets.filardo()
    # Each month's move follows the index of the month before.
    x, y = table["leading_index"].shift(1)[1:], table["growth"][1:]
    past, later = slice(-_HELD_OUT), slice(-_HELD_OUT, None)
    print(
        f"Monthly growth of US industrial production (%), {y.index[0]:%Y-%m} to "
        f"{y.index[-1]:%Y-%m}.\nTransitions follow last month's leading index. The last "
        f"{_HELD_OUT} months are held out,\nand forecast given the index.",
        flush=True,
    )
    idata = fit(business_cycle, x[past], y[past], seed=seed)
    found, prediction = states(idata), forecast(business_cycle, idata, x[later], seed=seed)
    filtered = decode(business_cycle, idata, x[later], y[later], continues=True).filtered
    summary = prediction.to_dataframe((0.05, 0.5, 0.95))
    summary["P(fall)"], summary["happened"] = 1 - prediction.exceedance(0), y[later]
    tables = (
        found.table,
        _longest_spells(found.best_path),
        found.relevance.to_frame(),
        summary.to_period("M"),
        diagnostics(idata),
    )
    for caption, one in zip(_CAPTIONS, tables, strict=True):
        print(f"\n{caption}\n{one.round(2).to_string()}")
    figure, kind = _draw(y, found, filtered, prediction), picture.suffix[1:] or "png"
    files.write({picture: lambda file: figure.savefig(file, format=kind, dpi=110)})
    print(f"\nSaved {picture}")


def _longest_spells(path: pd.Series) -> pd.DataFrame:
    months = pd.DataFrame({"state": path, "month": pd.DatetimeIndex(path.index).to_period("M")})
    spells = months.groupby(path.ne(path.shift()).cumsum().to_numpy()).agg(
        state=("state", "first"),
        first=("month", "min"),
        last=("month", "max"),
        months=("month", "size"),
    )
    longest = spells.sort_values(["state", "months"], ascending=[True, False], kind="stable")
    return longest.groupby("state").head(2).set_index("state")


def _draw(y: pd.Series, found: States, filtered: pd.DataFrame, prediction: Forecast) -> Figure:
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    axes = figure.subplot_mosaic("yy;pp;tf", height_ratios=[1, 0.7, 1.3])
    series, chance, curves, ahead = (style.axes_for(axes[name]) for name in "yptf")
    names = [f"{growth:+.1f}% a month" for growth in found.table["growth"]]
    shrinking = found.table.index[found.table["growth"] < 0]

    series.plot(y, color=style.GREY, linewidth=0.5)
    for state, name in enumerate(names):
        own = y[found.best_path.index[found.best_path == state]]
        series.plot(own, linestyle="", markersize=2.5, label=name, **style.of_state(state))
    series.set(title=f"US industrial production has {len(names)} phases", ylabel="growth (%)")
    series.legend(loc="lower left", ncols=4, **_LEGEND)

    for number, (peak, trough) in enumerate(_RECESSIONS):
        span = pd.to_datetime([peak, trough])
        label = None if number else "NBER recession"
        chance.axvspan(*span, color=style.GREY, alpha=0.4, linewidth=0, label=label)
    fitted, held_out = (table[shrinking].sum(axis=1) for table in (found.probabilities, filtered))
    chance.plot(fitted, color=style.BLUE, linewidth=1, label="fitted months")
    chance.plot(held_out, color=style.VERMILION, linewidth=1.5, label="held out, as they arrive")
    chance.set(title="The probability of a shrinking phase", xlim=series.get_xlim())
    chance.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, **_LEGEND)

    moves = found.transitions()
    for state, rows in moves[moves["to"].isin(shrinking)].groupby("from"):
        curve, colour = rows.groupby("value")["probability"].sum(), style.of_state(state)["color"]
        curves.plot(curve, color=colour, label=f"from {names[state]}")
    curves.set(title="That probability for next month", xlabel="growth of the leading index (%)")
    curves.legend(**_LEGEND)

    prediction.plot(ahead, observed=y[prediction.index], history=24)
    ahead.set(title="The held-out year, forecast given the index", ylabel="growth (%)", xlabel="")
    ahead.xaxis.set(major_locator=YearLocator(), major_formatter=DateFormatter("%Y"))
    ahead.legend(loc="lower left", ncols=3, **_LEGEND)
    return figure
