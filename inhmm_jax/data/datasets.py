"""Real series to try the models on."""

from importlib import resources

import pandas as pd


def filardo() -> pd.DataFrame:
    """Filardo's (1994) US business-cycle data: 519 months, from February 1948 to April 1991.

    `growth` is the monthly log growth of industrial production, and `leading_index` the demeaned
    log growth of the composite index of leading indicators, both in per cent. A row holds both for
    the same month. Filardo lets the previous month's index drive the move into each month:
    `x = leading_index.shift(1)`, without the first row. As distributed, growth before 1960 is
    rescaled to the standard deviation of the later years.

    The series come from statsmodels; `filardo.LICENSE`, beside this module, has the terms.
    """
    with resources.files(__package__).joinpath("filardo.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, index_col="month", parse_dates=True, date_format="%Y-%m")
    return table.asfreq("MS")
