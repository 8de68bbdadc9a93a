"""`update` against a fresh fit: `python -m benchmarks.updating`."""

import argparse
import functools
import warnings

import numpy as np

import inhmm_jax as inhmm
from benchmarks.agreement import BRIEF, timed
from benchmarks.designs import simulate
from benchmarks.effective_draws import FIRST_SEED

GRID = np.linspace(-8, 8, 321)
NEW_ROWS = 6


def compare(model, data, settings: dict) -> dict[str, float]:
    fit = functools.partial(inhmm.fit, model, progress_bar=False, **settings)
    old, new = slice(-NEW_ROWS), slice(-NEW_ROWS, None)
    earlier = fit(data.x[old], data.y[old])
    update = functools.partial(inhmm.update, model, earlier, progress_bar=False)
    updated, updating = timed(lambda: update(data.x[new], data.y[new]))
    refit, refitting = timed(lambda: fit(data.x, data.y, seed=1))
    a, b = (inhmm.forecast(model, one, data.x_future).density(GRID) for one in (updated, refit))
    return {
        "time over a refit's": updating / refitting,
        "total variation of forecasts": np.trapezoid(np.abs(a - b), GRID).max() / 2,
        "R-hat": inhmm.diagnostics(updated)["r_hat"].max(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    warnings.filterwarnings("ignore", "The chains")  # R-hat is reported
    model = inhmm.models.inhmm1(prior=inhmm.StickPrior())
    for number in range(1 if quick else 3):
        result = compare(model, simulate(1, 250, FIRST_SEED + number), BRIEF if quick else {})
        print({name: round(float(value), 3) for name, value in result.items()})


if __name__ == "__main__":
    main()
