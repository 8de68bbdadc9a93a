"""However rows are ordered, labelled, grouped or split, every entry point answers alike."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import inhmm_jax as inhmm
from tests.support import seven_points

MODEL = seven_points.MODEL
RUN = {"num_warmup": 10, "num_samples": 10, "thinning": 2, "num_chains": 2, "progress_bar": False}
MONTHS = pd.date_range("2019-10-01", periods=15, freq="MS") + pd.Timedelta(days=14)
ROWS = pd.DataFrame(
    {"district": ["north"] * 7 + ["south"] * 7, "date": MONTHS[np.r_[0:7, 2:9]]}
    | dict(zip("xy", np.random.default_rng(0).normal(size=(2, 14)), strict=True))
)
IS_OLD = ROWS.groupby("district").cumcount() < 5
SPELLINGS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"]


def dressed(rows, seed):
    """x, y and `sequences`, in one of the forms that users keep them in. Seed 0 is the tidy one."""
    rng = np.random.default_rng(seed)
    if seed:  # the first row stays, since sequences are numbered as they appear
        rows = rows.iloc[np.r_[0, 1 + rng.permutation(len(rows) - 1)]]
    if seed % 2:
        rows = rows.assign(date=rows["date"].dt.strftime(str(rng.choice(SPELLINGS))))
    if seed % 3 == 2:
        table = rows.set_index("date")
        return table["x"].to_numpy(), table["y"], table["district"].tolist()
    table = rows.set_index(list(rng.permutation(["district", "date"])))
    return table["x"], table["y"], "district"


@functools.cache
def tidy_fit():
    x, y, ids = dressed(ROWS[IS_OLD], 0)
    return inhmm.fit(MODEL, x, y, sequences=ids, **RUN)


def named(seed):
    x, y, ids = dressed(ROWS[~IS_OLD], seed)
    return x, y, None if seed % 3 == 1 else ids  # a level of the index needs no naming


def draws(idata):
    return idata["sample_stats"]["log_emission"]


def fit(seed):
    x, y, ids = dressed(ROWS[IS_OLD], seed)
    return draws(inhmm.fit(MODEL, x, y, sequences=ids, **RUN))


def fit_batch(seed):
    x, y, ids = dressed(ROWS[IS_OLD], seed)
    return draws(inhmm.fit_batch(MODEL, [x], [y], sequences=[ids], **RUN)[0])


def update(seed):
    x, y, ids = named(seed)
    return draws(inhmm.update(MODEL, tidy_fit(), x, y, sequences=ids, progress_bar=False))


def forecast(seed):
    x, y, ids = named(seed)
    if isinstance(ids, list):
        x = {name: pd.Series(x, y.index)[np.equal(ids, name)] for name in ids}
    found = inhmm.forecast(MODEL, tidy_fit(), x, sequence="all" if isinstance(ids, list) else None)
    return [found[name].paths for name in ("north", "south")]


def decode(seed):
    x, y, ids = named(seed)
    continues = True if seed == 0 else None
    return inhmm.decode(MODEL, tidy_fit(), x, y, sequences=ids, continues=continues).filtered


def simulate(seed):
    x, y, ids = named(seed)
    x = pd.Series(x, y.index)
    return inhmm.simulate(MODEL, tidy_fit(), x, sequences=ids, num_draws=3)["y"]


def monitor(seed):
    watch = inhmm.monitor(MODEL, tidy_fit(), num_draws=20, refresh_below=0)
    for row in np.flatnonzero(~IS_OLD):
        x, y, ids = dressed(ROWS.iloc[[row]], seed)
        watch.observe(x, y, sequence=ids[0] if isinstance(ids, list) else None)
    return watch.history["log_density"]


def backtest(seed):
    x, y, _ = dressed(ROWS.assign(district="north", date=MONTHS[:14]), seed)
    return inhmm.backtest(MODEL, x, y, origins=1, horizon=2, **RUN)["crps"]


def features(seed):
    x, y, ids = dressed(ROWS, seed)
    x = pd.Series(x, y.index)
    found = inhmm.features.accumulate(x, 2, lag=1, sequences=None if seed % 3 == 1 else ids)
    return found.to_numpy()[x.to_numpy().argsort()]


ENTRIES = [fit, fit_batch, update, forecast, decode, simulate, monitor, backtest, features]


@pytest.mark.parametrize("answer", ENTRIES)
def test_the_form_of_the_rows_changes_no_answer(answer):
    right = answer(0)
    for seed in range(1, 6):
        assert_array_equal(answer(seed), right)


def test_rows_that_follow_several_sequences_must_say_which():
    north = ROWS[~IS_OLD].set_index("date")[2:]
    with pytest.raises(ValueError, match="do not say which of its sequences"):
        inhmm.decode(MODEL, tidy_fit(), north["x"], north["y"])
