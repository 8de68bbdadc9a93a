"""Whether the chains agree."""

import hashlib
import threading
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import cachetools
import numpy as np
import pandas as pd
from jaxtyping import Real

from inhmm_jax.hmm.sticks import NO_LABEL
from inhmm_jax.program.site_names import stored_name
from inhmm_jax.program.structure import Program
from inhmm_jax.results import disagreement
from inhmm_jax.results.angles import around_mean
from inhmm_jax.results.by_series import BySeries
from inhmm_jax.results.draws import Draws
from inhmm_jax.results.failure import FailedFit
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.store import Fit

MAX_R_HAT = 1.05
MIN_ESS = 100
GOOD_R_HAT, GOOD_ESS = 1.02, 400
Quantities = dict[str, Real[np.ndarray, "chains draws"]]
_ENOUGH_DRAWS = 4 * MIN_ESS
MAX_LISTED = 20  # series named in one warning
_ON_DIVERGENCE = (
    "in the move of the shared parameters. Raise num_warmup, narrow their priors, or write a "
    "hierarchical prior in non-centred form."
)


class ConvergenceWarning(UserWarning):
    """The chains have not been shown to agree."""


def diagnostics(idata: Fit | Sequence[Fit] | Mapping[Any, Fit]) -> pd.DataFrame:
    """ArviZ's R-hat and bulk ESS of the quantities that do not depend on how states are numbered.

    They are `log_path`, `log_emission`, `num_states` and every shared parameter. R-hat is NaN for a
    single chain, and for a quantity that never changes. For the results of a batch, the table has a
    row for each series, with its worst figures.

    Args:
        idata: the result of `fit` or of `fit_batch`.

    Returns:
        A row for each quantity, with its `mean`, `r_hat` and `ess_bulk`.

    Example:
        >>> worst = inhmm.diagnostics(idata)["r_hat"].max()
    """
    if isinstance(idata, BySeries):
        return _by_series(dict(idata.items())).rename_axis(idata.level)
    if isinstance(idata, dict | list | tuple):
        return _by_series(idata if isinstance(idata, dict) else dict(enumerate(idata)))
    return _by_quantity(idata)


def _by_series(results: Mapping[Any, Fit]) -> pd.DataFrame:
    def row(result: Fit) -> dict[str, Any]:
        if isinstance(result, FailedFit):
            return {"converged": False, "error": str(result.error)}
        table = _by_quantity(result)
        return {
            "num_states": table.loc["num_states", "mean"],
            "r_hat": table["r_hat"].max(),
            "ess_bulk": table["ess_bulk"].min(),
            "converged": _poor(table).empty,
            "error": "",
        }

    columns = ["num_states", "r_hat", "ess_bulk", "converged", "error"]
    index = pd.Index(list(results), name="series", tupleize_cols=False)
    return pd.DataFrame([row(result) for result in results.values()], index, columns)


def _poor(table: pd.DataFrame, share: float = 1.0) -> pd.DataFrame:
    return table[(table["r_hat"] > MAX_R_HAT) | ~(table["ess_bulk"] >= share * MIN_ESS)]


def quantities_of(program: Program, draws: Draws, log_jacobian: float) -> Quantities:
    """Of chains side by side, before there is a fit to read them from."""
    stats = draws.stats | {"log_emission": draws.stats["log_emission"] - log_jacobian}
    values = {"num_states": (draws.label != NO_LABEL).sum(2)} | draws.shared
    if (states := program.fixed_states) and len(set(states.first_alike)) < states.size:
        values = {name: one for name, one in values.items() if name not in dict(states.axes)}
    return _quantities(stats, values, program.angles)


def _quantities(stats: Any, values: Mapping[str, np.ndarray], angles: Sequence[str]) -> Quantities:
    series = {name: np.asarray(stats[name]) for name in ("log_path", "log_emission")}
    for name, value in values.items():
        value = around_mean(value, axis=(0, 1)) if name in angles else value
        for position in np.ndindex(value.shape[2:]):
            series[f"{stored_name(name)}{list(position) or ''}"] = value[:, :, *position]
    return series


def _by_quantity(idata: Fit) -> pd.DataFrame:
    stored = StoredFit(idata)
    shared = [name for name, spec in stored.manifest["model"]["parameters"].items() if not spec[2]]
    posterior = stored.group("posterior")
    values = {name: posterior[stored_name(name)].values for name in ("num_states", *shared)}
    return _table_of(_quantities(stored.group("sample_stats"), values, stored.angles))


def _table_of(series: Quantities) -> pd.DataFrame:
    rows = [(values.mean(dtype=float), *_r_hat_and_ess(values)) for values in series.values()]
    return pd.DataFrame(rows, list(series), ["mean", "r_hat", "ess_bulk"])


def _digest(values: np.ndarray) -> Hashable:
    return values.shape, values.dtype, hashlib.sha256(values.tobytes()).digest()


