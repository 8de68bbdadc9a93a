"""How the files beside this one were made, by the release that introduced their format.

Never make them again: they stand for what users have stored. A new format gets files of its own.
"""

import sys
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import inhmm_jax as inhmm

MONTHS = pd.date_range("2020-01", periods=14, freq="MS", name="month")
RAIN = pd.Series(np.sin(np.arange(14.0)).round(2), MONTHS, name="rain")
CASES = pd.Series([3, 9, 14, np.nan, 2, 1, 2, 11, 16, 8, 3, 1, 2, 7], MONTHS, name="cases")
RUN = {"num_warmup": 20, "num_samples": 12, "num_chains": 2, "thinning": 2, "progress_bar": False}


def model(x, y=None):
    """Has all that is stored: a learned value, a tuned shared site, and an imputed gap."""
    z = inhmm.hidden_states("z", x)
    typical = inhmm.learned("typical", lambda: np.nanmean(y))
    carry_over = numpyro.sample("carry_over", dist.Normal(0.0, 0.2))
    with inhmm.state_plate():
        rate = inhmm.conjugate("rate", dist.Gamma(2.0, 2.0 / typical))
    numpyro.sample("y", dist.Poisson(rate[z] * (1 + inhmm.lagged(y)) ** carry_over), obs=y)


if __name__ == "__main__" and sys.argv[1] == "batch":
    fits = inhmm.fit_batch(model, {"a": RAIN, 2: RAIN}, {"a": CASES, 2: CASES[1:]}, **RUN)
    fits.save(Path(__file__).with_name("batch-1.zip"))
elif __name__ == "__main__":
    from inhmm_jax.running.host_chain import Chain

    folder, suffix = Path(__file__).parent, sys.argv[1]
    inhmm.fit(model, RAIN, CASES, **RUN).to_netcdf(folder / f"fit-{suffix}.nc")

    def stop_half_way(chain, _budget):
        if chain.sweep >= 30:
            raise KeyboardInterrupt
        return chain.settings.stops_after(chain.sweep, 2, 1)

    Chain.next_stops = stop_half_way
    inhmm.fit(model, RAIN, CASES, checkpoint=folder / f"checkpoint-{suffix}.npz", **RUN)
