"""Time coordinates: storing a pandas index in netCDF, and continuing it."""

import warnings
from typing import Any

import numpy as np
import pandas as pd


def encode_index(index: pd.Index) -> tuple[np.ndarray, dict[str, Any]]:
    """Values that netCDF can hold, and what else it takes to get the index back."""
    notes: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.PeriodIndex):
        index, notes["period"] = index.to_timestamp(), index.freqstr
    if isinstance(index, pd.DatetimeIndex):
        if index.tz is not None:
            index, notes["zone"] = index.tz_convert(None), str(index.tz)
        return index.as_unit("ns").to_numpy(), notes
    values = np.asarray(index)
    return (values if values.dtype.kind in "iufm" else values.astype(str)), notes


def decode_index(values: np.ndarray, notes: dict[str, Any]) -> pd.Index:
    index = pd.Index(values, name=notes["name"])
    if "period" in notes:
        return index.to_period(notes["period"])
    return index.tz_localize("UTC").tz_convert(notes["zone"]) if "zone" in notes else index


def continue_index(index: pd.Index, horizon: int) -> pd.Index | None:
    """The next `horizon` labels, if `index` is evenly spaced."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=horizon, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        with warnings.catch_warnings(action="ignore"):  # of a change of type that suits us too
            step: Any = pd.infer_freq(index) if len(index) > 2 else None
        if step is None and len(index) > 2 and (index.day == index.day[0]).all():
            months = np.unique(np.diff(index.year * 12 + index.month))
            step = pd.DateOffset(months=int(months[0])) if len(months) == 1 else None
        if step is None:
            return None
        return pd.date_range(index[-1], periods=horizon + 1, freq=step, name=index.name)[1:]
    if index.dtype.kind in "iuf" and len(index):
        gaps = np.diff(index) if len(index) > 1 else np.ones_like(index)
        if gaps[0] > 0 and np.allclose(gaps, gaps[0], rtol=0.01 if index.dtype.kind == "f" else 0):
            gap = gaps.mean() if index.dtype.kind == "f" else gaps[0]
            return pd.Index(index[-1] + gap * np.arange(1, horizon + 1), name=index.name)
    return None
