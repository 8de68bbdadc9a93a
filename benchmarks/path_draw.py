"""One path draw of the JAX kernels, sticks included, against dynamax on the same sticks.

python -m benchmarks.path_draw [--quick]
"""

import argparse
import statistics
import time
from collections.abc import Callable

import dynamax
import jax
import jax.numpy as jnp
import numpy as np
from dynamax.hidden_markov_model import hmm_posterior_sample
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

from benchmarks.designs import simulate
from inhmm_jax.compilation.cache import compiler_options
from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import StickPrior, numbers_of
from inhmm_jax.hmm.scaling import learn_scaling, stick_coordinates
from inhmm_jax.moves.beam_path import draw_path
from inhmm_jax.moves.slices import Beam
from inhmm_jax.numerics.keys import as_key
from inhmm_jax.numerics.streams import Stream

LENGTH, STATES, KEY = 500, 16, jnp.zeros(2, jnp.uint32)
Problem = tuple[st.Hidden, Beam, st.Steps, Float[Array, "states time"]]


def make_problem() -> Problem:
    """Design 1's data, sticks from the paper's prior, and a beam with every state open."""
    data, prior = simulate(1, LENGTH, seed=0), StickPrior.paper()
    x, grid = stick_coordinates(data.x[:, None], learn_scaling(data.x[:, None], prior), prior)
    steps = st.Steps(
        jnp.asarray(x), jnp.asarray(grid), jnp.arange(LENGTH) == 0, jnp.ones(LENGTH, bool)
    )
    label, pooling = jnp.arange(STATES, dtype=jnp.int32), st.Pooling(jnp.zeros(()), jnp.ones(()))
    sticks = st.prior_sticks(
        Stream(KEY, jnp.int32(-1)),
        label,
        st.own_rows(label, label),
        pooling,
        numbers_of(prior),
        1,
        1,
    )
    hidden = st.Hidden(jnp.zeros(LENGTH, jnp.int32), label, sticks, pooling)
    beam = Beam(label, label, jnp.int32(STATES), jnp.int32(STATES), None, jnp.full_like(label, -1))
    means = np.resize(data.intercept, STATES)[:, None]
    return hidden, beam, steps, norm.logpdf(data.y, means, data.sigma)


def with_inhmm(sweep: Int[Array, ""], problem: Problem) -> Int[Array, " time"]:
    hidden, beam, steps, log_likelihood = problem
    return draw_path(Stream(KEY, sweep), hidden, beam, steps, log_likelihood, (STATES,))[0].path


def with_dynamax(sweep: Int[Array, ""], problem: Problem) -> Int[Array, " time"]:
    hidden, _, steps, log_likelihood = problem
    alpha, _, beta, centre = hidden.sticks[:4]
    penalty = beta[:, 0] * (steps.x[0, :, None] - steps.grid[0, centre[:, 0]]) ** 2
    stop = norm.cdf(alpha.T - penalty[:, None])
    passed = jnp.cumprod(1 - stop[..., :-1], axis=-1)
    table = stop * jnp.concatenate([jnp.ones_like(stop[..., :1]), passed], axis=-1)
    # dynamax's matrix t leaves step t, so it takes the predictor of step t + 1.
    return hmm_posterior_sample(as_key(KEY, sweep), table[0, 0], table[1:, 1:], log_likelihood.T)[1]


def time_draws(draw: Callable, sweeps: list[Array], problem: Problem) -> tuple[float, np.ndarray]:
    """The seconds that a draw takes, and the paths."""
    start = time.perf_counter()
    paths = [draw(sweep, problem).block_until_ready() for sweep in sweeps]
    return (time.perf_counter() - start) / len(sweeps), np.array(paths)


def largest_disagreement(first: np.ndarray, second: np.ndarray) -> float:
    """The largest gap between two samples' shares of a state at a step, in standard errors."""
    a, b = ((paths[..., None] == np.arange(STATES)).sum(0) for paths in (first, second))
    variance = (a + b) * (1 - (a + b) / (2 * len(first)))
    return float((np.abs(a - b)[variance > 0] / np.sqrt(variance[variance > 0])).max())


def main() -> None:
    parser = argparse.ArgumentParser(description="Time one path draw against dynamax.")
    parser.add_argument("--quick", action="store_true", help="few draws, to check that it runs")
    rounds, count = (3, 30) if parser.parse_args().quick else (15, 200)
    problem = make_problem()
    sweeps = list(jnp.arange(rounds * count))
    draws = {  # both with the options that `fit` compiles with
        name: jax.jit(function).lower(sweeps[0], problem).compile(compiler_options())
        for name, function in (("inhmm_jax", with_inhmm), ("dynamax", with_dynamax))
    }
    for draw in draws.values():
        time_draws(draw, sweeps[:5], problem)

    seconds: dict[str, list[float]] = {name: [] for name in draws}
    paths: dict[str, list[np.ndarray]] = {name: [] for name in draws}
    for turn in range(rounds):  # taking turns spreads any drift in speed over both
        for name, draw in draws.items():
            elapsed, drawn = time_draws(draw, sweeps[turn::rounds], problem)
            seconds[name].append(elapsed)
            paths[name].append(drawn)
    gap = largest_disagreement(*(np.concatenate(drawn) for drawn in paths.values()))
    if gap > 6:
        raise SystemExit(f"The two posteriors differ by {gap:.1f} standard errors.")

    print(f"T = {LENGTH}, {STATES} states, {problem[3].dtype}, {jax.default_backend()}")
    print(f"JAX {jax.__version__}, dynamax {dynamax.__version__}")
    for name, values in seconds.items():
        print(f"{name:10} {statistics.median(values) * 1e6:8.0f} µs a draw")
    ratios = np.divide(seconds["dynamax"], seconds["inhmm_jax"])
    print(
        f"dynamax / inhmm_jax: {np.median(ratios):.2f} "
        f"({ratios.min():.2f} to {ratios.max():.2f} over {rounds} rounds)"
    )
    print(f"largest gap between the posteriors: {gap:.1f} standard errors")


if __name__ == "__main__":
    main()
