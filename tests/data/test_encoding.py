"""Whatever labels the data have, the stored fit can be written and read."""

import datetime
import json
import zoneinfo

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dateutil import tz

from inhmm_jax.data import encoding
from inhmm_jax.data.timeline import continue_index

pytestmark = pytest.mark.newest  # its two lines come with different releases of xarray


def days(start, **options):
    return pd.date_range(start, periods=4, freq="100D", unit="s", name="day", **options)


def through_netcdf(values, folder):
    xr.Dataset({"y": ("time", np.arange(len(values)))}, {"time": values}).to_netcdf(
        folder / "index.nc", engine="h5netcdf"
    )
    return xr.load_dataset(folder / "index.nc", engine="h5netcdf")["time"].values


def round_trip(index, folder):
    values, notes = encoding.encode_index(index)
    return encoding.decode_index(through_netcdf(values, folder), json.loads(json.dumps(notes)))


EXACT = {
    "early": days("1500"),
    "late": days("2500"),
    "across the limit": days("2262"),
    "five centuries": pd.date_range("1700", "2200", freq="100YS", unit="s"),
    "nanoseconds": pd.DatetimeIndex(["1700-01-01 00:00:00.000000001", "2200-01-01"]),
    "early periods": pd.period_range("0900", periods=4, freq="Y"),
    "late periods": pd.period_range("2500-01", periods=4, freq="2M"),
    "quarters": pd.period_range("2000-01", periods=4, freq="Q-MAR"),
    "weeks": pd.period_range("2000-01", periods=4, freq="W"),
    "durations": pd.to_timedelta([1, 2, 3], unit="h"),
    "years": pd.Index([2001, 2002], name="year"),
}


@pytest.mark.parametrize("index", EXACT.values(), ids=EXACT)
def test_an_index_comes_back_as_it_was(index, tmp_path):
    found = round_trip(index, tmp_path)
    assert (list(found), found.name) == (list(index), index.name)


ZONES = {
    "dateutil": tz.gettz("Europe/London"),
    "dateutil, three parts": tz.gettz("America/Argentina/Cordoba"),
    "dateutil utc": tz.tzutc(),
    "dateutil offset": tz.tzoffset("IST", 19_800),
    "dateutil local": tz.tzlocal(),
    "zoneinfo": zoneinfo.ZoneInfo("America/New_York"),
    "text": "Europe/Paris",  # pytz under pandas 2
    "offset": datetime.timezone(-datetime.timedelta(hours=3, minutes=30)),
    "offset with a zone's name": datetime.timezone(datetime.timedelta(hours=1), "CET"),
}


@pytest.mark.parametrize("zone", ZONES.values(), ids=ZONES)
def test_a_time_zone_keeps_its_instants_and_its_clock(zone, tmp_path):
    try:
        index = days("2020", tz=zone)
    except AttributeError:
        pytest.skip("this pandas is too old for the zones of this dateutil")
    assert [t.isoformat() for t in round_trip(index, tmp_path)] == [t.isoformat() for t in index]


@pytest.mark.parametrize(
    ("stored", "hour"),
    [
        ("tzfile('/usr/share/zoneinfo/Europe/London')", 1),
        ("tzutc()", 0),
        ("tzoffset(None, 7200)", 2),
        ("pytz.FixedOffset(180)", 3),
    ],
)
def test_the_zone_of_an_older_fit_is_read(stored, hour):
    values = np.array(["2020-07-01"], "datetime64[ns]")
    assert encoding.decode_index(values, {"name": None, "zone": stored})[0].hour == hour


def test_an_unknown_zone_gives_utc_and_a_warning():
    values = np.array(["2020-07-01"], "datetime64[ns]")
    with pytest.warns(UserWarning, match="Mars/Olympus, is not known"):
        index = encoding.decode_index(values, {"name": None, "zone": "Mars/Olympus"})
    assert index[0] == pd.Timestamp("2020-07-01", tz="UTC")


@pytest.mark.parametrize(
    ("index", "texts"),
    [
        (pd.Index([(1, 2), (3, 4)], tupleize_cols=False), ["(1, 2)", "(3, 4)"]),
        (pd.Index(["a\0b", "\ud800", "é"], dtype=object), [r"a\0b", r"\ud800", "é"]),
        (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
        (pd.Index([1, "b", None]), ["1", "b", "None"]),
    ],
)
def test_other_labels_come_back_as_text(index, texts, tmp_path):
    assert list(round_trip(index, tmp_path)) == texts


IDS = [
    (3, 1),
    ("b", "a/c"),
    (1, "1", 2.5, b"\xff"),
    (("elk", 1), ("elk", 2)),
    (True, False),
    (10**30, 1),
    (datetime.date(1500, 1, 1), datetime.date(2020, 1, 1)),
    (pd.Timestamp("2020", tz="Asia/Tokyo"), pd.Timestamp("2021", tz="Asia/Tokyo")),
    (pd.Period("2020-01"), pd.Period("2020-02")),
    (pd.Timedelta(1, "D"), pd.Timedelta(2, "h")),
]


@pytest.mark.parametrize("ids", IDS, ids=ascii)
def test_the_ids_of_sequences_come_back(ids, tmp_path):
    stored = json.loads(json.dumps([encoding.encode_label(one) for one in ids]))
    assert tuple(map(encoding.decode_label, stored)) == ids
    assert len(set(through_netcdf(encoding.id_coordinate(ids), tmp_path))) == len(ids)


def test_dates_continue_outside_the_range_of_nanoseconds():
    early = pd.date_range("1500", periods=4, freq="MS", unit="s")
    assert continue_index(early[:3], 1)[0] == early[3]
    late = pd.date_range("2259", periods=4, freq="YS", unit="ns")
    assert list(continue_index(late, 2).year) == [2263, 2264]
