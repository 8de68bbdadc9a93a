"""Whether chains that disagree also forecast differently."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from inhmm_jax.data.observations import Observations
from inhmm_jax.program.primitives import Model
from inhmm_jax.results.store import Fit

_BEYOND_CHANCE = 2.0  # over the root of a chain's draws; independent ones seldom pass 1.5


def describe_forecast_gap(model: Model, idata: Fit, data: Observations) -> str:
    """Of the next step, with the last row's predictors and covariates again."""
    from inhmm_jax.analysis.forecast import forecast  # slow to import

    x = None if data.x is None else data.x[-1:]
    if data.factors:
        x = pd.DataFrame(x, columns=list(data.x_names))
    covariates = {name: values[-1:] for name, values in data.covariates.items()}
    try:
        paths = forecast(model, idata, x, covariates=covariates, horizon=1).paths
    except (ValueError, NotImplementedError) as error:  # the fit must not be lost
        return f"Their forecasts could not be compared: {error}"
    by_chain = paths.reshape(*idata["posterior"]["num_states"].shape, -1)
    gap, chance = largest_gap(by_chain), _BEYOND_CHANCE / np.sqrt(by_chain.shape[1])
    if gap > chance:
        return (
            f"The forecast is affected: for the next step, one chain's probabilities are up to "
            f"{gap:.2f} from the average."
        )
    return f"The forecast of the next step is hardly affected: the chains agree to {gap:.2f}."


def largest_gap(draws: Float[np.ndarray, "chains draws responses"]) -> float:
    """Between one chain's distribution function and that of them all."""
    points = np.quantile(draws, np.linspace(0.025, 0.975, 39), axis=(0, 1))
    below = (draws <= points[:, None, None]).mean(2)
    return float(np.abs(below - below.mean(1, keepdims=True)).max())
