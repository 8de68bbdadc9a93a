"""What stands in for a GPU."""

import functools
import os
import subprocess
import sys
from collections import OrderedDict
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest

import inhmm_jax as inhmm
from inhmm_jax.compilation import cache
from inhmm_jax.data.observations import read_observations
from inhmm_jax.hmm.sticks import log_path
from inhmm_jax.program.reading import read_problem
from inhmm_jax.running import hardware, memory, runner
from inhmm_jax.running.hardware import Hardware
from inhmm_jax.running.host_chain import Chain
from inhmm_jax.running.jobs import Job
from inhmm_jax.running.placement import Vectorized
from inhmm_jax.running.runner import Group, run_chains
from inhmm_jax.running.settings import Settings
from inhmm_jax.sweep.chain_state import Capacity, capacity_of, shrink
from inhmm_jax.sweep.initialization import fit_mixture
from tests.support.seven_points import MODEL, X, Y, fit

SHARDED = """
import jax
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem
from inhmm_jax.compilation import cache
from inhmm_jax.running import jobs
from inhmm_jax.running import settings
from inhmm_jax.sweep import chain_state as state
from tests.support import seven_points as seven

spread, compiled = set(), cache.compiled
def watch(function, static, *arguments, **options):
    if function.__name__ == "over_chains":
        spread.add(len(jax.tree.leaves(arguments)[0].sharding.device_set))
    return compiled(function, static, *arguments, **options)
cache.compiled = watch

problem = read_problem(seven.MODEL, read_observations(seven.X, seven.Y))
job = jobs.Job(problem, settings.Settings(200, 5000, 6, 2))
for chain in job.chains:
    chain.first_capacity = state.Capacity(24, 256)
hardware = jobs.Hardware(devices=jax.devices(), backend="jax")
jobs.run_jobs([job], hardware, jobs.Progress(0, shown=False))
assert spread == {2}, spread
errors = seven.errors(job.result())
assert max(errors.values()) < 0.015, errors
"""
ON_THE_SECOND = """
import jax
import inhmm_jax as inhmm
from inhmm_jax.compilation import cache
from tests.support.seven_points import MODEL, X, Y

used, compiled = set(), cache.compiled
def watch(*arguments, **options):
    executable = compiled(*arguments, **options)
    used.update(*(one.device_set for one in jax.tree.leaves(executable.output_shardings)))
    return executable

from inhmm_jax.native.availability import obstacle
assert obstacle() is None
cache.compiled, second = watch, jax.devices()[1:]
run = {"num_warmup": 5, "num_samples": 5, "progress_bar": False}
inhmm.fit(MODEL, X, Y, devices=second, **run)
fits = inhmm.fit_batch(MODEL, [X], [Y], devices=second, **run)
inhmm.forecast(MODEL, inhmm.update(MODEL, fits, [[0.1]], [[0.2]], **run), [0.0])
assert used == set(second), used
"""
UNDER_NUMPYRO = """
import jax, numpy as np
from numpyro.infer import MCMC
from inhmm_jax import BeamGibbs
from tests.support.seven_points import EXACT, MODEL, X, Y

assert jax.local_device_count() == 2  # or NumPyro would run the chains in turn
run = {"num_warmup": 200, "num_samples": 7500, "num_chains": 2, "progress_bar": False}
mcmc = MCMC(BeamGibbs(MODEL), chain_method="parallel", **run)
mcmc.run(jax.random.key(0), X, Y)
counts = np.asarray(mcmc.get_samples(group_by_chain=True)["num_states"])
assert counts.shape == (2, 7500) and (counts[0] != counts[1]).mean() > 0.3
shares = np.bincount(counts.ravel(), minlength=8) / counts.size
np.testing.assert_allclose(shares, EXACT["num_states_probability"], atol=0.015 * np.sqrt(20))
"""


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("script", [SHARDED, UNDER_NUMPYRO], ids=["vectorized", "BeamGibbs"])
def test_chains_on_two_devices_have_the_exact_posterior(script):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=900)


@pytest.mark.slow
def test_every_step_runs_on_the_chosen_device():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", ON_THE_SECOND], env=environment, check=True, timeout=900)


