"""How commit fda8b42 made `models-2`: fits, unfinished checkpoints, and a monitor.

Never make them again: they stand for what users have stored.
"""

import contextlib
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import inhmm_jax as inhmm
from inhmm_jax import StickPrior, models
from tests.results.released.make_models import COUNTS, LEVELS, MONTHS, RAIN, SHORT

FOLDER = Path(__file__).with_name("models-2")
WEATHER = pd.DataFrame({"rain": RAIN, "heat": np.cos(np.arange(26.0) / 3).round(2)}, MONTHS)
_HALVES = {"sequences": ["b"] * 11 + ["a"] * 15}
_KNOWN = {"known_states": ["wet" if level > 1.1 else None for level in LEVELS]}

# For each name: the model, its predictors, its response, and the keywords of `fit`.
CASES = {
    "two_predictors": (models.switching(lags=1), WEATHER, LEVELS.mask(MONTHS[7] == MONTHS), SHORT),
    "surveillance": (models.surveillance(), RAIN, COUNTS, SHORT),
    "offsets": (
        models.switching(prior=StickPrior(sequence_offsets=True)),
        RAIN,
        LEVELS,
        SHORT | _HALVES,
    ),
    "known_states": (
        models.switching(prior=StickPrior(num_sticks=3)),
        RAIN,
        LEVELS,
        SHORT | _KNOWN,
    ),
    "paper": (models.inhmm1(), RAIN, LEVELS, SHORT | {"sampler": "paper"}),
    "vectorized": (models.switching(), RAIN, LEVELS, SHORT | {"chain_method": "vectorized"}),
}
MONITORED = models.switching()
OBSERVED = [(0.4, 1.2), (-0.6, np.nan), (-0.9, -0.8)]  # the monitor refreshed after the second


@contextlib.contextmanager
def _stopped_after_five_draws():
    from inhmm_jax.running.host_chain import Chain

    def next_stops(chain, _budget):
        settings = chain.settings
        if chain.sweep >= settings.num_warmup + 5 * settings.thinning:
            raise KeyboardInterrupt
        return settings.stops_after(chain.sweep, 2, 1)

    with mock.patch.object(Chain, "next_stops", next_stops), contextlib.suppress(KeyboardInterrupt):
        yield


if __name__ == "__main__":
    FOLDER.mkdir()
    for name, (model, x, y, options) in CASES.items():
        inhmm.fit(model, x, y, **options).to_netcdf(FOLDER / f"{name}.nc")
        with _stopped_after_five_draws():
            inhmm.fit(model, x, y, checkpoint=FOLDER / f"{name}.npz", **options)
    watch = inhmm.monitor(MONITORED, inhmm.fit(MONITORED, RAIN, LEVELS, **SHORT), refresh_below=0)
    for number, row in enumerate(OBSERVED):
        watch.observe(*row)
        if number == 1:
            watch.refresh()
    watch.save(FOLDER / "monitor.nc")
    watch.history.to_json(FOLDER / "monitor-history.json", date_format="iso")
