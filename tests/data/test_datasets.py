import pandas as pd
import pytest

from inhmm_jax.data import datasets
from inhmm_jax.data.datasets import filardo


def test_filardo_is_complete_and_monthly():
    table = filardo()
    assert list(table.columns) == ["growth", "leading_index"]
    assert (table.index.name, table.index.freqstr) == ("month", "MS")
    assert table.index.equals(pd.date_range("1948-02", "1991-04", freq="MS"))
    assert table.notna().all(axis=None)


def test_filardo_dates_match_the_recession_of_1974():
    assert filardo().growth["1960":].idxmin() == pd.Timestamp("1974-12")


def test_published_files_read_as_tidy_tables(shared_data, monkeypatch):
    monkeypatch.setenv("INHMM_DATA_DIR", str(shared_data / "original"))
    tidy = pd.read_csv(shared_data / "malaria_ahmedabad.csv", index_col="month", parse_dates=True)
    pd.testing.assert_frame_equal(
        datasets.ahmedabad_malaria(), tidy, check_freq=False, check_index_type=False
    )
    dengue = datasets.thai_dengue()
    assert (dengue["location"].nunique(), dengue["disease_cases"].isna().sum()) == (77, 696)


def test_a_failed_download_says_how_to_supply_the_file(tmp_path, monkeypatch):
    def offline(*_, **__):
        raise ConnectionError

    monkeypatch.setenv("INHMM_DATA_DIR", str(tmp_path))
    monkeypatch.setattr(datasets.pooch, "retrieve", offline)
    with pytest.raises(OSError, match=r"chap_THA_admin1_monthly\.csv.*by hand.*INHMM_DATA_DIR"):
        datasets.thai_dengue()
    (tmp_path / "data_Ahme_M.csv").write_text("mine")
    with pytest.raises(ValueError, match="not the published file"):
        datasets.ahmedabad_malaria()
