"""Weeks that are given by their year and number, in whichever calendar counts them."""

import re
from collections.abc import Sequence

import epiweeks
import numpy as np
import pandas as pd
from jaxtyping import Int

from inhmm_jax.command.tables import even_steps
from inhmm_jax.command.tables.messages import note, option
from inhmm_jax.data import date_formats

CALENDARS = {"iso": "ISO weeks, which start on Monday", "mmwr": "MMWR weeks, which start on Sunday"}
NAMED = "week|wk|woche|semaine|semana|settimana|yyyyww"
_MARK = r"(?:w|wk|week|kw|ew|se)"
_FORMS = (
    rf"(?P<year>\d{{4}})\W*(?P<mark>{_MARK})\W*(?P<week>\d\d?)",
    rf"(?P<mark>{_MARK})\W*(?P<week>\d\d?)\W+(?P<year>\d{{4}})",
    r"(?P<year>\d{4})(?P<mark>)(?:[-/_ ]|(?=\d\d))(?P<week>\d\d?)(?:\.0)?",
    r"(?P<week>\d\d?)(?P<mark>)[-/_ ](?P<year>\d{4})",
)
_WITH_POINT = r"(?P<year>\d{4})(?P<mark>)\.(?P<week>\d\d)"  # or else a decimal year
Numbers = Int[np.ndarray, "cells 2"]


def numbers_in(cells: Sequence[object], source: str) -> Numbers | None:
    """The year and week of every cell, unless they are not weeks. `source` names the columns."""
    found, is_named = [], re.search(NAMED, source, re.I)
    forms = (*_FORMS, _WITH_POINT) if is_named else _FORMS
    for text in map(date_formats.plain, cells):
        if not (match := next(filter(None, (re.fullmatch(form, text) for form in forms)), None)):
            return None
        found.append(match)
    numbers = np.array([(int(match["year"]), int(match["week"])) for match in found])
    year, week = numbers.T
    if not (np.isin(week, range(54)) & (year == year.clip(*date_formats.YEARS))).all():
        return None
    is_said = any(match["mark"] for match in found) or is_named
    if not is_said and ((year + 1) % 100 == week).all():  # seasons, as in 2013/14
        return None
    is_days = week.max() <= 31 and np.ptp(year) > 0  # as in 210131; and one 13 is a mistyped month
    return numbers if is_said or (len(np.unique(week[week > 12])) > 1 and not is_days) else None


def on_steps(numbers: Numbers, source: str, calendar: str | None) -> even_steps.Grid:
    """The calendar is the one given, or the one that leaves no hole, or the one that is named."""
    order = ["mmwr", "iso"] if re.search("mmwr|cdc|epi", source, re.I) else ["iso", "mmwr"]
    grids = {name: _grid(numbers, name) for name in ([calendar] if calendar else order)}
    if not (possible := {name: grid for name, grid in grids.items() if grid is not None}):
        note(
            f"Week {53 if numbers[:, 1].all() else 0} in {source} falls in a year that has none in "
            f"the {' or '.join(map(str.upper, grids))} calendar. So weeks were taken to restart "
            "each year, and their dates are approximate."
        )
        return _restarting(numbers)
    best = min(possible, key=lambda name: possible[name].num_skipped)
    if re.search("iso|mmwr|cdc", source, re.I) and order[0] in possible:
        best = order[0]
    if calendar is None:
        other = option("weeks", "iso" if best == "mmwr" else "mmwr")
        note(f"The weeks were read as {CALENDARS[best]}. For the other kind, pass {other}.")
    return possible[best]


def _grid(numbers: Numbers, calendar: str) -> even_steps.Grid | None:
    system = "cdc" if calendar == "mmwr" else calendar
    try:
        starts = [epiweeks.Week(year, week, system).startdate() for year, week in numbers.tolist()]
    except ValueError:  # the year has no such week
        return None
    return even_steps.of_dates(pd.DatetimeIndex(starts))


def _restarting(numbers: Numbers) -> even_steps.Grid:
    """The last week has its true date, since a forecast goes on from there."""
    year, week = numbers.T
    least, most = np.full(np.ptp(year) + 1, 1), np.full(np.ptp(year) + 1, 52)
    np.minimum.at(least, year - year.min(), week)
    np.maximum.at(most, year - year.min(), week)
    step = ((most - least + 1).cumsum() - most)[year - year.min()] + week
    last, seven_days = step.argmax(), pd.Timedelta(days=7)
    first = pd.Timestamp(year[last], 1, 1) + (week[last] - 1 - np.ptp(step)) * seven_days
    return even_steps.Grid(step - step.min(), first, seven_days)
