import io
import signal
import subprocess
import sys
import threading
import types

import numpy as np
import pytest

import inhmm_jax as inhmm
from inhmm_jax.compilation import cache
from inhmm_jax.results import diagnostics
from inhmm_jax.running import progress, runner, settings
from inhmm_jax.running.progress import Progress
from tests.support import seven_points as seven


def stages(printed):
    return [line.partition(":")[0] for line in printed.splitlines() if " sweeps after " in line]


def test_a_log_gets_a_line_for_each_stage_of_a_fit(monkeypatch, capsys):
    seven.fit()
    assert not stages(capsys.readouterr().err)
    seen_in_warm_up, enter, next_budget = threading.Event(), Progress.enter, runner.next_budget

    def enter_and_tell(bar, stage, **options):
        enter(bar, stage, **options)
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
    printed = capsys.readouterr().err
    named = [stage for stage in stages(printed) if stage not in ("compiling", "growing")]
    assert list(dict.fromkeys(named)) == ["warm-up", "sampling", "sampling longer", "done"]
    assert "done: 102,800 of 102,800 sweeps" in printed
    assert "\r" not in printed


def test_a_long_run_logs_few_lines(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    with Progress(1000, shown=True) as bar:
        for _ in range(1000):
            bar.update(1)
            bar.enter("sampling")
    assert stages(capsys.readouterr().err) == ["sampling"] * 5 + ["done"]


@pytest.mark.parametrize("place", ["terminal", "notebook"])
@pytest.mark.parametrize("stage", ["compiling", "growing"])
def test_the_bar_names_the_wait_although_the_caller_is_busy(monkeypatch, place, stage):
    is_named = threading.Event()

    class Screen(io.StringIO):
        def isatty(self):
            return place == "terminal"

        def write(self, text):
            if text.startswith(f"\r{stage}:"):
                is_named.set()
            return super().write(text)

    def slow_to_trace(x):
        assert is_named.wait(60)
        return x

    monkeypatch.setattr(sys, "stderr", screen := Screen())
    if place == "notebook":
        shell = types.SimpleNamespace(kernel=None)
        monkeypatch.setitem(
            sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell)
        )
        monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with Progress(10, shown=True) as bar:
        bar.enter("warm-up", has_grown=stage == "growing")
        cache.call(slow_to_trace, (), np.float32(0))
        bar.update(10)
    assert screen.getvalue().rpartition("\r")[2].startswith("done: 100%")


def test_diagnostics_are_measured_once(monkeypatch):
    measure, calls = diagnostics._measure, []
    monkeypatch.setattr(diagnostics, "_measure", lambda values: calls.append(1) or measure(values))
    monkeypatch.setattr(diagnostics, "_measured", {})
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
