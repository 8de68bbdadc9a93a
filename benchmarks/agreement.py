"""Timing a fit, and how well its chains agree."""

import contextlib
import time
from unittest import mock

import arviz
import numpy as np
import xarray as xr

BRIEF = {"num_warmup": 10, "num_samples": 10, "thinning": 1}


def worst(quantities: dict[str, np.ndarray]) -> dict[str, float]:
    varying = {name: values * 1.0 for name, values in quantities.items() if np.ptp(values) > 0}
    draws = xr.Dataset({name: (("chain", "draw"), values) for name, values in varying.items()})
    ess, r_hat = arviz.ess(draws), arviz.rhat(draws)
    return {
        "ess": min(float(ess[n]) for n in varying),
        "r_hat": max(float(r_hat[n]) for n in varying),
    }


def compile_for_a_long_run(fit) -> None:
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(AttributeError):  # the last release has another program for those
            stack.enter_context(mock.patch("inhmm_jax.running.threads._JOIN_INSTEAD", 0))
            stack.enter_context(mock.patch("inhmm_jax.running.threads._JOIN_AS_WELL", 0))
        fit(**BRIEF, num_chains=1)


def timed(run):
    began = time.perf_counter()
    return run(), time.perf_counter() - began