def test_only_a_large_job_goes_to_a_gpu_unless_it_is_sent_there(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(hardware, "num_cores", lambda: 8)
    assert [Hardware().for_chains(n).is_vectorized for n in (4, 799, 800)] == [False, False, True]
    assert not Hardware(backend="native").for_chains(4000).is_vectorized
    assert Hardware(devices=jax.devices()).for_chains(1).is_vectorized


@pytest.mark.parametrize(("chains", "width"), [(3, 4), (100, 128), (2256, 2304)])
def test_few_places_are_spare(chains, width):
    assert len(Vectorized(jax.devices()[:1]).place([np.zeros(1)] * chains)) == width


@pytest.mark.slow
@pytest.mark.parametrize("is_foreseen", [True, False])
def test_chains_that_have_no_room_together_go_on_in_parts(is_foreseen, monkeypatch):
    run, widths = {"num_chains": 4, "chain_method": "vectorized", "num_samples": 80}, []
    call, whole = runner.Group._call, fit(**run)

    def call_if_there_is_room(group, going, _budget):
        if group.placement.width > 2 and group.sweeps.max() > 120:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        widths.append(group.placement.width)
        return call(group, going, 30)

    monkeypatch.setattr(runner.Group, "_call", call_if_there_is_room)
    if is_foreseen:
        per_chain = mock.Mock(side_effect=lambda one: jax.tree.leaves(one.out_info)[0].shape[0])
        monkeypatch.setattr(memory, "bytes_on_device", per_chain)
        monkeypatch.setattr(memory, "device_bytes", lambda _: 2)
    parts = fit(**run)
    assert set(widths) == ({2} if is_foreseen else {2, 4})
    np.testing.assert_allclose(parts["posterior"]["mean"], whole["posterior"]["mean"], 1e-3, 1e-3)


def test_shrinking_a_state_changes_no_density():
    problem = read_problem(MODEL, read_observations(X, Y))
    chain = Chain(problem, Settings(10, 10), (0,))
    run_chains([chain], Hardware())
    states = (chain.state, shrink(problem.program, chain.state))
    assert [capacity_of(state) for state in states] == [(24, 128), (16, 32)]
    steps = jax.device_put(chain.data.steps)
    before, after = (jax.jit(log_path)(state.hidden, steps) for state in states)
    assert after == pytest.approx(before)
    np.testing.assert_array_equal(*(one.params["mean"][one.hidden.path] for one in states))


@pytest.mark.slow
def test_a_vectorized_batch_survives_one_series_outgrowing_its_capacity():
    def job(y, slots):
        job = Job(
            read_problem(MODEL, read_observations(np.arange(16.0), y)), Settings(100, 100, 1, 20)
        )
        job.chains[0].first_capacity = Capacity(slots, 256)
        return job

    wide = np.repeat(np.linspace(-6, 6, 8), 2)
    narrow = np.random.default_rng(0).normal(0, 0.1, size=16)
    jobs = [job(wide, 8), job(narrow, 8)]
    run_chains([one.chains[0] for one in jobs], Hardware("vectorized", backend="native"))
    assert jobs[0].chains[0].has_grown
    for one in jobs:
        assert np.isfinite(one.result()["sample_stats"]["log_path"].values).sum() == 100


@pytest.mark.slow
def test_vectorized_chains_make_the_draws_that_they_make_alone():
    with jax.enable_x64(True):
        run = {"num_chains": 3, "num_samples": 50, "backend": "native"}
        alone, together = (fit(chain_method=how, **run) for how in ("parallel", "vectorized"))
    for group in ("posterior", "sample_stats", "hidden"):
        for name, values in alone[group].data_vars.items():
            np.testing.assert_allclose(values, together[group][name], 1e-5, 1e-5, err_msg=name)


@pytest.mark.slow
def test_the_sweep_lowers_for_cuda_at_full_precision_with_no_host_callback(monkeypatch):
    model = inhmm.models.switching("student_t", lags=1)  # both gradient moves, and gaps
    problem = read_problem(model, read_observations(X, np.where(np.arange(7) == 3, np.nan, Y)))
    chain = Chain(problem, Settings(), (0,))
    start = functools.partial(fit_mixture, problem.program, chain.first_capacity.slots)
    shapes = jax.eval_shape(start, *chain.mixture_arguments())
    chain.start_from(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))
    chain.state = shrink(problem.program, chain.state)

    def for_cuda(lowered, _options):
        return SimpleNamespace(text=lowered.as_text(), memory_analysis=lambda: None)

    def lower(function, *arguments, donates_first):
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))

    for name, stand_in in {"lower": lower, "_compile": for_cuda, "_entries": OrderedDict()}.items():
        monkeypatch.setattr(cache, name, stand_in)
    text = Group([chain] * 4, [chain.state] * 4, Vectorized(jax.devices()[:1]), "jax").advance.text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert not any(
        word in text for word in ("python_gpu_callback", "python_cpu_callback", "infeed", "outfeed")
    )


def test_an_unknown_chain_method_is_refused():
    with pytest.raises(ValueError, match="'parallel' or 'vectorized'"):
        inhmm.fit(inhmm.models.inhmm1(), X, Y, chain_method="gpu")
