"""A baseline: NumPyro's NUTS on the paper's model, truncated to 8 states, with the path summed out.

The filter runs in scaled probabilities with the sticks outside the scan, which is faster than
NumPyro's own enumeration. Each chain has a thread, and all call one compiled function.
"""

import concurrent.futures
import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model

STATES = 8


def model(x, y, x_next, centre):
    """`centre` is the least-squares fit for the regression model, and None for the other."""
    alpha = numpyro.sample("alpha", dist.Normal(2, 1).expand([STATES + 1, STATES - 1]))
    beta = numpyro.sample("beta", dist.TruncatedNormal(2, 2 / 3, low=0).expand([STATES - 1]))
    # Gradients need a continuous centre: uniform on the percentiles of x.
    level = numpyro.sample("level", dist.Uniform(0.01, 0.99).expand([STATES - 1]))
    place = jnp.interp(
        level, jnp.linspace(0.01, 0.99, 50), jnp.quantile(x, np.linspace(0.01, 0.99, 50))
    )
    every_x = jnp.append(x, x_next)
    if centre is None:
        variance = numpyro.sample("variance", dist.InverseGamma(2.04, 0.208).expand([STATES]))
        mean = (
            numpyro.sample("mean", dist.Normal(0, jnp.sqrt(variance / 0.1))) + 0 * every_x[:, None]
        )
    else:
        variance = numpyro.sample("variance", dist.InverseGamma(2.04, 0.208))
        eta = numpyro.sample("eta", dist.Normal(centre, 1).expand([STATES, 2]))
        mean = eta[:, 0] + eta[:, 1] * every_x[:, None]

    stop = ndtr(alpha.T[:, :, None] - (beta[:, None] * (every_x - place[:, None]) ** 2)[:, None])
    left, columns = jnp.ones_like(stop[0]), []
    for stick in stop:
        columns.append(left * stick)
        left *= 1 - stick
    moves = jnp.stack([*columns, left]).transpose(2, 1, 0)
    log_likelihood = dist.Normal(mean[:-1], jnp.sqrt(variance)).log_prob(y[:, None])
    top = jax.lax.stop_gradient(log_likelihood.max(1, keepdims=True))
    weights = moves[:-1] * jnp.exp(log_likelihood - top)[:, None]

    def step(belief, weight):
        joint = (belief[:, None] * weight).sum(0)
        return joint / joint.sum(), joint.sum()

    first = weights[0, 0]
    belief, totals = jax.lax.scan(step, first / first.sum(), weights[1:, 1:])
    log_evidence = jnp.log(first.sum()) + jnp.log(totals).sum() + top.sum()
    numpyro.factor("y", log_evidence)
    numpyro.deterministic("log_evidence", log_evidence)
    numpyro.deterministic("forecast_mean", belief @ moves[-1, 1:] @ mean[-1])


@functools.partial(jax.jit, static_argnames=["warmup", "draws"])
def _chain(key, data, warmup, draws):
    start_key, run_key = jax.random.split(key)
    start, potential, constrain, _ = initialize_model(
        start_key, model, model_args=data, init_strategy=numpyro.infer.init_to_median(num_samples=3)
    )
    init, step = hmc(potential)
    state = init(start.z, warmup, rng_key=run_key, max_tree_depth=8)

    def advance(state, _):
        state = step(state)
        values = constrain(state.z)
        return state, {name: values[name] for name in ("log_evidence", "forecast_mean")}

    kept = jax.lax.scan(advance, state, length=warmup + draws)[1]
    return {name: values[warmup:] for name, values in kept.items()}


def compile_sampler(x, y, x_next, *, regression, warmup, draws, chains=4):
    """A function that runs the chains, and returns each quantity as (chains, draws)."""
    data = (x, y, x_next, np.polyfit(x, y, 1)[::-1] if regression else None)
    keys = list(jax.random.split(jax.random.key(0), chains))
    options = {
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_prefer_vector_width": 512,
    }
    with numpyro.validation_enabled(False):
        chain = _chain.lower(keys[0], data, warmup, draws).compile(options)

    def run():
        with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
            runs = list(pool.map(lambda key: jax.device_get(chain(key, data)), keys))
        return {name: np.stack([one[name] for one in runs]) for name in runs[0]}

    return run
