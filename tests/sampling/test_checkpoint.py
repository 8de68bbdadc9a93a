import json
import signal
import subprocess
import sys
import time

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr

import inhmm_jax as inhmm
from inhmm_jax.analysis.chain_discrepancy import largest_gap
from inhmm_jax.results import diagnostics
from inhmm_jax.running import checkpoint, runner, settings, stages
from tests.support import seven_points as seven
from tests.support.seven_points import MODEL, X, Y

RUN = {"num_warmup": 300, "num_samples": 400, "thinning": 7}


def assert_same_draws(a, b):
    for group in ("posterior", "sample_stats", "hidden", "slots"):
        for name in a[group].data_vars:
            xr.testing.assert_equal(a[group][name], b[group][name])


def interrupt_after(monkeypatch, sweeps):
    """As Ctrl-C would, once so many sweeps have been made. Each call of the loop makes a few."""
    call, made = runner.Group._call, []

    def call_or_interrupt(group, going, _budget):
        before = sum(group.sweeps)
        can_go_on = call(group, going, 3)
        made.append(sum(group.sweeps) - before)
        if sum(made) >= sweeps:
            group._copy_to_host()
            raise KeyboardInterrupt
        return can_go_on

    monkeypatch.setattr(runner.Group, "_call", call_or_interrupt)


def test_an_interrupted_fit_keeps_its_work_and_resumes_to_the_same_draws(tmp_path, monkeypatch):
    path, unbroken = tmp_path / "fit.npz", seven.fit(**RUN)
    with monkeypatch.context() as patch:
        interrupt_after(patch, 800)
        with pytest.raises(KeyboardInterrupt):
            seven.fit(checkpoint=path, **RUN)
    with np.load(path, allow_pickle=False) as archive:
        assert 800 <= sum(archive.get(f"{chain}/state/sweep", 0) for chain in (0, 1)) < 6200
    assert_same_draws(unbroken, seven.fit(checkpoint=path, **RUN))
    monkeypatch.setattr(runner, "Group", None)  # a finished checkpoint needs no sweep
    assert_same_draws(unbroken, seven.fit(checkpoint=path, **RUN))


@pytest.mark.slow
def test_an_interrupted_batch_resumes_to_the_same_draws(tmp_path, monkeypatch):
    def run(ys=(Y, -Y), **options):
        return inhmm.fit_batch(MODEL, [X, X], ys, num_chains=2, progress_bar=False, **RUN | options)

    unbroken = run()
    with monkeypatch.context() as patch:
        interrupt_after(patch, 800)
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=tmp_path)
    for expected, resumed in zip(unbroken, run(checkpoint=tmp_path), strict=True):
        assert_same_draws(expected, resumed)
    with pytest.raises(inhmm.CheckpointError, match="different data"):
        run((Y, 2 * Y), checkpoint=tmp_path)


@pytest.fixture
def short_defaults(monkeypatch):
    monkeypatch.setattr(settings, "NUM_WARMUP", 10)
    monkeypatch.setattr(settings, "NUM_SAMPLES", 200)
    monkeypatch.setattr(stages, "_MOST_THINNING", 64)
    monkeypatch.setattr(diagnostics, "MIN_ESS", 10_000)
    monkeypatch.setattr(diagnostics, "GOOD_ESS", 10_000)
    return {"num_warmup": None, "num_samples": None, "thinning": None}


@pytest.mark.slow
def test_chains_that_disagree_go_on_to_the_limit_and_keep_their_draws(
    tmp_path, monkeypatch, short_defaults
):
    told = r"number of states.*log_path has R-hat.*thinning=640.*hardly affected"
    with pytest.warns(inhmm.ConvergenceWarning, match=told):
        longest = seven.fit(**short_defaults)
    fixed = seven.fit(num_warmup=10, num_samples=200, thinning=64)
    xr.testing.assert_equal(longest["hidden"]["path"], fixed["hidden"]["path"])
    with monkeypatch.context() as patch:
        interrupt_after(patch, 2500)  # at a thinning of 8
        with pytest.raises(KeyboardInterrupt):
            seven.fit(checkpoint=tmp_path / "fit.npz", **short_defaults)
    assert_same_draws(longest, seven.fit(checkpoint=tmp_path / "fit.npz", **short_defaults))


def test_a_run_that_an_earlier_release_ended_stays_ended(tmp_path, monkeypatch, short_defaults):
    path = tmp_path / "fit.npz"
    with monkeypatch.context() as patch:
        patch.setattr(stages, "_MOST_THINNING", 4)
        ended = seven.fit(checkpoint=path, **short_defaults)
    np.savez(path, **dict(np.load(path)) | {"may_stop_early": False})
    assert_same_draws(ended, seven.fit(checkpoint=path, **short_defaults))


@pytest.mark.parametrize("given", [{"num_warmup": 10}, {"num_samples": 200}])
def test_any_length_that_is_given_fixes_the_run(short_defaults, given):
    fixed = seven.fit(num_warmup=10, num_samples=200, thinning=8)
    assert_same_draws(seven.fit(**short_defaults | given), fixed)


