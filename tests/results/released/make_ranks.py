"""How commit fda8b42 made `ranks`: a fit and an unfinished checkpoint, on normal scores.

Never make them again: they stand for what users have stored.
"""

from pathlib import Path

import numpy as np

import inhmm_jax as inhmm
from tests.results.released.make_models import LEVELS, RAIN, SHORT
from tests.results.released.make_models_2 import _stopped_after_five_draws

FOLDER, SKEWED = Path(__file__).with_name("ranks"), np.exp(2 * RAIN)

if __name__ == "__main__":
    FOLDER.mkdir()
    model = inhmm.models.switching(prior=inhmm.StickPrior(scaling="normal_scores"))
    idata = inhmm.fit(model, SKEWED, LEVELS, **SHORT)
    idata.to_netcdf(FOLDER / "fit.nc")
    inhmm.states(idata).transitions().to_csv(FOLDER / "transitions.csv", float_format="%.4f")
    with _stopped_after_five_draws():
        inhmm.fit(model, SKEWED, LEVELS, checkpoint=FOLDER / "checkpoint.npz", **SHORT)
