"""Which kernels run, and what a fit says of them."""

import jax
import numpy as np
import pytest

import inhmm_jax as inhmm
from inhmm_jax.native import availability, library, sweep_call
from inhmm_jax.running import hardware, runner
from tests.support import seven_points as seven
from tests.support.seven_points import MODEL, X, Y

BRIEF = {"num_warmup": 5, "num_samples": 5, "num_chains": 1, "progress_bar": False}


def test_every_way_to_sample_is_native_by_default():
    idata = seven.fit()
    watch = inhmm.monitor(MODEL, idata)
    watch.refresh()
    updated = inhmm.update(MODEL, idata, X[:1], Y[:1], progress_bar=False)
    for one in (idata, watch.idata, updated, *inhmm.fit_batch(MODEL, [X], [Y], **BRIEF)):
        assert one.attrs["inhmm_backend"] == one["sample_stats"].attrs["inhmm_backend"] == "native"
    assert inhmm.BeamGibbs(MODEL).backend == "native"


@pytest.mark.slow
def test_every_way_to_sample_passes_on_the_choice(monkeypatch, tmp_path):
    idata, chosen = seven.fit(), []
    inhmm.monitor(MODEL, idata, backend="jax").save(tmp_path / "monitor.nc")

    def note(self, chains, states, placement, backend):
        chosen.append(backend)
        raise KeyboardInterrupt

    monkeypatch.setattr(runner.Group, "__init__", note)
    for sample in (
        lambda: seven.fit(backend="jax"),
        lambda: seven.fit(sampler="paper"),
        lambda: inhmm.fit_batch(MODEL, [X], [Y], backend="jax"),
        lambda: inhmm.update(MODEL, idata, X[:1], Y[:1], backend="jax"),
        lambda: inhmm.Monitor.load(MODEL, tmp_path / "monitor.nc").refresh(),
        lambda: inhmm.backtest(MODEL, np.tile(X, 2), np.tile(Y, 2), origins=1, backend="jax"),
    ):
        with pytest.raises(KeyboardInterrupt):
            sample()
    assert set(chosen) == {"jax"} == {inhmm.BeamGibbs(MODEL, backend="jax").backend}


@pytest.mark.parametrize(
    ("options", "message"),
    [({"backend": "c"}, "'native' or 'jax'"), ({"backend": "native", "sampler": "paper"}, "paper")],
)
def test_a_choice_that_cannot_run_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        seven.fit(**options)


@pytest.fixture
def forgetful(monkeypatch):
    def forget():
        for memo in (availability.obstacle, library.instruction_sets, hardware._say_once):
            memo.cache_clear()

    forget()
    monkeypatch.setattr(availability, "_trial", lambda trial=availability._trial: trial())
    yield
    forget()


@pytest.mark.parametrize("cause", ["not built", "cannot call it"])
def test_without_the_kernel_there_is_one_notice(cause, forgetful, monkeypatch, caplog):
    if cause == "not built":
        monkeypatch.setattr(library, "_path", lambda *_: None)
    else:  # as a library from another version would, it refuses the call and not the loading
        monkeypatch.setattr(sweep_call, "TALLIED", sweep_call.TALLIED[1:])
    assert [hardware.Hardware().backend_for("default") for _ in range(2)] == ["jax", "jax"]
    assert caplog.text.count(cause) == caplog.text.count("pip install") == 1
    with pytest.raises(ValueError, match=cause):
        seven.fit(backend="native")


@pytest.mark.slow
def test_the_back_ends_make_the_same_draws_in_float64():
    with jax.enable_x64(True):
        native, twin = (seven.fit(backend=name, num_samples=50) for name in ("native", "jax"))
    assert (native.attrs["inhmm_backend"], twin.attrs["inhmm_backend"]) == ("native", "jax")
    for group in ("posterior", "sample_stats", "hidden"):
        for name, values in native[group].data_vars.items():
            np.testing.assert_allclose(values, twin[group][name], 1e-5, 1e-5, err_msg=name)
