"""Which columns tell the time, by their names or their values; and one column from several."""

import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.data.tables import dates, numerals
from inhmm_jax.data.tables.header import simplified
from inhmm_jax.data.tables.messages import NO_TIME, note, option, quote

_UNITS = {
    "year": "year yr yyyy jahr annee an ano anno jaar",
    "month": "month mon mo monat mois mes mese maand",
    "week": "week wk woche kw semaine semana settimana weekofyear",
    "quarter": "quarter qtr quartal trimestre",
    "day": "day tag jour dia giorno dag",
}
_SHORT = {
    "year": "y yy fy",
    "month": "m mm",
    "week": "w ww ew se",
    "quarter": "q",
    "day": "d dd doy",
}
_LAST = {"month": 13, "week": 53, "quarter": 4, "day": 366}
_TIME_NAMES = (
    "date time datetime timestamp timeperiod period yearmonth yearweek yyyymm yyyyww yyyymmdd "
    "decimalyear decimaldate datum fecha ds t step"
)
_QUALIFIED = re.compile(
    "(?:iso|mmwr|cdc|epi(?:demiological)?|cal(?:endar)?|kalender|melde|report(?:ing)?|ref|obs)*"
    "(year|jahr|month|week|woche|semana|quarter|day|date|time|period)"
    "(?:id|no|nr|num|number|code|key|epidemiologica)?"
)
_FORMS = (("month", "day"), ("week",), ("month",), ("quarter",), ("day",))


class _Sample:
    """The first rows of a table, and the columns of theirs that have no other role."""

    def __init__(
        self, names: Sequence[str], rows: Sequence[list[Any]], free: list[int], groups: list[int]
    ) -> None:
        self.names, self.rows, self.groups = names, rows, groups
        self.cells = {
            place: [row[place] for row in rows if not numerals.is_missing(row[place])]
            for place in free
        }
        self.dated = [place for place in free if _are_dates(self.cells[place])]

    def tells_rows_apart(self, *places: int) -> bool:
        keys = {tuple(str(row[one]) for one in (*places, *self.groups)) for row in self.rows}
        return len(keys) == len(self.rows)

    def completes(self, parts: Sequence[int]) -> bool:
        return self.tells_rows_apart(*parts) and not self.tells_rows_apart(*parts[:-1])

    def by_name(self) -> list[int]:
        """A month_number that comes round again is no time."""
        found = [
            place
            for place in self.cells
            if is_time_name(name := self.names[place])
            and (
                _stem(name) == simplified(dates.plain(name))
                or place in self.dated
                or self.tells_rows_apart(place)
            )
        ]
        return sorted(found, key=lambda place: named_unit(self.names[place]) is not None)

    def in_parts(self) -> list[int]:
        """A year and what divides it. A name that only hints at its unit needs the rows' word."""
        backwards = list(self.cells)[::-1]
        sure = {u: p for p in backwards if p not in self.dated and (u := named_unit(self.names[p]))}
        if {"yyyy", "mm"} <= set(words := [simplified(name) for name in self.names]):
            sure["month"] = words.index("mm")  # on its own it may be rain
        seasons = [place for place, cells in self.cells.items() if _are_seasons(cells)]
        units = {"year": seasons[0]} if seasons else {}
        units |= {u: p for p in backwards if (u := _hinted_unit(self.names[p], self.cells[p]))}
        units |= sure
        for form in _FORMS:
            if None in (found := [units.get(unit) for unit in ("year", *form)]):
                continue
            parts = [place for place in found if place is not None]
            if any(re.fullmatch(r"\d{5,}", _text(cell)) for cell in self.cells.get(parts[1], ())):
                return []  # as in 202001, which has its own year
            if (form != ("day",) and {*parts} <= {*sure.values()}) or self.completes(parts):
                return parts
        return []

    def by_values(self) -> list[int]:
        """Years that tell the rows apart, alone or with a column that counts through each."""
        years = [place for place, cells in self.cells.items() if _is_run(_years(cells), 2)]
        for place in years:
            if self.tells_rows_apart(place) and _is_run(_years(self.cells[place]), 8):
                return [place]
        for year, part in itertools.product(years, self.cells):
            numbers = _numbers(self.cells[part])
            is_whole_year = _is_run(numbers, 12) and numbers.max() in (12, 13, 52, 53, 365, 366)
            if is_whole_year and self.completes([year, part]):
                return [year, part]
        return []


def choose(
    named: Sequence[int],
    names: Sequence[str],
    rows: Sequence[list[Any]],
    values: Collection[int],
    groups: list[int],
) -> list[int]:
    """The columns that the user named, with the rest of a date in parts; or else the likeliest."""
    free = [place for place in range(len(names)) if place not in (*values, *groups)]
    sample = _Sample(names, rows, free, groups)
    parts, by_name = sample.in_parts(), sample.by_name()
    if named:
        return parts if len(named) == 1 and named[0] in parts else list(named)
    seasons = [place for place in sample.dated if _are_seasons(sample.cells[place])]
    dated = [place for place in sample.dated if place not in seasons]
    found = (
        [place for place in by_name if place in dated][:1]
        or dated[:1]
        or parts
        or [place for place in free if _are_dates_in_digits(sample.cells[place])][:1]
        or seasons[:1]
        or by_name[:1]
    )
    if not found and (found := sample.by_values()):
        note(
            f"The values of {' with '.join(quote(names[place]) for place in found)} were taken as "
            f"times. If they are not, {NO_TIME}."
        )
    return found


def is_time_name(name: str) -> bool:
    return named_unit(name) is not None or _stem(name) in _TIME_NAMES.split()


