"""A user's index and labels in forms that netCDF and JSON can hold, and back."""

import datetime
import numbers
import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.data.notices import warn

_NANOSECOND_SPAN = np.timedelta64(290 * 365, "D")  # about the most that 64 bits can count


def encode_index(index: pd.Index) -> tuple[np.ndarray, dict[str, Any]]:
    """Values that netCDF can hold, and what else it takes to get the index back."""
    notes: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.PeriodIndex):
        notes["period"] = index.freqstr
        try:
            starts = _in_nanoseconds(index.to_timestamp())
        except (ValueError, OverflowError):
            starts = None
        is_exact = starts is not None and decode_index(starts, notes).equals(index)
        return (starts if starts is not None and is_exact else index.asi8), notes
    if isinstance(index, pd.DatetimeIndex):
        notes["unit"] = index.unit
        if index.tz is not None:
            index, notes["zone"] = index.tz_convert(None), _name_of_zone(index)
        dates = _in_nanoseconds(index)
        return (np.datetime_as_string(index.to_numpy()) if dates is None else dates), notes
    values = np.asarray(index)
    return (values if values.dtype.kind in "iufm" else as_text(index)), notes


def decode_index(values: np.ndarray, notes: dict[str, Any]) -> pd.Index:
    if "period" in notes and values.dtype.kind == "i":
        return pd.PeriodIndex.from_ordinals(values, freq=notes["period"], name=notes["name"])
    if "unit" in notes:
        values = values.astype(f"datetime64[{notes['unit']}]")
    index = pd.Index(values, name=notes["name"])
    if "period" in notes:
        return index.to_period(notes["period"])
    if "zone" not in notes:
        return index
    if (zone := _zone_named(notes["zone"])) is None:
        warn(f"The fit's time zone, {notes['zone']}, is not known here, so its times are in UTC.")
    return index.tz_localize("UTC").tz_convert(zone or "UTC")


def as_text(labels: Iterable[Any]) -> np.ndarray:
    """Each label as valid UTF-8 with no null character, which is all that netCDF takes."""
    texts = (str(label).encode(errors="backslashreplace").decode() for label in labels)
    return np.array([text.replace("\0", r"\0") for text in texts], str)


def id_coordinate(ids: tuple[Hashable, ...]) -> np.ndarray:
    """The ids themselves if they are numbers or dates, and otherwise their text."""
    values, notes = encode_index(pd.Index(list(ids), tupleize_cols=False))
    if "period" in notes or "zone" in notes:
        values = as_text(ids)
    return values if len(set(values)) == len(ids) else as_text(map(repr, ids))


def encode_label(label: object) -> Any:
    """`label` as JSON. One of a type that is not listed here becomes its text."""
    match label:
        case bool() | np.bool_():
            return bool(label)
        case datetime.timedelta() | np.timedelta64():
            return {"duration": pd.Timedelta(label).isoformat()}
        case numbers.Integral():
            return int(label)
        case float() | np.floating():
            return float(label)
        case None:
            return None
        case tuple():
            return [encode_label(part) for part in label]
        case bytes():
            return {"bytes": label.hex()}
        case datetime.datetime() | np.datetime64():
            return {"time": pd.Timestamp(label).isoformat()}
        case datetime.date():
            return {"date": label.isoformat()}
        case pd.Period():
            return {"period": int(label.ordinal), "step": label.freqstr}
    return str(label)


def decode_label(value: object) -> Hashable:
    match value:
        case list():
            return tuple(decode_label(part) for part in value)
        case {"duration": text}:
            return pd.Timedelta(text)
        case {"bytes": text}:
            return bytes.fromhex(text)
        case {"time": text}:
            return pd.Timestamp(text)
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"period": ordinal, "step": step}:
            return pd.Period(ordinal=ordinal, freq=step)
    return value


def _in_nanoseconds(dates: pd.DatetimeIndex) -> np.ndarray | None:
    """None if xarray, which reads dates as nanoseconds since the first, could not read them."""
    try:
        values = dates.as_unit("ns").to_numpy()
    except (ValueError, OverflowError):
        return None
    days = dates.as_unit("s").to_numpy().astype("datetime64[D]")
    return values if days.max() - days.min() < _NANOSECOND_SPAN else None


def _name_of_zone(index: pd.DatetimeIndex) -> str:
    """A zone that has no name to find it by is stored as its last offset from UTC."""
    if index.tz.utcoffset(None) is None and (zone := _zone_named(str(index.tz))) is not None:
        clocks = index.tz_localize(None), index.tz_convert(zone).tz_localize(None)
        if clocks[0].equals(clocks[1]):
            return str(index.tz)
    return str(datetime.timezone(index[-1].utcoffset()))


def _zone_named(text: str) -> datetime.tzinfo | None:
    """The zone that prints as `text`, whichever library it came from."""
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", text):
        text = f"dateutil/{found[1]}" if found[1].startswith("/") else found[1]
    elif found := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", text):
        return datetime.timezone(datetime.timedelta(seconds=int(found[1])))
    elif found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", text):
        return datetime.timezone(datetime.timedelta(minutes=int(found[1])))
    elif found := re.fullmatch(r"UTC([+-]\d\d:\d\d(:\d\d)?)", text):
        return datetime.datetime.strptime(found[1], "%z").tzinfo
    try:
        return pd.DatetimeTZDtype(tz="UTC" if text == "tzutc()" else text).tz
    except (KeyError, OSError, TypeError, ValueError):
        return None
