"""A batch from a long table, and what takes it."""

import functools
import pickle
import warnings
import zipfile
from unittest import mock

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import inhmm_jax as inhmm
from inhmm_jax.results import archive
from inhmm_jax.results.load import StoredFit, groups_of
from tests.support.seven_points import MODEL

RUN = {"num_warmup": 20, "num_samples": 30, "thinning": 1, "num_chains": 2, "progress_bar": False}
MONTHS = pd.date_range("2020-01", periods=14, freq="MS", name="month")
INDEX = pd.MultiIndex.from_product(
    [MONTHS, ["south", "<b>north", "broken"]], names=["month", "place"]
)
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(42, 2)), INDEX, ["rain", "cases"])
PAST, LATER = TABLE[:36], TABLE[36:]
SOUND = ["south", "<b>north"]
EXACTLY = {} if arviz.__version__.startswith("0.") else {"round_to": "none"}


def of(table, place):
    return table.xs(place, level="place")


@functools.cache
def batch():
    cases = PAST["cases"].mask(PAST.index.get_level_values("place") == "broken")
    with pytest.warns(inhmm.BatchWarning, match="1 of 3 series failed"):
        return inhmm.fit_batch(MODEL, PAST["rain"], cases, **RUN)


def assert_same_fit(one, other):
    assert groups_of(one).keys() == groups_of(other).keys()
    assert one.attrs == other.attrs
    for name, group in groups_of(one).items():
        xr.testing.assert_identical(group, groups_of(other)[name])


def test_a_long_table_gives_what_its_series_give_in_a_mapping():
    xs, ys = ({"south": of(PAST, "south")[name]} for name in ("rain", "cases"))
    alone = inhmm.fit_batch(MODEL, xs, ys, **RUN)["south"]
    xr.testing.assert_equal(batch()["south"]["posterior"]["mean"], alone["posterior"]["mean"])
    assert list(batch()) == [*SOUND, "broken"] == list(dict(**batch()))
    assert "south" in batch()
    assert list(batch().failures) == ["broken"]


def test_lengths_and_known_states_reach_their_series():
    known = pd.Series(["wet"] + [None] * 35, PAST.index)
    lengths = {"south": [5, 7], "<b>north": None, "broken": [6, 6]}
    fits = inhmm.fit_batch(
        MODEL, PAST["rain"], PAST["cases"], lengths=lengths, known_states=known, **RUN
    )
    data = [StoredFit(one).observations() for one in fits.values()]
    assert [np.bincount(one.sequence).tolist() for one in data] == [[5, 7], [12], [6, 6]]
    assert [one.known_labels for one in data] == [("wet",), (), ()]


def test_a_batch_of_a_list_is_used_as_a_list():
    xs, ys = ([of(PAST, place)[name].to_numpy() for place in SOUND] for name in TABLE)
    first, last = fits = inhmm.fit_batch(MODEL, xs, ys, **RUN)
    assert fits[-1] is last
    assert fits[:1][0] is first
    assert next(reversed(fits)) is last
    with pytest.raises(IndexError):
        fits[2]
    assert inhmm.Batch(dict(fits.items()), is_list=True).pop() is last
    each, common = (inhmm.forecast(MODEL, fits, x) for x in ([[0.0], [1.0, 2.0]], [0.0, 1.0]))
    assert [one.horizon for one in (*each, *common)] == [1, 2, 2, 2]


def test_it_prints_as_a_short_table_in_which_names_stay_text():
    many = inhmm.Batch({number: batch()["south"] for number in range(50)})
    assert len(repr(many).splitlines()) < 16
    assert "50 series" in repr(many)
    assert "1 failed" in repr(batch())
    assert "&lt;b&gt;north" in batch()._repr_html_()


def test_forecasts_states_and_decodings_are_each_series_own_in_one_table():
    with warnings.catch_warnings(action="error", category=inhmm.BatchWarning):
        ahead, decoded = (
            inhmm.forecast(MODEL, batch(), LATER["rain"]),
            inhmm.decode(MODEL, batch(), *map(LATER.get, TABLE)),
        )
    table, found = ahead.to_dataframe(), inhmm.states(batch())
    assert table.index.names == ["place", "month"]
    assert list(table.index.unique(0)) == SOUND
    assert not (ahead["broken"])
    assert not (decoded["broken"])
    assert not (found["broken"])
    for place in SOUND:
        fit, rows = batch()[place], of(LATER, place)
        alone = inhmm.forecast(MODEL, fit, rows["rain"]).to_dataframe()
        np.testing.assert_array_equal(table.loc[place], alone)
        pd.testing.assert_frame_equal(found.table.loc[place], inhmm.states(fit).table)
        density = inhmm.decode(MODEL, fit, rows["rain"], rows["cases"]).log_density
        np.testing.assert_array_equal(decoded.log_density[place], density)
    np.testing.assert_allclose(decoded.smoothed.sum(axis=1), 1)


