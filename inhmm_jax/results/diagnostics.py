"""Whether the chains agree."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.store import Fit

MAX_R_HAT = 1.05
MIN_ESS = 100


def diagnostics(idata: Fit) -> pd.DataFrame:
    """ArviZ's R-hat and bulk ESS of the quantities that do not depend on how states are numbered.

    They are `log_path`, `log_emission`, `num_states` and every shared parameter. R-hat is NaN for a
    single chain, and for a quantity that never changes.
    """
    import arviz  # slow to import

    stored = StoredFit(idata)
    posterior, stats = stored.group("posterior"), stored.group("sample_stats")
    series = {name: stats[name].values for name in ("log_path", "log_emission")}
    shared = [name for name, spec in stored.manifest["model"]["parameters"].items() if not spec[2]]
    for name in ("num_states", *shared):
        for position in np.ndindex(posterior[name].shape[2:]):
            series[f"{name}{list(position) or ''}"] = posterior[name].values[:, :, *position]
    draws = xr.Dataset({name: (("chain", "draw"), values * 1.0) for name, values in series.items()})
    table = pd.DataFrame(
        {"mean": {name: values.mean(dtype=float) for name, values in series.items()}}
    )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # 0 / 0 for a constant
        for column, measure, chains in (("r_hat", arviz.rhat, 2), ("ess_bulk", arviz.ess, 1)):
            is_possible = draws.sizes["draw"] >= 4 and draws.sizes["chain"] >= chains
            measured = measure(draws) if is_possible else dict.fromkeys(series, np.nan)
            table[column] = [float(measured[name]) for name in series]
    return table
