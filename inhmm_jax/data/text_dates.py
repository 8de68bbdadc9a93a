"""An index of dates that are held as text."""

import functools
import re

import numpy as np
import pandas as pd

from inhmm_jax.data import date_formats

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d.*)?)?")
_DIGITS_ONLY = re.compile(r"(1[789]\d\d|2[01]\d\d)(\d\d)?(\d\d)?")


@functools.lru_cache(16)
def readings(labels: tuple[str, ...]) -> list[pd.DatetimeIndex]:
    """The most evenly spaced ways to read the labels as dates. There is none if they are names."""
    codes, distinct = pd.factorize(pd.Index(labels, object))
    if all(map(_ISO.fullmatch, distinct)):
        found = [as_index(list(distinct), "ISO8601")]
    else:
        texts = [_with_dashes(text) for text in distinct]
        found = [
            _read(texts, order)
            for order in date_formats.ORDERS
            if date_formats.day_of(texts[0], order)
        ]
    usable = {one.asi8.tobytes(): one for one in found if one is not None}.values()
    fewest = min(map(_uneven_steps, usable), default=0)
    return [one.take(codes, fill_value=pd.NaT) for one in usable if _uneven_steps(one) == fewest]


def _with_dashes(text: str) -> str:
    parts = _DIGITS_ONLY.fullmatch(text)
    return text if parts is None else "-".join(parts.groups("01"))


def _read(texts: list[str], order: str) -> pd.DatetimeIndex | None:
    index, offset = date_formats.parse(texts, order)
    if index.hasnans:
        return None
    if not offset.hasnans:
        index = (index - offset).tz_localize("UTC")
    if len(index) < 3 or re.search(r"\d{4}", texts[0]):
        return index
    # "Jan 05" may be a day with no year. Read as years, such rows would be shuffled.
    given, ordered = (np.median(np.abs(np.diff(t))) for t in (index.asi8, np.sort(index.asi8)))
    return index if given < 1.5 * ordered else None


def as_index(cells: list, form: str | None) -> pd.DatetimeIndex | None:
    for is_utc in (False, True):  # offsets that change in summer have no one zone
        try:
            index = pd.to_datetime(cells, utc=is_utc, format=form)
        except ValueError:
            continue
        if isinstance(index, pd.DatetimeIndex):
            return index
    return None


def _uneven_steps(index: pd.DatetimeIndex) -> int:
    lengths = np.diff(np.sort(index.asi8))
    return int((lengths > 1.75 * np.quantile(lengths, 0.25)).sum()) if len(lengths) else 0
