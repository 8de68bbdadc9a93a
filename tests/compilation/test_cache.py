import collections
import concurrent.futures
import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

from inhmm_jax.compilation import cache, disk
from tests.support.compilations import compilations

X = np.arange(3, dtype=np.float32)


def scaled(factor, x):
    return factor * x


@pytest.fixture
def place(tmp_path, monkeypatch):
    """An empty cache."""
    monkeypatch.setenv("INHMM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_entries", collections.OrderedDict())
    return tmp_path / "cache"


def set_for_jax(request, name, value):
    before = jax.config.values[name]
    request.addfinalizer(lambda: jax.config.update(name, before))
    jax.config.update(name, value)


def is_loaded(factor=2):
    """Whether a process with nothing in memory gets the right answer from the disk."""
    cache._entries.clear()
    hits = []

    def listen(event, **_):
        hits.append(event.endswith("cache_hits"))

    jax.monitoring.register_event_listener(listen)
    try:
        np.testing.assert_array_equal(cache.call(scaled, (factor,), X), factor * X)
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return any(hits)


def entries(place):
    return list(place.glob("*-cache"))


def test_a_program_is_compiled_once_and_kept_in_private(place):
    assert [is_loaded(), is_loaded(), is_loaded(3)] == [False, True, False]
    assert len(entries(place)) == 2
    assert not place.stat().st_mode & 0o077


def test_the_settings_of_jax_are_left_as_they_were(place):
    before = dict(jax.config.values)
    is_loaded()
    assert jax.config.values == before
    jax.jit(lambda x: x + 17)(X)
    assert len(entries(place)) == 1


def test_the_default_folder_is_the_users_unless_jax_has_one(monkeypatch, tmp_path, request):
    monkeypatch.delenv("INHMM_CACHE_DIR")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert disk.location() is None
    set_for_jax(request, "jax_compilation_cache_dir", None)
    assert disk.location().is_relative_to(tmp_path)


def test_a_folder_that_is_also_that_of_jax_keeps_the_users_settings(place, request):
    set_for_jax(request, "jax_compilation_cache_dir", f"{place}{os.sep}")
    assert disk.location() is None


def test_an_empty_variable_keeps_nothing(place, monkeypatch, tmp_path, request):
    set_for_jax(request, "jax_persistent_cache_min_compile_time_secs", 1e9)
    monkeypatch.setenv("INHMM_CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert [is_loaded(11), is_loaded(11)] == [False, False]
    assert not list(tmp_path.iterdir())


def test_turning_off_the_cache_of_jax_turns_off_this_one(place, request):
    set_for_jax(request, "jax_enable_compilation_cache", False)
    assert disk.location() is None


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_is_not_used(place, mode, caplog, request):
    set_for_jax(request, "jax_persistent_cache_min_compile_time_secs", 1e9)
    is_loaded(12)
    place.chmod(mode)
    assert [is_loaded(12), is_loaded(13)] == [False, False]
    assert len(entries(place)) == 1
    assert caplog.text.count("chmod 700") == 1


@pytest.mark.parametrize("kept", [0, 100])
def test_a_damaged_entry_costs_a_compile(place, kept):
    is_loaded()
    (entry,) = entries(place)
    entry.write_bytes(entry.read_bytes()[:kept])
    with pytest.warns(UserWarning, match="compilation cache"):
        assert not is_loaded()


def test_a_folder_that_cannot_be_made_costs_a_compile(place, caplog, request):
    set_for_jax(request, "jax_persistent_cache_min_compile_time_secs", 1e9)
    place.touch()
    assert [is_loaded(14), is_loaded(14)] == [False, False]
    assert "INHMM_CACHE_DIR" in caplog.text


def test_threads_share_one_compile_and_do_not_wait_for_other_programs(place):
    both_tracing = threading.Barrier(2, timeout=60)

    def meeting(factor, x):
        both_tracing.wait()
        assert cache.is_compiling()
        return factor * x

    with compilations() as seen, concurrent.futures.ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda factor: cache.call(meeting, (factor,), X), [2, 3, 2, 3]))
    np.testing.assert_array_equal(results, np.outer([2, 3, 2, 3], X))
    assert len(seen) == 2
    assert not cache.is_compiling()


def test_what_was_being_traced_at_an_interrupt_is_not_used_again(place):
    factors = [2]

    def reads_a_variable(x):
        cache.forget_unfinished()
        return factors[-1] * x

    cache.call(reads_a_variable, (), X)
    factors.append(3)
    np.testing.assert_array_equal(cache.call(reads_a_variable, (), X), 3 * X)


FRESH_PROCESS = """
import numpy as np, numpyro.distributions as dist
import inhmm_jax as inhmm
from tests.support import seven_points as seven

idata = seven.fit()
print(inhmm.forecast(seven.MODEL, idata, [0.0]).mean().item())
inhmm.with_predictive(seven.MODEL, idata)
print(*dist.Normal.gather_pytree_data_fields(), *dist.InverseGamma.gather_pytree_data_fields())
"""


@pytest.mark.slow
def test_a_second_process_finds_every_program_of_a_fit_and_its_forecast(tmp_path):
    def run(seed):
        environment = os.environ | {"INHMM_CACHE_DIR": str(tmp_path), "PYTHONHASHSEED": str(seed)}
        printed = subprocess.check_output([sys.executable, "-c", FRESH_PROCESS], env=environment)
        return *printed.splitlines(), set(entries(tmp_path))

    (mean, order, kept), (again, other_order, kept_later) = run(1), run(6)
    assert order != other_order  # or this would not show that the fields find their places
    assert len(kept) > 5
    assert (again, kept_later) == (mean, kept)
