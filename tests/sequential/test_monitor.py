"""A monitor against known answers, against a refit, and on rows that it must refuse."""

import copy
import functools

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import inhmm_jax as inhmm
from inhmm_jax.results import store
from inhmm_jax.results.load import StoredFit
from inhmm_jax.sequential.numbering import renumbered
from tests.results.released import make_models as released
from tests.support import design_one, seven_points
from tests.support.by_hand import MEANS, SCALES, by_hand, moves
from tests.support.compilations import compilations
from tests.support.seven_points import MODEL, monthly_fit

AUGUST = pd.Timestamp("2020-08")


def test_weights_states_densities_and_forecasts_are_exact_for_two_kinds_of_draw():
    stored, ids = StoredFit(by_hand()), ["deer", "elk", "deer", "moose", "elk", "moose"]
    stored.group("slots")["mean"].values[1] += 0.5  # the second chain differs from the first
    watch = inhmm.monitor(MODEL, stored.idata, refresh_below=0)
    x, y = np.random.default_rng(0).normal(size=(2, 6))
    y[2], means, weight = np.nan, MEANS + np.c_[[0, 0.5]], np.full(2, 0.5)
    origin = {name: np.eye(4)[[n, n]] for name, n in {"moose": 0, "elk": 1, "deer": 3}.items()}
    for t, name in enumerate(ids):
        density = np.nan_to_num(stats.norm.pdf(y[t], means, SCALES), nan=1)
        joint = weight[:, None] * (origin[name] @ moves(x)[t]) * density
        weight = joint.sum(1) / joint.sum()
        origin[name] = np.pad(joint / joint.sum(1, keepdims=True), ((0, 0), (1, 0)))
        found = watch.observe(x[t], y[t], sequence=name)
        assert_allclose(found.filtered.iloc[0], [*joint.sum(0) / joint.sum(), 0], atol=1e-5)
        assert_allclose(found.log_density, np.log(joint.sum()) + 0 * y[t], atol=1e-5)
        assert found.sequences.item() == name
        assert watch.ess == pytest.approx(20 / (weight**2).sum(), rel=1e-4)
    for name, ahead in watch.forecast([0.3], sequence="all", num_draws=4000).items():
        exact = weight @ (origin[name] @ moves([0.3])[0] * means).sum(1)
        assert ahead.mean().item() == pytest.approx(exact, abs=0.04)
    assert list(watch.history["sequence"]) == ids
    assert_array_equal(watch.history["y"], y)


def assert_alike(one, other):
    assert one.ess == other.ess
    assert_array_equal(one.forecast([0.1, 0.2]).paths, other.forecast([0.1, 0.2]).paths)
    assert_array_equal(one.forecast(0.1).paths, other.forecast({"rain": 0.1}).paths)
    for watch in (one, other):
        watch.observe(0.4, -0.3)
    pd.testing.assert_frame_equal(one.history, other.history, check_freq=False)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"x": None}, "x needs a row"),
        ({"x": np.nan}, "x is NaN"),
        ({"x": [0.0, 1.0]}, "x has 2 rows, but must be one"),
        ({"x": {"sun": 0.0}}, r"columns \['sun'\], but the fit has"),
        ({"y": np.inf}, "y is infinite"),
        ({"y": 1e30}, "too far out for float32"),
        ({"y": pd.Series([0.0], [AUGUST])}, "overlap or skip"),
        ({"covariates": {"size": 1.0}}, "covariates"),
        ({"sequence": [0, 1]}, "id of one sequence"),
        ({"sequence": "moose"}, "needs times"),
    ],
)
def test_a_refused_row_leaves_the_monitor_as_it_was(row, message):
    watch = inhmm.monitor(MODEL, monthly_fit(), num_draws=50, refresh_below=0)
    assert watch.observe(0.0, pd.Series([0.5], [AUGUST])).filtered.index[0] == AUGUST
    untouched = copy.copy(watch)
    with pytest.raises(ValueError, match=message):
        watch.observe(**{"x": 0.0, "y": 0.0} | row)
    assert_alike(watch, untouched)