# The sampler, its warning and the user all ask for the same figures.
@cachetools.cached(cachetools.LRUCache(100_000), _digest, threading.Lock())
def _r_hat_and_ess(values: Real[np.ndarray, "chains draws"]) -> tuple[float, float]:
    import arviz  # slow to import
    import xarray as xr

    if np.ptp(values) == 0:
        return np.nan, float(values.size)
    if values.shape[1] < 4:
        return np.nan, np.nan
    draws = xr.Dataset({"value": (("chain", "draw"), values * 1.0)})
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a constant chain
        r_hat = float(arviz.rhat(draws)["value"]) if len(values) > 1 else np.nan
        return r_hat, float(arviz.ess(draws)["value"])


def needs_more_sweeps(series: Quantities, share: float = 1.0) -> bool:
    """Whether the chains disagree, although there are draws enough for them to be seen to agree.

    A `share` of a run needs only that share of the effective draws.
    """
    is_long = series["log_path"].size >= share * _ENOUGH_DRAWS
    return is_long and not _poor(_table_of(series), share).empty


def has_effective_draws(series: Quantities, share: float) -> bool:
    """Whether every quantity has this share of the effective draws that are wanted."""
    return bool((_table_of(series)["ess_bulk"] >= share * MIN_ESS).all())


def agree_well(series: Quantities, share: float = 1.0) -> bool:
    """Well enough to stop before the usual number of sweeps."""
    table = _table_of(series)
    return bool((~(table["r_hat"] > GOOD_R_HAT) & (table["ess_bulk"] >= share * GOOD_ESS)).all())


def find_trouble(idata: Fit) -> str | None:
    """What is wrong with the chains and what to do about it, or None if nothing is."""
    stored, table = StoredFit(idata), diagnostics(idata)
    settings, poor, complaints = stored.manifest["settings"], _poor(table), []
    if len(poor):
        worst = poor.sort_values("ess_bulk").head(3).itertuples()
        listing = "; ".join(
            f"{name} has R-hat {r_hat:.2f} and ESS {ess:.0f}" for name, _, r_hat, ess in worst
        )
        factor = int(np.clip(np.nan_to_num(2 * MIN_ESS / poor["ess_bulk"].min(), nan=10), 2, 10))
        warmup = max(factor * settings["num_warmup"], 1000)
        cure = f"thinning={factor * settings['thinning']} and num_warmup={warmup}"
        if settings["num_samples"] * settings["num_chains"] < _ENOUGH_DRAWS:
            cure = "more num_samples"
        if settings["sampler"] == "paper":
            cure = "sampler='default'"
        cure, other = f"Fit again with {cure}.", disagreement.likeliest_cure(stored)
        if settings["may_run_longer"] and other:  # it has had its share of sweeps
            cure = f"{other} Or else fit{cure.removeprefix('Fit')}"
        elif other:
            cure = f"{cure} If that is not enough: {other[0].lower()}{other[1:]}"
        complaints.append(
            f"The chains do not agree well enough yet about {_subjects(stored, poor.index)}: "
            f"{listing} (wanted: R-hat at most {MAX_R_HAT}, ESS at least {MIN_ESS}). {cure}"
        )
    if count := _num_divergences(idata):
        complaints.append(f"The chains diverged before {count} of the draws, {_ON_DIVERGENCE}")
    return " ".join(complaints) or None


def find_trouble_in_batch(fits: Mapping[Any, Fit], num_series: int) -> str | None:
    """As `find_trouble`, with the first few series that have each kind of trouble."""
    complaints = []
    if poor := [name for name, idata in fits.items() if len(_poor(_by_quantity(idata)))]:
        complaints.append(
            f"The chains of {len(poor)} of {num_series} series do not agree well enough yet: "
            f"{poor[:MAX_LISTED]}. inhmm.diagnostics(results) has the figures. "
            "Fit them again with more thinning."
        )
    if diverged := [name for name, idata in fits.items() if _num_divergences(idata)]:
        complaints.append(
            f"The chains of {len(diverged)} of {num_series} series, {diverged[:MAX_LISTED]}, "
            f"diverged {_ON_DIVERGENCE}"
        )
    return " ".join(complaints) or None


def _num_divergences(idata: Fit) -> int:
    stats = StoredFit(idata).group("sample_stats")
    return int(stats["diverging"].sum()) if "diverging" in stats else 0


def _subjects(stored: StoredFit, quantities: pd.Index) -> str:
    """What the quantities stand for, in plain words."""
    words = {
        "num_states": "the number of states",
        "log_emission": "how closely the states fit the data",
        "log_path": "the transitions",
    }
    found = disagreement.subjects(stored)
    general = dict.fromkeys(words.get(name, "the shared parameters") for name in quantities)
    return ", and ".join([*found, *(one for one in general if not "".join(found).count(one))])