def named_unit(name: str) -> str | None:
    return next((unit for unit, words in _UNITS.items() if _stem(name) in words.split()), None)


def _stem(name: str) -> str:
    """Without what qualifies it, as in MMWR Week and month_id."""
    word = simplified(dates.plain(name))
    return match[1] if (match := _QUALIFIED.fullmatch(word)) else word


def _hinted_unit(name: str, cells: Sequence[Any]) -> str | None:
    """By a word of the name, or by cells such as M01 and May, if the values fit that unit."""
    words = re.findall(r"[a-z]+", dates.plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    hints = [unit for word in words for unit in _UNITS if word in _UNITS[unit].split()]
    marks = {re.sub(r"\W*\d+$", "", dates.plain(cell)) for cell in cells}
    hints += ["month"] * (sum(dates.month_number(mark) is not None for mark in marks) > 2)
    for word in (simplified(name), *(marks if len(marks) == 1 else ())):
        hints += [unit for unit in _SHORT if word in _SHORT[unit].split()]
    for unit in hints if cells else ():
        values = _years(cells) if unit == "year" else _numbers(cells)
        if np.isin(values, range(_LAST.get(unit, dates.YEARS[1]) + 1)).mean() > 0.9:
            return unit
    return None


def _text(cell: Any) -> str:
    return str(cell).strip().removesuffix(".0")


def _years(cells: Iterable[Any]) -> np.ndarray:
    """NaN for what is no year. A fraction is kept."""
    found = (re.fullmatch(r"(1[7-9]|2[01])\d\d(\.\d*)?", _text(cell)) for cell in cells)
    return np.array([float(match[0]) if match else np.nan for match in found])


def _numbers(cells: Iterable[Any]) -> np.ndarray:
    """Of months, weeks, quarters or days. NaN for what has none."""
    texts = (re.sub(r"^[a-z]+\W*(?=\d+$)", "", dates.plain(_text(cell))) for cell in cells)
    found = (
        text if re.fullmatch("[0-9]{1,3}", text) else dates.month_number(text) for text in texts
    )
    return np.array([np.nan if one is None else float(one) for one in found])


def _is_run(values: np.ndarray, fewest: int) -> bool:
    gaps = np.diff(np.unique(values))
    if np.isnan(values).any() or len(gaps) + 1 < fewest:
        return False
    return bool((np.abs(gaps / np.median(gaps) - 1) < 0.2).mean() > 0.7)


def _are_dates(cells: Sequence[Any]) -> bool:
    return 2 * sum(dates.is_date(c) and numerals.read(c, ".") is None for c in cells) > len(cells)


def _are_seasons(cells: Iterable[Any]) -> bool:
    """As in 2010/11, which is no November if the next is 2011/12."""
    found = [re.fullmatch(r"\d\d(\d\d)\s*[/–-]\s*(?:\d\d)?(\d\d)", _text(cell)) for cell in cells]
    return bool(found) and all(one and (int(one[1]) + 1) % 100 == int(one[2]) for one in found)


def _are_dates_in_digits(cells: Sequence[Any]) -> bool:
    """As in 202001 and 20200131. Codes seldom pass for a run of them."""
    texts = set(map(_text, cells))
    form = r"(18|19|20)\d\d(([0-4]\d|5[0-3]|99)|(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01]))"
    return len(texts) > 2 * len({text[:4] for text in texts}) + 4 and all(
        re.fullmatch(form, text) for text in texts
    )


def joined(columns: pd.DataFrame) -> pd.Series:
    """One column from a year and its month, week or quarter, and perhaps the day."""
    if columns.shape[1] == 1:
        return columns.iloc[:, 0]
    units: dict[str, str | None] = {}
    for name, column in columns.items():
        if (blank := column.map(numerals.is_missing)).any():
            raise ValueError(
                f"Column {quote(name)} is empty in row {blank.idxmax()}, so that row has no time. "
                "Fill that column in on every row."
            )
        cells = list(column.unique())
        is_year = _are_seasons(cells) or not np.isnan(_years(cells)).any()
        units[name] = "year" if is_year else named_unit(name) or _hinted_unit(name, cells)
    names = sorted(columns, key=lambda name: {"year": 0, "day": 2}.get(units[name] or "", 1))
    year, part, *day = (columns[name].map(_text) for name in names)
    unit = units[names[1]]
    if unit is None and not day and units[names[0]] == "year":
        last = pd.Series(_numbers(part.unique())).max()
        unit = "day" if last > _LAST["week"] else "week" if last > _LAST["month"] else "month"
    if _are_seasons(year.unique()):
        year = _years_of_seasons(year, part)
    if unit in ("week", "quarter", "day"):
        part = part.str.replace(r"^\D*", unit[0].upper(), regex=True)
    return year.str.cat([part, *day], sep=" ").rename("date")


def _years_of_seasons(season: pd.Series, part: pd.Series) -> pd.Series:
    """The order of the rows shows at which week or month a season begins."""
    rows = pd.DataFrame({"year": season.str[:4].astype(int), "part": _numbers(part)})
    steps = np.sign(rows["part"].diff())
    forward = rows if steps.sum() >= 0 else rows[::-1]
    starts = forward["part"][forward["year"].diff() == 1]
    start = starts.min() if len(starts) else forward["part"].iloc[0]
    if not start > 1 or abs(steps.sum()) < steps.abs().sum() / 2:
        raise ValueError(
            f"Columns {quote(season.name)} and {quote(part.name)} do not show in which year of its "
            f"season a row lies. Name a column of dates with {option('time', 'COLUMN')}, or "
            f"{NO_TIME}."
        )
    return (rows["year"] + (rows["part"] < start)).astype(str)
