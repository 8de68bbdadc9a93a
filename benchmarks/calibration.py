"""Simulation-based calibration of the whole `fit`: `python -m benchmarks.calibration`.

Each data set is drawn from the prior by plain NumPyro, and fitted. If the fit is right, the rank of
a true quantity among its draws is uniform. With --broken, the first labels swap too readily.
"""

import argparse
import functools
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import Predictive
from scipy import stats

import inhmm_jax as inhmm
from inhmm_jax.analysis.parameter_draws import spread_over

# Twice over, x has the same mean, spread and grid. So the truth can run past the fitted rows.
X = np.random.default_rng(0).permutation(np.repeat([-1.0, 0.0, 2.0], [26, 13, 26]))
RUN = {"num_warmup": 300, "num_samples": 19, "thinning": 40, "num_chains": 1}
FAMILIES = ("normal", "student_t", "poisson")
NUM_BINS = 5


def model_of(family: str):
    """The moves of `switching`, with priors that do not look at the data."""

    def model(x, y=None):
        z = inhmm.hidden_states("z", x)
        if family == "poisson":
            with inhmm.state_plate():
                fn = dist.Poisson(inhmm.conjugate("rate", dist.Gamma(1.0, 0.2))[z])
        else:
            with inhmm.state_plate():
                mean = inhmm.conjugate("mean", dist.Normal(0.0, 2.0))[z]
                scale = jnp.sqrt(inhmm.conjugate("variance", dist.InverseGamma(3.0, 2.0)))[z]
            fn = dist.Normal(mean, scale)
            if family == "student_t":
                df = 2 + numpyro.sample("excess_df", dist.Gamma(2.0, 0.5))
                fn = dist.StudentT(df, mean, scale)
        value = numpyro.sample("y", fn, obs=y)
        if y is None:
            numpyro.deterministic("log_likelihood", fn.log_prob(value))

    return model


def ranks(
    family: str, count: int, backend: str = "native", *, default: bool = False
) -> pd.DataFrame:
    """A row for each data set. Ties are broken at random.

    A `default` fit stops by its own rule. Its draws are ranked at even spaces along its chains.
    """
    model, rng, length, rows = model_of(family), np.random.default_rng(0), len(X), []
    prior = Predictive(model, num_samples=1, return_sites=["z", "y", "log_likelihood"])
    draw = jax.jit(functools.partial(prior, x=np.tile(X, 2)))
    for seed in range(count):
        true = {name: np.asarray(value[0]) for name, value in draw(jax.random.key(seed)).items()}
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # few draws, wild data
            run = ({} if default else RUN) | {
                "seed": seed,
                "backend": backend,
                "progress_bar": False,
            }
            idata = inhmm.fit(model, X, true["y"][:length], **run)
        assert idata.attrs["inhmm_backend"] == backend
        pairs = {
            "log likelihood": (
                true["log_likelihood"][:length].sum(),
                idata["sample_stats"]["log_emission"].values,
            ),
            "number of states": (
                len(set(true["z"][:length])),
                idata["posterior"]["num_states"].values,
            ),
            "next step": (true["y"][length], inhmm.forecast(model, idata, X[:1], seed=seed).paths),
        }
        for name, (value, draws) in pairs.items():
            pairs[name] = value, draws.ravel()[spread_over(draws.size, RUN["num_samples"])]
        rows.append(
            {
                name: (draws < value).sum() + rng.integers((draws == value).sum() + 1)
                for name, (value, draws) in pairs.items()
            }
        )
    return pd.DataFrame(rows)


def histograms(found: pd.DataFrame) -> pd.DataFrame:
    bins = found * NUM_BINS // (RUN["num_samples"] + 1)
    return bins.apply(lambda column: np.bincount(column, minlength=NUM_BINS))


def p_values(found: pd.DataFrame) -> pd.Series:
    return histograms(found).apply(lambda counts: stats.chisquare(counts).pvalue)


def break_the_swaps() -> None:
    """Of the JAX kernels, which can be changed from here."""
    from inhmm_jax.moves import collapsed

    propose = collapsed.propose_swaps

    def too_likely(*arguments):
        proposal, tried = propose(*arguments)
        # At every depth, the error would carry labels ever deeper, and the run would not end.
        return proposal._replace(log_odds=proposal.log_odds.at[:4].add(2.0)), tried

    collapsed.propose_swaps = too_likely


def draw_picture(by_family: dict[str, pd.DataFrame], path: Path) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(
        len(by_family),
        3,
        figsize=(7, 1.6 * len(by_family)),
        sharex=True,
        sharey=True,
        squeeze=False,
    )
    for row, (family, found) in zip(axes, by_family.items(), strict=True):
        row[0].set_ylabel(family)
        for ax, top, (name, counts) in zip(row, axes[0], histograms(found).items(), strict=True):
            ax.bar(counts.index + 1, counts, color="#4477aa")
            ax.axhspan(*stats.binom.interval(0.99, len(found), 1 / NUM_BINS), color="k", alpha=0.15)
            top.set_title(name, fontsize=10)
    figure.supxlabel("fifth of the draws in which the truth falls; the band holds 99%", fontsize=10)
    figure.savefig(path, dpi=90, bbox_inches="tight")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--broken", action="store_true")
    parser.add_argument("--default", action="store_true", help="let each fit choose its length")
    parser.add_argument("--families", nargs="*", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--data-sets", type=int, default=400)
    parser.add_argument("--picture", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.broken:
            break_the_swaps()
        families, count = (
            (["poisson"], 2) if options.quick else (options.families, options.data_sets)
        )
        backend = "jax" if options.broken else "native"
        by_family = {
            family: ranks(family, count, backend, default=options.default) for family in families
        }
        print(
            pd.DataFrame({name: p_values(found) for name, found in by_family.items()}).to_string()
        )
        if options.picture or options.quick:
            draw_picture(by_family, options.picture or Path(scratch, "ranks.png"))


if __name__ == "__main__":
    main()
