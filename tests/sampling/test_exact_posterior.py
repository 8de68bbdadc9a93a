import jax
import numpy as np
import pytest

from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem
from inhmm_jax.running.hardware import Hardware
from inhmm_jax.running.jobs import Job
from inhmm_jax.running.runner import run_chains
from inhmm_jax.running.settings import Settings
from inhmm_jax.sweep.chain_state import Capacity, capacity_of
from tests.support import seven_points
from tests.support.seven_points import MODEL, X, Y

BOUND = 0.015
DRAWS = {"num_warmup": 500, "num_samples": 15_000, "num_chains": 2}
# The bound is stated for 300,000 sweeps. The default sampler is held to it in 90,000.
THINNING = {"default": 3, "paper": 10}


def assert_first_label_within_its_own_error(idata):
    """The paper's moves change the order of the states once in thousands of sweeps. After 300,000,
    this probability has a standard error of 0.03 in `benchmarks/paper_loops.py` too."""
    hidden = idata["hidden"]
    first = np.take_along_axis(hidden["label"].values, hidden["path"].values[..., :1], -1)
    batches = (first.reshape(20, -1, 1) == np.arange(6)).mean(1)
    error = np.abs(batches.mean(0) - seven_points.EXACT["first_label_probability"][:6])
    assert (error < np.maximum(BOUND, 4 * batches.std(0, ddof=1) / np.sqrt(20))).all(), error


def assert_exact(idata, sampler="default"):
    errors = seven_points.errors(idata)
    if sampler == "paper":
        assert_first_label_within_its_own_error(idata)
        del errors["first_label"]
    print({name: round(float(error), 4) for name, error in errors.items()})
    assert all(error < BOUND for error in errors.values()), errors


@pytest.mark.newest
@pytest.mark.parametrize(
    ("sampler", "backend", "dtype"),
    [
        ("default", "native", "float32"),
        pytest.param("default", "native", "float64", marks=pytest.mark.slow),
        pytest.param("default", "jax", "float32", marks=pytest.mark.slow),
        pytest.param("paper", "jax", "float32", marks=pytest.mark.slow),
    ],
)
def test_the_posterior_is_exact(sampler, backend, dtype):
    with jax.enable_x64(dtype == "float64"):
        run = {"sampler": sampler, "backend": backend, "thinning": THINNING[sampler]}
        idata = seven_points.fit(**run, **DRAWS)
        assert idata.attrs["inhmm_backend"] == backend
        assert idata["posterior"]["mean"].dtype == dtype
        assert_exact(idata, sampler)


@pytest.mark.slow
def test_growing_from_a_tiny_capacity_keeps_the_posterior():
    problem, tiny = read_problem(MODEL, read_observations(X, Y)), Capacity(slots=6, sticks=16)
    settings = Settings(thinning=THINNING["default"], **DRAWS)
    job = Job(problem, settings)
    for chain in job.chains:
        chain.first_capacity = tiny
    run_chains(job.chains, Hardware(backend="native"))
    for chain in job.chains:
        assert chain.error is None
        assert capacity_of(chain.state).slots > tiny.slots
        assert capacity_of(chain.state).sticks > tiny.sticks
    assert_exact(job.result())