@pytest.mark.slow
def test_a_run_with_thinned_paths_starts_anew_and_an_old_call_resumes_it(
    tmp_path, monkeypatch, short_defaults
):
    run, path = short_defaults | {"path_thinning": 2}, tmp_path / "fit.npz"
    longer = seven.fit(**run)
    assert_same_draws(
        longer, seven.fit(num_warmup=1610, num_samples=200, thinning=24, path_thinning=2)
    )
    with monkeypatch.context() as patch:
        interrupt_after(patch, 4000)
        with pytest.raises(KeyboardInterrupt):
            seven.fit(checkpoint=path, **run)
    # The first release wrote such a checkpoint even where the lengths were given.
    given = {"num_warmup": 10, "num_samples": 200}
    assert_same_draws(longer, seven.fit(checkpoint=path, **run | given))


def test_a_chain_with_another_forecast_is_told_from_chance():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 2))
    assert largest_gap(draws) < 0.05
    draws[0, :, 1] += 1  # at most 0.38 from the others, and so 0.29 from the average
    assert largest_gap(draws) == pytest.approx(0.29, abs=0.03)


def test_a_default_run_stops_once_its_chains_agree_and_resumes_between_stages(
    tmp_path, monkeypatch, short_defaults
):
    run, verdicts = short_defaults, []

    def agrees_the_second_time(_, share):
        if share < 1:
            return False
        verdicts.append(bool(verdicts))
        return verdicts[-1]

    monkeypatch.setattr(stages, "agree_well", agrees_the_second_time)
    stopped, fixed = seven.fit(**run), seven.fit(**run | {"thinning": 4})
    assert verdicts == [False, True]
    for group, name in (("sample_stats", "log_path"), ("hidden", "path"), ("slots", "mean")):
        xr.testing.assert_equal(stopped[group][name], fixed[group][name])

    verdicts.clear()
    with monkeypatch.context() as patch:
        interrupt_after(patch, 900)
        with pytest.raises(KeyboardInterrupt):
            seven.fit(checkpoint=tmp_path / "fit.npz", **run)
    assert verdicts == [False]
    assert_same_draws(stopped, seven.fit(checkpoint=tmp_path / "fit.npz", **run))


def test_chains_agree_well_only_with_a_low_r_hat_and_many_effective_draws():
    noise = np.random.default_rng(0).normal(size=(4, 1000))
    assert diagnostics.agree_well({"a": noise, "never changes": 0 * noise})
    assert not diagnostics.agree_well({"a": noise, "b": noise * [[1], [1], [1], [2]]})
    assert not diagnostics.agree_well({"a": noise, "b": np.repeat(noise[:, :80], 12, axis=1)})


def other_prior(x, y=None):
    z = inhmm.hidden_states("z", x, inhmm.StickPrior.paper())
    with inhmm.state_plate():
        variance = inhmm.conjugate("variance", dist.InverseGamma(2.04, 0.5))
        mean = inhmm.conjugate("mean", dist.Normal(0.0, (variance / 0.1) ** 0.5))
    numpyro.sample("y", dist.Normal(mean[z], variance[z] ** 0.5), obs=y)


def make_newer(path):
    with path.open("wb") as file:
        np.savez(file, header=json.dumps({"format": checkpoint.FORMAT + 1}))


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "changes", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), {}, "damaged"),
        (lambda path: path.write_text("my notes"), {}, "damaged"),
        (lambda path: path.write_text(""), {}, "damaged"),
        (flip_a_bit, {}, "damaged"),
        (make_newer, {}, "newer.*Upgrade"),
        (None, {"y": Y + 1e-9}, "different data"),
        (None, {"seed": 1}, "different seed: 0, not 1"),
        (None, {"num_samples": 21}, "different num_samples"),
        (None, {"model": inhmm.models.ihmmp1()}, "different model"),
        (None, {"model": other_prior}, "different model"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_left_as_it_is(tmp_path, damage, changes, message):
    path = tmp_path / "fit.npz"
    seven.fit(checkpoint=path)
    if damage:
        damage(path)
    before = path.read_bytes()
    with pytest.raises(inhmm.CheckpointError, match=message):
        seven.fit(checkpoint=path, **changes)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


CHILD = """
import sys
from inhmm_jax.running import jobs, runner
from tests.support import seven_points
jobs._SECONDS_BETWEEN_SAVES = jobs._RUNNING_OVER_SAVING = 0
runner._SECONDS_BETWEEN_COPIES = 0.05
runner.next_budget = lambda *_: 5
seven_points.fit(checkpoint=sys.argv[1], num_warmup=300, num_samples=4000, thinning=7)
"""


@pytest.mark.slow
def test_a_fit_killed_at_random_moments_resumes_to_the_same_draws(tmp_path):
    path, run = tmp_path / "fit.npz", RUN | {"num_samples": 4000}
    unbroken, done = seven.fit(**run), 0

    def sweeps():
        arrays = checkpoint.read_archive(path, None) if path.exists() else {}
        return sum(arrays.get(f"{chain}/state/sweep", 0) for chain in (0, 1))

    for delay in np.random.default_rng(0).uniform(0, 0.5, 3):
        with subprocess.Popen([sys.executable, "-c", CHILD, path]) as child:
            while sweeps() == done:
                assert child.poll() is None
                time.sleep(0.05)
            time.sleep(delay)
            child.kill()
        assert child.returncode == -signal.SIGKILL
        done = sweeps()
    assert_same_draws(unbroken, seven.fit(checkpoint=path, **run))
