"""From the text of a date, in any of its usual shapes, to the format by which pandas reads it."""

import functools
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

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
    r"[t _]\s*(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(z|[a-z]{3})?([+-]\d\d)?:?(\d\d)?$"
)
# A date's fields, as strptime names them, by its shape: Y is four digits, n fewer, b a month's
# name, and another letter itself. For the shapes that are absent, the order is the user's.
_FIELDS = {
    **{"Yn": "Ym", "nY": "mY", "Ynn": "Ymd", "Ynnn": "YmdH", "Ynnnn": "YmdHM", "Ynnnnn": "YmdHMS"},
    **{"Yb": "Ym", "bY": "mY", "Ybn": "Ymd", "nbY": "dmY", "bnY": "mdY", "bn": "my", "nb": "ym"},
    **{"bnn": "mdy", "Ymn": "Ym", "mnY": "mY", "Yqn": "Ym", "qnY": "mY", "nqY": "mY", "Ydn": "Yj"},
    **{"Ywn": "GVu", "Ywnn": "GVu", "wnY": "VGu"},
}
_RUN_TOGETHER = {6: "Ym", 7: "Yj", 8: "Ymd", 10: "YmdH", 12: "YmdHM", 14: "YmdHMS"}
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


def plain(cell: object) -> str:
    """In lower case, and without accents."""
    text = str(cell).strip().lower()
    if text.isascii():
        return text
    text = re.sub("[年月日‐‑–]", "-", text)
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def parse(cells: Any, order: str) -> tuple[pd.DatetimeIndex, pd.TimedeltaIndex]:
    """Each cell's local time, and any offset from UTC. NaT is no date, or none within `YEARS`.

    `order` is one of `ORDERS`, which a full year or a month's name outranks; or a format.
    """
    codes, distinct = pd.factorize(np.asarray(cells, object))
    parts = pd.DataFrame(
        [_parts(c, order) for c in distinct], None, ["day", "form", "time", "zone"]
    )
    days = pd.Series(pd.NaT, parts.index, "M8[ms]")
    for form, texts in parts["day"].groupby(parts["form"]):
        days[texts.index] = pd.to_datetime(texts, "coerce", format=form).dt.floor("ms")
    rows = parts.assign(day=days).take(codes).reset_index(drop=True)
    local = rows["day"] + pd.to_timedelta(rows["time"], "s").dt.round("ms")
    if len(short := local[rows["form"].map(str).str.contains("%y")].dropna()):
        years = short.dt.year.to_numpy()
        for shift, part in short.groupby(with_centuries(years).clip(*YEARS) - years):
            local[part.index] = part + pd.DateOffset(years=int(shift))
    local = local.where(local.dt.year.between(*YEARS)).to_numpy("M8[us]")
    return pd.DatetimeIndex(local), pd.to_timedelta(rows["zone"].to_numpy(), "min")


@functools.lru_cache(4096)
def day_of(cell: object, order: str) -> pd.Timestamp | None:
    text, form, *_ = _parts(cell, order)
    day = form and pd.to_datetime(text, "coerce", format=form)
    return None if pd.isna(day) else day


def is_date(cell: object) -> bool:
    return not str(cell).isdigit() and any(day_of(str(cell), order) for order in ORDERS)


def _parts(cell: Any, order: str) -> tuple[str, str | None, float, float]:
    """The day's numbers and their format, the time of day in seconds, and the offset in minutes."""
    if order not in ORDERS:
        zoned = pd.to_datetime(cell, "coerce", format=order) if "%z" in order else pd.NaT
        if pd.isna(zoned):
            return cell, order.replace("%z", ""), 0.0, np.nan
        cell, order = zoned, "ymd"
    text = plain(cell.start_time if isinstance(cell, pd.Period) else cell).removesuffix(".0")[:99]
    time, zone = 0.0, np.nan
    if clock := _CLOCK.search(text):
        hours, minutes, seconds, half, name, zone_hours, zone_minutes = clock.groups("")
        hour = int(hours) % 12 + 12 * (half == "pm") if half else int(hours)
        text, time = text[: clock.start()], 3600 * hour + 60 * int(minutes) + float(seconds or 0)
        if zone_hours or name in ("z", "utc", "gmt"):
            zone = 60 * int(zone_hours or 0) + int(zone_hours[:1] + (zone_minutes or "0"))
    text = re.sub(r"/\d{4}-\d\d-\d\d$|(?<=\d)t(?=\d)|(?<=\d)z$", " ", text)  # a span has its start
    tokens = re.findall(r"[0-9]+|[^\W\d_]+", _FILLERS.sub(" ", text))
    shape = "".join(map(_shape, tokens))
    numbers = [str(month_number(t) or t) for t in tokens if t.isdigit() or month_number(t)]
    if re.fullmatch(r"#[#Yn]*", shape) and (fields := _RUN_TOGETHER.get(len("".join(tokens)))):
        return "".join(tokens), "".join(f"%{field}" for field in fields), time, zone
    if "q" in shape and shape in _FIELDS:
        numbers = [n if len(n) == 4 else str(3 * int(n) - 2) for n in numbers]
    by_order = {"nnn": order, "nbn": "ymd" if order == "ymd" else "dmy"}
    by_order |= {"nnY": order[:2] + "Y"} if order != "ymd" else {}
    fields = (_FIELDS | by_order).get(shape, "")
    form = " ".join(f"%{field}" for field in fields) or None
    return " ".join([*numbers, "1"][: len(fields)]), form, time, zone  # a week has its Monday


def _shape(token: str) -> str:
    if token.isdigit():
        return "n" if len(token) < 4 else "Y" if len(token) == 4 else "#"
    if month_number(token):
        return "b"
    return "w" if token in ("w", "wk", "week", "kw", "ew") else token if token in "qmd" else "?"


def with_centuries(years: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """From their last two digits: an unbroken run of years, most of which have come."""
    moves = (np.diff(years, prepend=years[0]) + 50) % 100 - 50
    seen, now = np.unique(years % 100), pd.Timestamp.now().year
    first = seen[np.diff(seen, prepend=seen[-1] - 100).argmax()]
    is_in_order = np.abs(moves).max() <= _YEARS_AHEAD
    run = years[0] + moves.cumsum() if is_in_order else first + (years - first) % 100
    latest = min(now + _YEARS_AHEAD - run.max(), now + 1 - int(np.median(run)))
    return run + latest // 100 * 100
