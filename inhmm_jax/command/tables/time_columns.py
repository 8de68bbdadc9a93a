"""Which columns tell the time, by their names or their values; and one column from several."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.command.tables import numerals
from inhmm_jax.command.tables.header import simplified
from inhmm_jax.command.tables.messages import NO_TIME, note, option, quote
from inhmm_jax.data import date_formats

_UNITS = {
    "year": "year yr yyyy yy jahr annee an ano anno jaar",
    "month": "month mon mo monat mois mes mese maand",
    "week": "week wk woche kw semaine semana settimana weekofyear",
    "quarter": "quarter qtr quartal trimestre",
    "day": "day tag jour dia giorno dag",
}
_SHORT = {"year": "y fy", "month": "m mm", "week": "w ww ew se", "quarter": "q", "day": "d dd doy"}
_LAST = {"month": 13, "week": 53, "quarter": 4, "day": 366}
_TIME_NAMES = (
    "date time datetime timestamp timeperiod period yearmonth yearweek yyyymm yyyyww yyyymmdd "
    "decimalyear decimaldate datum fecha ds t step"
)
_CLOCK_NAMES = (
    "hour hr hh h he hourending stunde heure hora ora time hhmm hrmn uhrzeit",
    "minute min mi mm mn",
    "second sec ss",
)
_QUALIFIED = re.compile(
    "(?:iso|mmwr|cdc|epi(?:demiological)?|cal(?:endar)?|kalender|melde|report(?:ing)?|ref|obs)*"
    "(year|jahr|month|week|woche|semana|quarter|day|date|time|period)"
    "(?:id|no|nr|num|number|code|key|epidemiologica)?"
)
_FORMS = (("month", "day"), ("week",), ("month",), ("quarter",), ("day",))


class Sample:
    """The first rows of a table. Only columns that are not `taken` or `groups` can be times."""

    def __init__(self, names: list[str], rows: list[Any], taken: list[int], groups: list[int]):
        self.names, self.rows, self.groups = names, rows, groups
        free = [place for place in range(len(names)) if place not in taken + groups]
        self.cells = {p: [row[p] for row in rows if not numerals.is_missing(row[p])] for p in free}
        self.dated = [place for place in free if _are_dates(self.cells[place])]
        self.clock = [free[n] for n in _of_the_clock([(names[p], self.cells[p]) for p in free])]

    def count(self, *places: int) -> int:
        return len({tuple(str(row[one]) for one in (*places, *self.groups)) for row in self.rows})

    def tells_rows_apart(self, *places: int) -> bool:
        return self.count(*places) == len(self.rows)

    def with_clock(self, days: Sequence[int]) -> list[int]:
        """And the columns of the time of day, as far as they tell more rows apart."""
        clock = [place for place in self.clock if days and place not in days]
        longer = ([*days, *clock[:n]] for n in range(len(clock) + 1))
        return max(longer, key=lambda places: self.count(*places))

    def completes(self, parts: Sequence[int]) -> bool:
        return self.tells_rows_apart(*parts) and not self.tells_rows_apart(*parts[:-1])

    def by_name(self) -> list[int]:
        """A month_number that comes round again is no time."""
        names = {
            place: self.names[place] for place in self.cells if is_time_name(self.names[place])
        }
        is_plain = {
            p: _stem(name) == simplified(date_formats.plain(name)) for p, name in names.items()
        }
        found = [p for p in names if is_plain[p] or p in self.dated or self.tells_rows_apart(p)]
        return sorted(found, key=lambda place: named_unit(self.names[place]) is not None)

    def in_parts(self) -> list[int]:
        """A year and what divides it. A name that only hints at its unit needs the rows' word."""
        backwards = [place for place in self.cells if place not in self.clock][::-1]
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
            is_sure = form != ("day",) and {*parts} <= {*sure.values()}
            if is_sure or self.completes(parts) or (form[-1] == "day" and self.clock):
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

    def choose(self, named: Sequence[int], form: str | None) -> list[int]:
        """The columns that the user named, with the rest of a date in parts; or the likeliest."""
        parts, by_name = self.in_parts(), self.by_name()
        if named:
            return self.with_clock(parts if len(named) == 1 and named[0] in parts else named)

        def where(test: Callable[[Sequence[Any]], Any]) -> list[int]:
            return [place for place, cells in self.cells.items() if cells and test(cells)]

        seasons = [place for place in where(_are_seasons) if place in self.dated]
        dated = [place for place in self.dated if place not in seasons]
        found = (
            where(
                lambda cells: form and "%" in form and date_formats.day_of(_text(cells[0]), form)
            )[:1]
            or [*(place for place in by_name if place in dated), *dated][:1]
            or parts
            or [*where(_are_dates_in_digits), *seasons, *by_name, *where(_are_unix_times)][:1]
        )
        if not found and (found := self.by_values()):
            listing = " with ".join(quote(self.names[place]) for place in found)
            note(f"The values of {listing} were taken as times. If they are not, {NO_TIME}.")
        return self.with_clock(found)


