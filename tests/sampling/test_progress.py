import io
import platform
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
from inhmm_jax.running import progress, settings
from inhmm_jax.running.host_chain import Chain
from inhmm_jax.running.progress import Progress
from tests.support import seven_points as seven


def stages(printed):
    return [line.partition(":")[0] for line in printed.splitlines() if " sweeps after " in line]


def test_a_log_gets_a_line_for_each_stage_of_a_fit(monkeypatch, capsys):
    seven.fit()
    assert not stages(capsys.readouterr().err)
    seen_in_warm_up, enter, next_stops = threading.Event(), Progress.enter, Chain.next_stops

    def enter_and_tell(bar, stage, **options):
        enter(bar, stage, **options)
        if stage == "warm-up":
            seen_in_warm_up.set()

    def wait_to_be_seen(chain, budget):
        assert not chain.sweep or seen_in_warm_up.wait(60)
        return next_stops(chain, budget)

    monkeypatch.setattr(Progress, "enter", enter_and_tell)
    monkeypatch.setattr(Chain, "next_stops", wait_to_be_seen)
    monkeypatch.setattr(diagnostics, "MIN_ESS", 10_000)
    monkeypatch.setattr(diagnostics, "GOOD_ESS", 10_000)
    monkeypatch.setattr(settings, "NUM_WARMUP", 200)
    monkeypatch.setattr(settings, "NUM_SAMPLES", 200)
    seven.fit(num_warmup=None, num_samples=None, thinning=None, progress_bar=True)
    printed = capsys.readouterr().err
    named = [stage for stage in stages(printed) if stage not in ("compiling", "growing")]
    assert list(dict.fromkeys(named)) == ["warm-up", "sampling", "sampling longer", "done"]
    assert "done: 26,000 of 26,000 sweeps" in printed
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


# The stand-ins never finish, so a process that waited for them would fail at the timeout.
ENDLESS = """
import signal, sys, threading
import jax
from inhmm_jax.compilation import cache
from tests.support import seven_points as seven

def announce():
    if threading.current_thread() is not threading.main_thread():
        print("busy", flush=True)
        return True

def trace(*arguments, lower=cache.lower):
    if announce():
        while True:
            pass
    return lower(*arguments)

def compile(*_):
    busy = jax.jit(lambda a: jax.lax.fori_loop(0, 9, lambda _, a: a @ a, a))
    busy(square := jax.numpy.eye(300))
    announce()
    while True:  # nearly always in XLA, and so it returns from there while Python is closing
        busy(square).block_until_ready()

signal.signal(signal.SIGINT, signal.default_int_handler)
setattr(cache, *{"tracing": ("lower", trace), "compiling": ("_compile", compile)}[sys.argv[1]])
try:
    seven.fit(progress_bar=True)
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="elsewhere the exit waits for XLA")
@pytest.mark.parametrize("phase", ["tracing", "compiling"])
def test_ctrl_c_ends_the_process_without_waiting_for_the_compiler(phase, monkeypatch):
    monkeypatch.setenv("INHMM_CACHE_DIR", "")
    with subprocess.Popen([sys.executable, "-c", ENDLESS, phase], stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline().startswith(b"busy")
            child.send_signal(signal.SIGINT)
            assert child.wait(120) == 130
        finally:
            child.kill()
