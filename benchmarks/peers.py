"""The time of a default fit, beside a search by BIC in hmmlearn and in depmixS4.

python -m benchmarks.peers [--quick]

Each peer tries one to four states from three starts, on one core. depmixS4 also tries each size
with and without the predictor. hmmlearn has neither predictors nor lags.
"""

import argparse
import functools
import itertools
import shutil
import warnings

import numpy as np
import pandas as pd
from hmmlearn.hmm import GaussianHMM

import inhmm_jax as inhmm
from benchmarks.agreement import BRIEF, timed
from benchmarks.bic_peer import by_depmix
from benchmarks.real_series import cases

# The series with one measured response and a predictor, and the lags of their models.
LAGS = {
    "US production": 1,
    "response times": 1,
    "federal funds rate": 1,
    "elk": 0,
    "dengue, Bangkok, log scale": 1,
    "malaria, log scale": 0,
}


def by_hmmlearn(y: np.ndarray) -> int:
    rows = y[np.isfinite(y), None]
    fits = (
        GaussianHMM(size, n_iter=500, random_state=start).fit(rows)
        for size, start in itertools.product(range(1, 5), range(3))
    )
    return min(fits, key=lambda hmm: hmm.bic(rows)).n_components


def compare(name: str, *, quick: bool) -> dict:
    model, *data = cases()[name]
    x, y = (values.to_numpy(float) for values in data)
    fit = functools.partial(inhmm.fit, model, x, y, progress_bar=False)
    fit(**BRIEF)
    idata, seconds = timed(lambda: fit(**BRIEF if quick else {}))
    found = {"ours: seconds": seconds, "ours: states": len(inhmm.states(idata).table)}
    found["hmmlearn: states"], found["hmmlearn: seconds"] = timed(lambda: by_hmmlearn(y))
    if shutil.which("Rscript") and not quick:
        known = np.isfinite(y)
        chosen = by_depmix(x[known, None], y[known], int(known.sum()) - 1, LAGS[name])
        found |= {"depmixS4: states": chosen.size, "depmixS4: seconds": chosen.seconds}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    warnings.filterwarnings("ignore", "The chains")
    names = [name for name in LAGS if name in cases()][: 1 if quick else None]
    print(pd.DataFrame({name: compare(name, quick=quick) for name in names}).T.round(1).to_string())


if __name__ == "__main__":
    main()
