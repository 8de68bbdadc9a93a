"""How long a user waits for an answer, against the last release: `python -m benchmarks.waiting`.

The wait is the wall time from starting Python to holding a forecast and a table of states, for
`switching()` on 400 rows with defaults; or to the end of `inhmm demo`. The versions alternate,
with another seed in each round, and the rounds are averaged. The release is taken from git.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.release import PRELUDE, REPOSITORY, unpack

BRIEF = {"num_warmup": 10, "num_samples": 10, "thinning": 1}
DEMO = "import runpy; runpy.run_module('inhmm_jax', run_name='__main__')"

# It runs under either version, so it uses public names only.
SCRIPT = """
import json, sys, time
import numpy as np
import inhmm_jax as inhmm

emissions, run, counts_compiles = json.loads(sys.argv[1])
rng = np.random.default_rng(0)
x, state, y = rng.normal(size=412), 0, np.zeros(400)
for t in range(400):
    state ^= rng.random() < 1 / (1 + np.exp(2.5 + (1.5 if state else -1.5) * x[t]))
    y[t] = 3 * state + rng.normal()

def fit(rows=400, prior=None, **changes):
    model = inhmm.models.switching(prior=prior, **emissions)
    return model, inhmm.fit(model, x[:rows], y[:rows], progress_bar=False, **run | changes)

def answer(horizon=6, **changes):
    model, idata = fit(**changes)
    forecast = inhmm.forecast(model, idata, x[400 : 400 + horizon])
    return forecast.to_dataframe(), inhmm.states(idata).table

answer()
found = {"answered": time.time()}

if counts_compiles:
    import jax

    events, found["compiles"] = [], {}
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for name, change in {
        "seed": {"seed": 100},
        "prior number": {"prior": inhmm.StickPrior(alpha_mean=1.5)},
        "horizon": {"horizon": 12},
        "number of draws": {"num_samples": run.get("num_samples", 1000) * 3 // 5},
        "length": {"rows": 390},
    }.items():
        events.clear()
        answer(**change)
        found["compiles"][name] = sum("backend_compile_duration" in event for event in events)
print(json.dumps(found))
"""


def run_script(checkout: Path, environment: dict, emissions: dict, run: dict, *, counts=False):
    arguments = json.dumps([emissions, run, counts])
    began = time.time()
    printed = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", PRELUDE + SCRIPT, arguments],
        cwd=checkout,
        env=environment,
    )
    found = json.loads(printed)
    return found | {"wait": found["answered"] - began}


def run_demo(checkout: Path, environment: dict, seed: int) -> float:
    with tempfile.TemporaryDirectory() as empty:
        command = [
            "-c",
            PRELUDE + DEMO,
            "demo",
            "--seed",
            str(seed),
            "--picture",
            f"{empty}/demo.png",
        ]
        environment, began = environment | {"INHMM_CACHE_DIR": empty}, time.time()
        subprocess.run(
            [sys.executable, *command],
            cwd=checkout,
            env=environment,
            check=True,
            capture_output=True,
        )
        return time.time() - began


def one_round(checkout: Path, environment: dict, seed: int) -> dict:
    with tempfile.TemporaryDirectory() as empty:
        run = functools.partial(run_script, checkout, environment | {"INHMM_CACHE_DIR": empty})
        changes = {"first run": {}, "second process": {}, "edited emissions": {"regression": True}}
        waits = {case: run(change, {"seed": seed})["wait"] for case, change in changes.items()}
    return waits | {"inhmm demo": run_demo(checkout, environment, seed)}


def compare(scratch: Path, rounds: int) -> pd.DataFrame:
    checkouts = {"release": unpack(scratch), "now": REPOSITORY}
    # Both start as an installed package does: with Python's bytecode, and without JAX's cache.
    unset = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment["PYTHONPYCACHEPREFIX"] = str(scratch / "bytecode")
    for checkout in checkouts.values():
        imports = PRELUDE + "import arviz, matplotlib.figure; inhmm_jax.fit, inhmm_jax.models"
        subprocess.run([sys.executable, "-c", imports], cwd=checkout, env=environment, check=True)

    measured = {}
    for seed in range(rounds):
        for name, checkout in checkouts.items():
            found = one_round(checkout, environment, seed)
            measured[name, seed] = found
            print(name, {case: round(value, 1) for case, value in found.items()}, flush=True)
    table = pd.DataFrame(measured).T.groupby(level=0, sort=False).mean().T
    return table.assign(ratio=table["now"] / table["release"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short run, without the release")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if options.quick:
        found = run_script(REPOSITORY, dict(os.environ), {}, BRIEF, counts=True)
        print(f"{found['wait']:.1f} s; compiles after a change of:", found["compiles"])
        return
    with tempfile.TemporaryDirectory() as scratch:
        print(compare(Path(scratch), options.rounds).round(2).to_string(na_rep=""))


if __name__ == "__main__":
    main()
