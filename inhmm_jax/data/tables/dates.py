"""From the text of a date to the date, given the order of its parts."""

import datetime
import functools
import re
import unicodedata
from typing import Any

import pandas as pd

ORDERS = ("dmy", "mdy", "ymd")
YEARS = (1678, 2261)  # what a stored fit can hold as dates
# English, German, French, Spanish, Portuguese, Italian and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
_FILLERS = re.compile(r"(?<=\d)(st|nd|rd|th)\b|\b(de|of)\b|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_CLOCK = re.compile(
    r"[t ]\s*(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:z|utc|gmt|([+-]\d\d):?(\d\d)?)?$"
)
_YEARS_AHEAD = 10  # a two-digit year is no further in the future than this


@functools.lru_cache(1024)
def month_number(word: str) -> int | None:
    """Of a month's name, or of the first three or more of its letters."""
    found = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if len(word) > 2 and any(name.startswith(word) for name in names.split())
    ]
    return found[0] if len(found) == 1 else None


def plain(cell: Any) -> str:
    """In lower case, and without accents."""
    text = str(cell).strip().lower()
    if text.isascii():
        return text
    text = re.sub("[年月日‐‑–]", "-", text)
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def read(cell: Any, order: str) -> datetime.datetime | None:
    """None if the cell is no date in this order. A full year or a month's name outranks it."""
    if isinstance(cell, pd.Period):
        return cell.to_timestamp().to_pydatetime()
    if isinstance(cell, datetime.date):
        return pd.Timestamp(cell).to_pydatetime(warn=False)
    text = plain(cell)
    if len(text) > 64:
        return None
    try:
        if clock := _CLOCK.search(text):
            return _at_time_of_day(_day(text[: clock.start()], order), clock)
        return _day(text, order)
    except (ValueError, OverflowError):
        return None


def is_date(cell: Any) -> bool:
    return any(read(cell, order) is not None for order in ORDERS)


def _day(text: str, order: str) -> datetime.datetime:
    if span := re.fullmatch(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d", text):
        text = span[1]
    parts = re.findall(r"\d+|[^\W\d_]+", _FILLERS.sub(" ", text))
    digits = [part for part in parts if part.isdigit()]
    words = [part for part in parts if not part.isdigit()]
    if len(words) > 1 or not 1 < len(digits) + len(words) < 5:
        raise ValueError
    if words and month_number(words[0]) is None:
        return _numbered_in_year(words[0], digits)
    if words:
        first_is_year = len(digits) == 1 or len(digits[0]) == 4
        first_is_year |= order == "ymd" and len(digits[-1]) < 4 and parts[0].isdigit()
        year, *days = digits if first_is_year else digits[::-1]
        (day,) = days or ["1"]
        return datetime.datetime(_year(year), month_number(words[0]) or 0, int(day))
    if len(digits[0]) == 4:
        order = "ymd"
    elif len(digits[-1]) == 4 and order == "ymd":
        raise ValueError
    if len(digits) == 2:
        if max(map(len, digits)) < 4:  # 1.5 is a number, and 01/02 has no year
            raise ValueError
        order = order.replace("d", "")
    named = dict(zip(order, digits, strict=True))
    return datetime.datetime(_year(named["y"]), int(named["m"]), int(named.get("d", 1)))


def _numbered_in_year(unit: str, digits: list[str]) -> datetime.datetime:
    """As in 2020-W05, 2020-W05-3, Q1 2020, 2020M01 and 2020 D335."""
    year, number, *weekday = digits if len(digits[0]) == 4 else digits[::-1]
    if len(year) != 4:
        raise ValueError
    if unit in ("q", "m") and not weekday:
        return datetime.datetime(int(year), 3 * int(number) - 2 if unit == "q" else int(number), 1)
    if unit == "d" and not weekday:
        return datetime.datetime.strptime(f"{year} {number}", "%Y %j")
    if unit not in ("w", "wk", "week", "kw", "ew"):
        raise ValueError
    return datetime.datetime.fromisocalendar(int(year), int(number), int("".join(weekday) or 1))


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError
    latest = datetime.date.today().year + _YEARS_AHEAD
    return int(digits) if len(digits) == 4 else latest - (latest - int(digits)) % 100


def _at_time_of_day(day: datetime.datetime, clock: re.Match[str]) -> datetime.datetime:
    hours, minutes, seconds, half, zone_hours, zone_minutes = clock.groups()
    hour = int(hours) if half is None else int(hours) % 12 + 12 * (half == "pm")
    moment = day + datetime.timedelta(hours=hour, minutes=int(minutes), seconds=float(seconds or 0))
    if zone_hours is None:
        return moment
    offset = datetime.timedelta(hours=abs(int(zone_hours)), minutes=int(zone_minutes or 0))
    return moment.replace(tzinfo=datetime.timezone(-offset if zone_hours[0] == "-" else offset))
