"""The real series that the benchmarks use, from the folder named by INHMM_SERIES_DIR."""

import os
from pathlib import Path

import pandas as pd

FOLDER = Path(os.environ.get("INHMM_SERIES_DIR", Path(__file__).parents[2] / "shared" / "data"))


def available() -> bool:
    if not FOLDER.is_dir():
        print("The real series are skipped: set INHMM_SERIES_DIR to the folder that holds them.")
    return FOLDER.is_dir()


def table(name: str) -> pd.DataFrame:
    return pd.read_csv(FOLDER / name)


def with_rain(cases: pd.Series, rain: pd.Series, window: int, lag: int) -> pd.DataFrame:
    joined = pd.DataFrame({"x": rain.rolling(window).sum().shift(lag), "y": cases})
    return joined.dropna(subset="x").reset_index(drop=True)


def malaria() -> pd.DataFrame:
    rows = table("malaria_ahmedabad.csv")
    return with_rain(rows["falciparum_cases"], rows["rainfall_chirps"], 4, 1)


def dengue() -> dict[str, pd.DataFrame]:
    provinces = table("original/chap_THA_admin1_monthly.csv").groupby("location")
    return {
        str(code): with_rain(rows["disease_cases"], rows["rainfall"], 4, 1)
        for code, rows in provinces
    }
