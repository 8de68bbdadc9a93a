"""Real series to try the models on."""

import os
from importlib import resources
from pathlib import Path

import pandas as pd
import pooch

__all__ = ["ahmedabad_malaria", "filardo", "thai_dengue"]

_AHMEDABAD = "pascualgroup/Humidity_malaria/1f40bc46ef5a42cd05d3b3a23c5ed27a07b569d0"
_FILES = {
    "data_Ahme_M.csv": (
        f"{_AHMEDABAD}/prediction",
        "0183d1e55522900dbe75027d4b2352ed7f10aab47e45fc266c3099a7d57cea0c",
    ),
    "covariates_ahmedabad.csv": (
        f"{_AHMEDABAD}/data",
        "4ec4699d2ec29028f1d303aef4250aabbdcec0fe2c1055321448fe5b156ac2dc",
    ),
    "chap_THA_admin1_monthly.csv": (
        "dhis2/climate-health-data/af362d5260c6e7de1739f3d05314a844bd272613/tha",
        "423d8b73b6e42bc90db8fea2db77463af77f8c30b6b02b66825acd51b83a1e42",
    ),
}


def filardo() -> pd.DataFrame:
    """Filardo's (1994) US business-cycle data: 519 months, from February 1948 to April 1991.

    `growth` is the monthly log growth of industrial production, and `leading_index` the demeaned
    log growth of the composite index of leading indicators, both in per cent. A row holds both for
    the same month. Filardo lets the previous month's index drive the move into each month:
    `x = leading_index.shift(1)`, without the first row. As distributed, growth before 1960 is
    rescaled to the standard deviation of the later years.

    The series come from statsmodels; `filardo.LICENSE`, beside this module, has the terms.

    Returns:
        A row for each month.

    Example:
        >>> len(inhmm.datasets.filardo())
        519
    """
    with resources.files(__package__).joinpath("filardo.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, index_col="month", parse_dates=True, date_format="%Y-%m")
    return table.asfreq("MS")


def ahmedabad_malaria() -> pd.DataFrame:
    """Monthly malaria cases and climate in Ahmedabad, India, 1997 to 2014 (Santos-Vega et al.).

    Use `rainfall_chirps` for rain: `rain_station` repeats 2013 in 2014. The source states no
    licence, so the files are downloaded on first use and never redistributed.

    Returns:
        A row for each month.

    Example:
        >>> rain = inhmm.datasets.ahmedabad_malaria()["rainfall_chirps"]
    """
    cases = _by_month(_fetch("data_Ahme_M.csv")).rename(
        columns={"PF": "falciparum_cases", "PV": "vivax_cases"}
    )
    names = {
        "rain_chirps": "rainfall_chirps",
        "rain": "rain_station",
        "RH": "relative_humidity",
        "temp": "temp",
        "Tm": "tm",
        "pop": "population",
    }
    climate = _by_month(_fetch("covariates_ahmedabad.csv"))[list(names)].rename(columns=names)
    return cases[["falciparum_cases", "vivax_cases"]].join(climate, how="inner").asfreq("MS")


def thai_dengue() -> pd.DataFrame:
    """Monthly dengue cases and climate in Thailand's 77 provinces, 1993 to 2022.

    There is a row for each month and `location`. `disease_cases` has gaps; `rainfall` is in mm a
    day. Cases are from OpenDengue (CC BY 4.0) and climate from ERA5-Land, as joined by DHIS2.

    Returns:
        A long table, with a row for each province and month.

    Example:
        >>> inhmm.datasets.thai_dengue()["location"].nunique()
        77
    """
    table = pd.read_csv(_fetch("chap_THA_admin1_monthly.csv"))
    months = pd.to_datetime(table.pop("time_period"), format="%Y-%m")
    return table.set_index(pd.DatetimeIndex(months, name="month"))


def _by_month(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, encoding="utf-8-sig")
    years, months = divmod((12 * table.pop("time")).round().astype(int), 12)
    starts = pd.to_datetime(pd.DataFrame({"year": years, "month": months + 1, "day": 1}))
    return table.set_index(pd.DatetimeIndex(starts, name="month"))


def _fetch(name: str) -> Path:
    folder = Path(os.environ.get("INHMM_DATA_DIR") or pooch.os_cache("inhmm_jax"))
    source, checksum = _FILES[name]
    url, path = f"https://raw.githubusercontent.com/{source}/{name}", folder / name
    if path.is_file():
        # pooch would replace a file that differs, and this one may be the user's own.
        if pooch.file_hash(str(path)) != checksum:
            raise ValueError(
                f"{path} is not the published file. Delete it, or replace it with {url}"
            )
        return path
    try:
        return Path(pooch.retrieve(url, f"sha256:{checksum}", fname=name, path=folder))
    except (OSError, ValueError) as error:
        raise OSError(
            f"Could not download {name} ({type(error).__name__}). Fetch "
            f"{url} by hand, and put it in "
            f"{folder}, or in a folder that the environment variable INHMM_DATA_DIR names."
        ) from error
