import io
import re
import signal
import subprocess
import sys
import threading
import time

import arviz
import numpy as np
import pytest

import inhmm_jax as inhmm
from inhmm_jax.compilation import cache
from inhmm_jax.results import diagnostics
from inhmm_jax.running import progress, runner, settings
from inhmm_jax.running.progress import Progress
from tests.support import seven_points as seven


def test_a_fit_names_each_stage_and_counts_every_sweep(monkeypatch, capsys):
    seven.fit()
    assert "sweeps" not in capsys.readouterr().err
    entered, seen_in_warm_up = [], threading.Event()
    enter, next_budget = Progress.enter, runner.next_budget

    def enter_and_tell(bar, stage, **options):
        enter(bar, stage, **options)
        entered.append(stage)
        if stage == "warm-up":
            seen_in_warm_up.set()

    def wait_to_be_seen(sweeps, seconds):
        assert seen_in_warm_up.wait(60)
        return next_budget(sweeps, seconds)

    monkeypatch.setattr(Progress, "enter", enter_and_tell)
    monkeypatch.setattr(runner, "next_budget", wait_to_be_seen)
    monkeypatch.setattr(diagnostics, "MIN_ESS", 10_000)
    monkeypatch.setattr(diagnostics, "GOOD_ESS", 10_000)
    monkeypatch.setattr(settings, "NUM_WARMUP", 200)
    monkeypatch.setattr(settings, "NUM_SAMPLES", 200)
    seven.fit(num_warmup=None, num_samples=None, thinning=None, progress_bar=True)
    named = [stage for stage in dict.fromkeys(entered) if stage not in ("starting", "growing")]
    assert named == ["warm-up", "sampling", "sampling longer"]
    assert re.search(r"\rdone: 100%.* 103k/103k", capsys.readouterr().err)


def test_a_log_gets_few_updates(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_SECONDS_ON_SCREEN", 0.001)
    with Progress(100, shown=True) as bar:
        bar.enter("sampling")
        for _ in range(100):
            bar.update(1)
            time.sleep(0.002)
    assert capsys.readouterr().err.count("\rsampling") == 1


@pytest.mark.parametrize("stage", ["compiling", "growing"])
def test_the_bar_names_the_wait_although_the_caller_is_busy(monkeypatch, stage):
    is_named = threading.Event()

    class Screen(io.StringIO):
        def write(self, text):
            if text.startswith(f"\r{stage}:"):
                is_named.set()
            return super().write(text)

    def slow_to_trace(x):
        assert is_named.wait(60)
        return x

    monkeypatch.setattr(sys, "stderr", screen := Screen())
    with Progress(10, shown=True) as bar:
        bar.enter("warm-up", has_grown=stage == "growing")
        cache.call(slow_to_trace, (), np.float32(0))
        bar.update(10)
    assert screen.getvalue().rpartition("\r")[2].startswith("done: 100%")


def test_diagnostics_are_measured_once(monkeypatch):
    measure, calls = arviz.ess, []
    monkeypatch.setattr(arviz, "ess", lambda values: calls.append(1) or measure(values))
    diagnostics._r_hat_and_ess.cache_clear()
    monkeypatch.setattr(diagnostics, "MAX_R_HAT", 2)
    monkeypatch.setattr(diagnostics, "MIN_ESS", 1)
    table = inhmm.diagnostics(seven.fit(num_samples=200, thinning=None))
    assert len(calls) == len(table)


ENDLESS = """
import signal, sys
from inhmm_jax.running import runner
from tests.support import seven_points as seven

def announcing(function):
    return lambda *arguments: print("busy", flush=True) or function(*arguments)

signal.signal(signal.SIGINT, signal.default_int_handler)
owner, name = (runner.cache, "_busy") if sys.argv[1] == "compiling" else (runner, "next_budget")
runner.Hardware().backend_for("default")
setattr(owner, name, announcing(getattr(owner, name)))
try:
    seven.fit(num_warmup=10**9, checkpoint=sys.argv[2])
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.slow
@pytest.mark.parametrize("phase", ["compiling", "sampling"])
def test_ctrl_c_ends_the_process_and_the_checkpoint_has_its_sweeps(phase, tmp_path):
    command = [sys.executable, "-c", ENDLESS, phase, tmp_path / "fit.npz"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline().startswith(b"busy")
            child.send_signal(signal.SIGINT)
            assert child.wait(120) == 130
        finally:
            child.kill()
    with np.load(tmp_path / "fit.npz") as saved:
        assert phase == "compiling" or any(saved.get(f"{n}/state/sweep", 0) for n in (0, 1))