def test_rows_that_do_not_match_the_series_are_named():
    with pytest.raises(ValueError, match=r"no series \['suoth'\]"):
        inhmm.forecast(MODEL, batch(), LATER["rain"].rename({"south": "suoth"}))
    with pytest.warns(inhmm.BatchWarning, match="'south': No rows"):
        inhmm.forecast(MODEL, batch(), LATER["rain"].drop("south", level="place"))
    with pytest.raises(ValueError, match="which series its rows are of"):
        inhmm.update(MODEL, batch(), [0.1], [0.2])
    with pytest.raises(ValueError, match="xs does not have the rows of ys"):
        inhmm.fit_batch(MODEL, PAST["rain"][::-1], PAST["cases"])
    with pytest.raises(ValueError, match=r"\['place', 'region'\].*by="):
        inhmm.fit_batch(MODEL, None, PAST.assign(region="a").set_index("region", append=True))


def test_an_update_lengthens_the_series_that_have_rows_and_keeps_the_others():
    rows = LATER.drop("<b>north", level="place")
    longer = inhmm.update(
        MODEL, batch(), rows["rain"], rows["cases"], thinning=1, progress_bar=False
    )
    np.testing.assert_array_equal(
        StoredFit(longer["south"]).observations().y, of(TABLE, "south")["cases"]
    )
    assert longer["<b>north"] is batch()["<b>north"]
    assert list(longer.failures) == ["broken"]


def test_an_update_that_fails_keeps_the_earlier_fit():
    xs, ys = {"south": [0.1], "<b>north": [0.1]}, {"south": [0.2], "<b>north": [np.inf]}
    with pytest.warns(inhmm.BatchWarning, match="north.*infinite"):
        longer = inhmm.update(MODEL, batch(), xs, ys, thinning=1, progress_bar=False)
    assert longer["<b>north"].previous is batch()["<b>north"]


@pytest.mark.slow
def test_later_work_runs_on_the_cluster_of_the_fit_and_gives_the_same(monkeypatch):
    from dask.distributed import Client

    def work(fits):
        longer = inhmm.update(MODEL, fits, *map(LATER.get, TABLE), thinning=1, progress_bar=False)
        return inhmm.forecast(MODEL, longer, [0.5]).to_dataframe()

    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        fits = inhmm.fit_batch(MODEL, *map(PAST.get, TABLE), client=client, **RUN)
        monkeypatch.setattr(client, "submit", submit := mock.Mock(wraps=client.submit))
        there = work(fits)
    assert submit.call_count == 6
    pd.testing.assert_frame_equal(there, work(fits))


@pytest.mark.slow
def test_a_backtest_of_a_batch_is_that_of_each_series():
    table = inhmm.backtest(MODEL, batch(), origins=2, **RUN)
    alone = inhmm.backtest(MODEL, *map(of(PAST, "south").get, TABLE), origins=2, **RUN)
    pd.testing.assert_frame_equal(table.query("place == 'south'").drop(columns="place"), alone)
    assert list(table["place"].unique()) == SOUND
    assert list(table.attrs["failures"]) == ["broken"]


@pytest.mark.newest
def test_a_saved_batch_is_whole_and_is_read_as_it_is_used(tmp_path, monkeypatch):
    batch().save(path := tmp_path / "fits.zip")
    with monkeypatch.context() as patch:
        patch.setattr(archive, "_read_fit", lambda *_: pytest.fail("A fit was read."))
        assert repr(inhmm.Batch.load(path)) == repr(batch())
    opened = inhmm.Batch.load(path)
    inhmm.Batch({"other": batch()["south"]}).save(path)
    for again in (pickle.loads(pickle.dumps(opened)), opened):
        for place in SOUND:
            assert_same_fit(again[place], batch()[place])
        assert str(again["broken"].error) == str(batch()["broken"].error)
    inhmm.save(opened["south"], tmp_path / "south.nc")
    with pytest.raises(ValueError, match="not a saved batch"):
        inhmm.Batch.load(tmp_path / "south.nc")
    with zipfile.ZipFile(path, "w") as newer:
        newer.writestr("batch.json", '{"format": 2}')
    with pytest.raises(ValueError, match="Upgrade"):
        inhmm.Batch.load(path)


@pytest.mark.newest
def test_models_are_compared_by_arviz_series_by_series_and_in_total():
    other = inhmm.fit_batch(MODEL, PAST["rain"], PAST["cases"], **RUN | {"seed": 1})
    scored = {
        name: inhmm.with_predictive(MODEL, one) for name, one in (("a", batch()), ("b", other))
    }
    table = inhmm.compare(scored)
    assert list(table.index.unique(0)) == [*SOUND, "total"]
    by_arviz = arviz.compare({name: one["south"] for name, one in scored.items()}, **EXACTLY)
    assert abs(table["difference"]["south", "b"]) == pytest.approx(
        by_arviz["elpd_diff"].abs().max(), abs=1e-3
    )
    assert table["se"]["south", "b"] == pytest.approx(by_arviz["dse"].max(), abs=1e-3)
    np.testing.assert_allclose(table["elpd"]["total"], sum(table["elpd"][place] for place in SOUND))
    shifted = inhmm.fit_batch(MODEL, PAST["rain"], PAST["cases"] + 1, **RUN)
    with pytest.raises(ValueError, match="same responses"):
        inhmm.compare(scored | {"c": inhmm.with_predictive(MODEL, shifted)})