def _of_the_clock(columns: Sequence[tuple[str, Sequence[Any]]]) -> list[int]:
    """The positions of a time of day; or of an hour, and of any minute and second after it."""
    found: list[int] = []
    for place, (name, cells) in enumerate(columns):
        texts, words = [*map(_text, cells)], _CLOCK_NAMES[min(len(found), 2)].split()
        if texts and all(re.fullmatch(r"\d\d?(:\d\d.*|\.\d\d\.\d\d)", t) for t in texts):
            return found or [place]
        if simplified(name) in words and all(re.fullmatch(r"\d{1,4}", text) for text in texts):
            found.append(place)
    return found[:3]


def unix_unit(values: np.ndarray) -> Any:
    """Of numbers that count from 1970 to some time between 1980 and 2100; or None."""
    units = enumerate(("s", "ms", "us", "ns"))
    return next((unit for n, unit in units if 3.2e8 < np.abs(values).max() / 1e3**n < 4.1e9), None)


def _are_unix_times(cells: Sequence[object]) -> bool:
    values = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float)
    gaps = np.diff(np.unique(values))
    return _is_run(values, 8) and unix_unit(values) and pd.Series(gaps).mode()[0] % 5 == 0


def is_time_name(name: str) -> bool:
    return named_unit(name) is not None or _stem(name) in _TIME_NAMES.split()


def named_unit(name: str) -> str | None:
    return next((unit for unit, words in _UNITS.items() if _stem(name) in words.split()), None)


def _stem(name: str) -> str:
    """Without what qualifies it, as in MMWR Week and month_id."""
    word = simplified(date_formats.plain(name))
    return match[1] if (match := _QUALIFIED.fullmatch(word)) else word


