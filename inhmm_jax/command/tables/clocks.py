"""Local times, their offsets from UTC, and the changes of clocks."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.command.tables.even_steps import Groups
from inhmm_jax.command.tables.messages import option

# One for each of the common rules of summer time.
_ZONES = ("America/New_York", "Europe/Berlin", "Europe/London", "Europe/Athens", "Australia/Sydney")
# An hour may be named by its end, and then it is 02:00 that comes twice, and not 01:00.
_SHIFTS = (pd.Timedelta(0), pd.Timedelta(seconds=1))


def on_one_clock(
    local: pd.DatetimeIndex,
    offset: pd.TimedeltaIndex,
    zone: str | None,
    groups: Groups,
    describe: Callable[[Any], str],
) -> pd.DatetimeIndex:
    """Days by the local calendar; shorter steps on a clock that summer time does not shift."""
    times, has_offsets = local - offset.fillna(pd.Timedelta(0)), offset.notna().any()
    if zone and has_offsets:
        times = times.tz_localize("UTC").tz_convert(zone)
        local = times.tz_localize(None)
    days, is_repeat = local.normalize(), _repeats(local, groups)
    if 4 * (~_repeats(days, groups)).sum() > 3 * (~is_repeat).sum():
        return days
    if has_offsets or not (zone or is_repeat.any()):
        return times
    for shift, name in itertools.product(_SHIFTS, [zone] if zone else _ZONES):
        zoned = (local - shift).tz_localize(name, ~is_repeat, "NaT") + shift
        if (fits := not zoned.hasnans and not _repeats(zoned, groups).any()) and zone:
            return zoned
        if fits:
            raise ValueError(
                f"{describe(is_repeat.argmax())}, which comes twice, as it does when the clocks go "
                f"back. Name the time zone, as with {option('time_zone', name)}."
            )
    if zone and (skipped := local.tz_localize(zone, ~is_repeat, "NaT").isna()).any():
        raise ValueError(f"{describe(skipped.argmax())}, which {zone} skipped. Omit the time zone.")
    return times


def _repeats(times: pd.DatetimeIndex, groups: Groups) -> np.ndarray:
    """Marks the later of rows that have one time, whichever way the file runs."""
    found = np.zeros(len(times), bool)
    for rows in groups:
        own = times.asi8[rows]
        found[rows] = pd.Index(own).duplicated("first" if own[0] <= own[-1] else "last")
    return found
