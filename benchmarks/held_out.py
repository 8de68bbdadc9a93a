"""Default fits of the rain and the returns, against a maximum-likelihood HMM of the same family.

python -m benchmarks.held_out [--series NAME ...] [--train ROWS ...]

Our compiling is timed. A run can be resumed.
"""

import argparse
import functools
import itertools
import warnings

import numpy as np

import inhmm_jax as inhmm
from benchmarks import em_peer, long_series, series
from benchmarks.agreement import BRIEF, timed
from benchmarks.journal import Journal

# The family, the rows that are fitted, and the largest size that BIC is offered.
CASES = {"rain": ("hurdle_gamma", 1461, 10), "returns": ("multivariate_normal", 730, 6)}
_STRETCHES = 20  # neighbouring rows' scores are dependent, so the error is from their means


def measure(name: str, train: int, seed: int, *, quick: bool = False) -> dict:
    (family, _, most), (x, y) = CASES[name], getattr(long_series, name)()
    model, options = inhmm.models.switching(family), BRIEF if quick else {}
    idata, seconds = timed(
        lambda: inhmm.fit(model, x[:train], y[:train], seed=seed, progress_bar=False, **options)
    )
    decoded = inhmm.decode(model, idata, x[train:], y[train:], num_draws=4 if quick else 200)
    peer = (getattr(em_peer, family), x.to_numpy(), y.to_numpy(), train)
    em_peer.by_bic(*peer, 1, 1)  # to compile
    (scores, size), peer_seconds = timed(lambda: em_peer.by_bic(*peer, 2 if quick else most))
    gains = [
        part.mean() for part in np.array_split(decoded.log_density.to_numpy() - scores, _STRETCHES)
    ]
    return {
        "score": float(decoded.log_density.mean()),
        "peer": float(scores.mean()),
        "gain": float(np.mean(gains)),
        "error": float(np.std(gains, ddof=1) / np.sqrt(_STRETCHES)),
        "states": len(inhmm.states(idata).table),
        "peer_states": size,
        "r_hat": float(inhmm.diagnostics(idata)["r_hat"].max()),
        "seconds": seconds,
        "peer_seconds": peer_seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short run")
    parser.add_argument("--series", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--train", nargs="*", type=int, help="other numbers of rows to fit")
    options = parser.parse_args()
    if not series.available():
        return
    warnings.filterwarnings("ignore", "The chains")  # R-hat is reported
    journal = Journal("held_out", throwaway=options.quick)
    if options.quick:
        options.series, options.seeds = ["returns"], 1
    for seed, name in itertools.product(range(options.seeds), options.series):
        for train in options.train or [CASES[name][1]]:
            run = functools.partial(measure, quick=options.quick)
            journal.run(run, name=name, train=train, seed=seed)
    print(journal.table().round(3).to_string(index=False))


if __name__ == "__main__":
    main()