def test_a_refresh_that_is_interrupted_leaves_the_monitor_as_it_was(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    watch = inhmm.monitor(MODEL, monthly_fit(), num_draws=50, refresh_below=0.99)
    monkeypatch.setattr("inhmm_jax.fitting.update.run_jobs", interrupt)
    with pytest.raises(KeyboardInterrupt):
        watch.observe(0.0, 3.0)
    assert watch.history.empty
    assert watch.ess == pytest.approx(50)


@pytest.mark.slow
@pytest.mark.newest
def test_a_saved_monitor_goes_on_alike_before_and_after_a_refresh(tmp_path):
    watch, path = inhmm.monitor(MODEL, monthly_fit(), num_draws=50), tmp_path / "monitor.nc"
    for step in (lambda: None, lambda: watch.observe(0.0, None), watch.refresh):
        step()
        watch.save(path)
        assert_alike(watch, inhmm.Monitor.load(MODEL, path))
    assert watch.idata["observed_data"].sizes["time"] == 10
    assert path.read_bytes().startswith(b"\x89HDF")
    assert [file.name for file in tmp_path.iterdir()] == ["monitor.nc"]
    shown = watch._repr_html_()
    assert all(part in shown for part in ("after 4 new rows", "<th>new</th>", "2020-11-01"))

    with pytest.raises(FileNotFoundError, match="no folder"):
        watch.save(tmp_path / "absent" / "monitor.nc")
    with pytest.raises(ValueError, match="another model"):
        inhmm.Monitor.load(inhmm.models.ihmmp1(), path)
    path.write_bytes(path.read_bytes()[:5000])
    for other in (path, released.FOLDER / "normal.nc"):
        with pytest.raises(ValueError, match=r"damaged, or Monitor\.save did not write it"):
            inhmm.Monitor.load(MODEL, other)


def test_steps_compile_nothing_and_outgrow_their_room(monkeypatch):
    def run(rows):
        watch = inhmm.monitor(MODEL, monthly_fit(), num_draws=20, refresh_below=0)
        for x, y in np.random.default_rng(0).normal(size=(rows, 2)):
            watch.observe(x, y)
        return watch.history, watch.forecast(0.0).mean()

    run(1)
    with compilations() as compiled:
        roomy = run(12)
    assert compiled == []
    monkeypatch.setattr("inhmm_jax.analysis.model_on_rows._ROOM", 1)
    cramped = run(12)
    pd.testing.assert_frame_equal(roomy[0], cramped[0])
    assert_allclose(roomy[1], cramped[1], rtol=1e-5)


def test_bad_options_are_refused_and_a_cut_fit_cannot_refresh():
    for options in ({"refresh_below": 1}, {"num_draws": 0}, {"gibbs_fn": print}):
        with pytest.raises(ValueError, match=next(iter(options))):
            inhmm.monitor(MODEL, monthly_fit(), **options)
    groups = StoredFit(seven_points.fit()).groups()
    cut = {name: g.isel(draw=slice(5), missing_dims="ignore") for name, g in groups.items()}
    with pytest.warns(UserWarning, match="cannot refresh"):
        watch = inhmm.monitor(MODEL, store.assemble(cut, {}))
    with pytest.raises(ValueError, match="Pass the whole fit"):
        watch.refresh()


def follow(watch, x, y):
    for row in zip(x, y, strict=True):
        watch.observe(*row)
    return watch


@pytest.mark.slow
def test_the_forecast_after_50_rows_is_a_refits():
    model, x, y, grid = design_one.MODEL, design_one.X, design_one.Y, np.linspace(-7, 7, 141)
    # Shorter runs differ from each other by as much as the 50 rows change the forecast.
    fit = functools.partial(
        inhmm.fit, model, **design_one.RUN | {"num_samples": 1000, "thinning": 6}
    )
    early = fit(x[:200], y[:200])
    watch = follow(inhmm.monitor(model, early, num_draws=2000), x[200:], y[200:])
    stale = follow(inhmm.monitor(model, early), x[200:], np.nan * y[200:])
    another = fit(x, y, seed=1, num_samples=250)  # as long as a refresh
    ahead = [x.iloc[-1], 85.0, 115.0]
    refit = inhmm.forecast(model, fit(x, y), ahead)

    def distance(prediction):
        return np.trapezoid(np.abs(prediction.density(grid) - refit.density(grid)), grid).max() / 2

    # Two refits differ by their Monte Carlo errors, and uneven weights raise the monitor's.
    noise = distance(inhmm.forecast(model, another, ahead, seed=1))
    noise *= np.sqrt((1 + watch.num_draws / watch.ess) / 2)
    assert distance(watch.forecast(ahead)) < min(2 * noise, distance(stale.forecast(ahead)) / 2)
    assert watch.forecast(ahead).index.equals(refit.index)


@pytest.mark.slow
def test_a_planted_regime_is_learned_as_one_lasting_state():
    truth, rng = design_one.TRUTH, np.random.default_rng(0)
    x, level = design_one.X[240:].to_numpy(), truth.intercept.max() + 6 * 0.5
    run = design_one.RUN | {"num_warmup": 1500, "thinning": 15}
    idata = inhmm.fit(design_one.MODEL, design_one.X[:240], design_one.Y[:240], **run)
    watch = inhmm.monitor(design_one.MODEL, idata, num_draws=400)
    history = follow(watch, x, rng.normal(level, 0.5, 10)).history
    # The top state is wide here. Long refits call row 3 new with probability 0.58, and row 6 0.78.
    assert history["new"][5:].min() > 0.5
    assert history["refreshed"].equals(history["ess"] < 0.1 * 400)
    assert history["refreshed"].any()
    paths = watch.forecast(x[-1]).paths
    stays = paths > level - 1.5
    assert stays.mean() > 0.75  # ten rows cannot make it certain
    quartiles = np.quantile(paths[stays], [0.25, 0.5, 0.75])
    assert_allclose(quartiles, stats.norm.ppf([0.25, 0.5, 0.75], level, 0.5), atol=0.3)
    watch.refresh()
    slots = watch.idata["hidden"]["path"].values[..., 240:]
    assert (slots == slots[..., :1]).all(2).mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sequences", "regressors"])
def test_a_fit_of_the_first_release_decodes_simulates_and_monitors(name):
    model, y, _ = released.CASES[name]
    idata = az.from_netcdf(released.FOLDER / f"{name}.nc")
    sampled = inhmm.states(idata).probabilities
    assert (inhmm.decode(model, idata).smoothed[sampled.columns] - sampled).abs().max().mean() < 0.3
    drawn = inhmm.simulate(model, idata, released.RAIN, num_draws=24)["y"].median("draw")
    assert y.corr(pd.Series(drawn, y.index)) > 0.7

    row = {"x": [0.3], "y": y.to_numpy()[-1:]}
    decoded = inhmm.decode(model, idata, **row, continues=True)
    watch = inhmm.monitor(model, idata)
    assert_allclose(watch.observe(**row).log_density, decoded.log_density, atol=0.2)
    watch.refresh()
    assert_array_equal(watch.idata["observed_data"]["y"], [*y, y.iloc[-1]])
    assert StoredFit(watch.idata).prior.effects == "bump"
    assert y.min() <= watch.forecast(0.3).quantile(0.5).item() <= y.max() + y.std()


@pytest.mark.parametrize(
    ("first", "means"), [([3, 0, 1], [0, 1.5, -1, -1]), ([2, 0, 1], [0, 1.5, -1])]
)
def test_a_later_fit_takes_the_first_fits_numbers(first, means):
    idata = by_hand()
    idata["posterior"]["mean"].values[:] = [-1, 0, 1.5]
    idata["hidden"]["path"].values[:] = [0, 0, 0, 0, 1, 2, 2]
    found = inhmm.states(renumbered(StoredFit(idata), np.array([first]), 3).idata)
    assert_allclose(found.table["mean"], means)
    assert found.best_path.tolist() == np.take(first, [0, 0, 0, 0, 1, 2, 2]).tolist()


@pytest.mark.slow
def test_a_rare_known_state_outlasts_a_refresh():
    rng, model = (
        np.random.default_rng(0),
        inhmm.models.switching(prior=inhmm.StickPrior(num_sticks=2)),
    )
    is_sick = rng.random(120) < 0.2
    labels, run = np.where(is_sick, "sick", "well"), design_one.RUN
    idata = inhmm.fit(model, None, rng.normal(is_sick), known_states=labels, **run)
    watch = inhmm.monitor(model, idata, num_draws=100, refresh_below=0)
    before = copy.copy(watch).observe(None, 2.5).filtered["sick"].item()
    watch.refresh()
    assert watch.observe(None, 2.5).filtered["sick"].item() == pytest.approx(before, abs=0.15)
    assert before > 0.3
    assert list(inhmm.states(watch.idata).table.index) == ["sick", "well"]


@pytest.mark.slow
def test_a_step_runs_the_model_at_no_new_length():
    """JAX would keep about 70 kB of traces for each."""
    lengths = []

    def model(x, y=None):
        lengths.append(len(x))
        MODEL(x, y)

    watch = inhmm.monitor(model, monthly_fit(), refresh_below=0)
    watch.observe(0.1, 0.2)
    seen = set(lengths)
    for y in (0.3, np.nan, -0.2):
        lengths.clear()
        watch.observe(0.1, y)
        watch.forecast(0.1)
        assert lengths
        assert set(lengths) <= seen
