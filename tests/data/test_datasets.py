import pandas as pd

from inhmm_jax.data.datasets import filardo


def test_filardo_is_complete_and_monthly():
    table = filardo()
    assert list(table.columns) == ["growth", "leading_index"]
    assert (table.index.name, table.index.freqstr) == ("month", "MS")
    assert table.index.equals(pd.date_range("1948-02", "1991-04", freq="MS"))
    assert table.notna().all(axis=None)


def test_filardo_dates_match_the_recession_of_1974():
    assert filardo().growth["1960":].idxmin() == pd.Timestamp("1974-12")
