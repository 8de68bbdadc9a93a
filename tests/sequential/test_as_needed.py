"""A backtest that carries its fit forward, against one that refits."""

import numpy as np
import pandas as pd
import pytest

import inhmm_jax as inhmm
from inhmm_jax.fitting.many_series import fit_batch
from inhmm_jax.sequential import rolling
from tests.support import seven_points
from tests.support.design_one import BRIEF, MODEL, RUN, X, Y


def backtest(x, y, refit="as_needed", **options):
    scores = inhmm.backtest(MODEL, x, y, refit=refit, **RUN | options)
    return scores[scores["method"] == "model"].reset_index(drop=True)


@pytest.mark.slow
def test_its_scores_agree_with_full_refits():
    carried, refits = (
        backtest(X, Y, refit, origins=range(200, 248, 6), horizon=3)
        for refit in ("as_needed", "always")
    )
    pd.testing.assert_frame_equal(carried[:3], refits[:3])
    assert carried["time"].equals(refits["time"])
    for name in ("crps", "log_score"):
        difference = carried[name] - refits[name]
        assert abs(difference.mean()) < 0.05
        assert difference.std() < 0.25 * refits[name].std()


@pytest.mark.slow
def test_nothing_after_an_origin_reaches_its_forecast(monkeypatch):
    monkeypatch.setattr(rolling, "REFRESH_BELOW", 0.999)  # so that refreshes are covered too
    lagged = {"features": lambda raw: inhmm.features.lag(raw, 1), "period": 12, "horizon": 2}
    later = np.arange(250) >= 243
    before, after = (
        backtest(x, y, origins=[240, 243, 246], **lagged | BRIEF)["median"]
        for x, y in ((X, Y), (X + 30 * later, Y + later))
    )
    assert list(before == after) == [True] * 4 + [False] * 2


def test_it_fits_afresh_as_the_series_grows_and_leaves_run_lengths_unset(monkeypatch):
    calls = []

    def briefly(model, xs, ys, **options):
        calls.append((list(map(len, ys.values())), set(options)))
        return fit_batch(model, xs, ys, **options, num_warmup=20, num_samples=20, thinning=2)

    monkeypatch.setattr(rolling, "fit_batch", briefly)
    x, y = np.random.default_rng(0).normal(size=(2, 16))
    y[10] = np.nan
    scores = inhmm.backtest(seven_points.MODEL, x, y, origins=8, refit="as_needed")
    assert calls == [([8, 13], {"covariates", "seed", "path_thinning"})]
    assert list(scores.query("method == 'model'").dropna()["time"]) == [8, 9, 11, 12, 13, 14, 15]
    with pytest.raises(ValueError, match="refit must be 'always' or 'as_needed'"):
        inhmm.backtest(seven_points.MODEL, x, y, refit=False)