def _hinted_unit(name: str, cells: Sequence[object]) -> str | None:
    """By a word of the name, or by cells such as M01 and May, if the values fit that unit."""
    words = re.findall(r"[a-z]+", date_formats.plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    hints = [unit for word in words for unit in _UNITS if word in _UNITS[unit].split()]
    marks = {re.sub(r"\W*\d+$", "", date_formats.plain(cell)) for cell in cells}
    hints += ["month"] * (sum(date_formats.month_number(mark) is not None for mark in marks) > 2)
    for word in (simplified(name), *(marks if len(marks) == 1 else ())):
        hints += [unit for unit in _SHORT if word in _SHORT[unit].split()]
    for unit in hints if cells else ():
        values = _years(cells) if unit == "year" else _numbers(cells)
        if np.isin(values, range(_LAST.get(unit, date_formats.YEARS[1]) + 1)).mean() > 0.9:
            return unit
    return None


def _text(cell: object) -> str:
    return str(cell).strip().removesuffix(".0")


def _years(cells: Iterable[object]) -> np.ndarray:
    """NaN for what is no year. A fraction is kept."""
    found = (re.fullmatch(r"(1[7-9]|2[01])\d\d(\.\d*)?", _text(cell)) for cell in cells)
    return np.array([float(match[0]) if match else np.nan for match in found])


def _numbers(cells: Iterable[object]) -> np.ndarray:
    """Of months, weeks, quarters or days. NaN for what has none."""
    texts = (re.sub(r"^[a-z]+\W*(?=\d+$)", "", date_formats.plain(_text(cell))) for cell in cells)
    found = (t if re.fullmatch("[0-9]{1,3}", t) else date_formats.month_number(t) for t in texts)
    return np.array([np.nan if one is None else float(one) for one in found])


def _is_run(values: np.ndarray, fewest: int) -> bool:
    gaps = np.diff(np.unique(values))
    if np.isnan(values).any() or len(gaps) + 1 < fewest:
        return False
    return bool((np.abs(gaps / np.median(gaps) - 1) < 0.2).mean() > 0.7)


def _are_dates(cells: Sequence[object]) -> bool:
    return 2 * sum(date_formats.is_date(c) and numerals.read(c, ".") is None for c in cells) > len(
        cells
    )


def _are_seasons(cells: Iterable[object]) -> bool:
    """As in 2010/11, which is no November if the next is 2011/12."""
    found = [re.fullmatch(r"\d\d(\d\d)\s*[/–-]\s*(?:\d\d)?(\d\d)", _text(cell)) for cell in cells]
    return bool(found) and all(one and (int(one[1]) + 1) % 100 == int(one[2]) for one in found)


def _are_dates_in_digits(cells: Sequence[object]) -> bool:
    """As in 202001 and 20200131. Codes seldom pass for a run of them."""
    texts = set(map(_text, cells))
    form = r"(18|19|20)\d\d(([0-4]\d|5[0-3]|99)|(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])[\d:T ]*)"
    is_run = len(texts) > 2 * len({text[:4] for text in texts}) + 4
    return is_run and all(re.fullmatch(form, text) for text in texts)


def joined(columns: pd.DataFrame) -> pd.Series:
    """One column from a date or its parts, and any time of day; empty where any of them is."""
    if columns.shape[1] == 1:
        return columns.iloc[:, 0]
    texts = columns.map(_text)[~columns.map(numerals.is_missing).any(axis=1)]
    clock = [p for p in _of_the_clock([(n, c.unique()) for n, c in texts.items()]) if len(texts)]
    day = _date_of(texts.drop(columns=texts.columns[clock[: texts.shape[1] - 1]]))
    if clock:
        time = texts.iloc[:, clock].map(lambda part: part.zfill(2)).agg(":".join, axis=1)
        if time.str.isdigit().all():  # hours, or hours and minutes run together
            time = time + "00" if time.astype(int).max() <= 24 else time.str.zfill(4)
        time = time.str.replace(r"^(\d\d)\.?(\d\d)\.?(\d\d)?$", r"\1:\2:\3", regex=True)
        day = day.str.removesuffix(" 00:00:00") + " " + time.str.rstrip(":")
    return day.reindex(columns.index, fill_value="").rename("date")


def _date_of(columns: pd.DataFrame) -> pd.Series:
    """From a year and its month, week or quarter, and perhaps the day."""
    if columns.shape[1] == 1 or columns.empty:
        return columns.iloc[:, 0]
    units: dict[str, str | None] = {}
    for name, column in columns.items():
        cells = list(column.unique())
        is_year = _are_seasons(cells) or not np.isnan(_years(cells)).any()
        units[name] = "year" if is_year else named_unit(name) or _hinted_unit(name, cells)
    names = sorted(columns, key=lambda name: {"year": 0, "day": 2}.get(units[name] or "", 1))
    year, part, *day = (columns[name] for name in names)
    unit = units[names[1]]
    if unit is None and not day and units[names[0]] == "year":
        last = pd.Series(_numbers(part.unique())).max()
        unit = "day" if last > _LAST["week"] else "week" if last > _LAST["month"] else "month"
    if _are_seasons(year.unique()):
        year = _years_of_seasons(year, part)
    elif year.str.fullmatch(r"\d\d?").all():
        year[:] = date_formats.with_centuries(year.to_numpy(int)).astype(str)
    if unit in ("week", "quarter", "day"):
        part = part.str.replace(r"^\D*", unit[0].upper(), regex=True)
    return year.str.cat([part, *day], sep=" ")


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
