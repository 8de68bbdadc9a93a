"""The model to try first: one family, whose parameters switch with the state."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.hmm.scaling import AnyArray
from inhmm_jax.models import amounts, binary, count_valued, real_valued
from inhmm_jax.models.pickling import picklable
from inhmm_jax.models.regressors import seasonal_waves, standard_predictors, wave_names
from inhmm_jax.program.primitives import (
    Model,
    condition_on_first,
    hidden_states,
    lagged,
    learned,
    learned_if_needed,
    name_terms,
)

# Each takes the path, y and the design, and any covariates by keyword; and observes y.
EMISSIONS: dict[str, Callable[..., None]] = {
    "normal": real_valued.normal,
    "student_t": real_valued.student_t,
    "mixture": real_valued.mixture,
    "multivariate_normal": real_valued.multivariate_normal,
    "gamma": amounts.gamma,
    "hurdle_gamma": amounts.hurdle_gamma,
    "poisson": count_valued.poisson,
    "negative_binomial": count_valued.negative_binomial,
    "bernoulli": binary.bernoulli,
}

_LAG_BOUND = 8.0  # in standard units: a wild value must not be carried into the steps after it
_LASTING, _HEADROOM = 5, 3.0  # steps; and how far beyond a level that lasts the bound lies


@picklable
def switching(
    family: str = "normal",
    *,
    lags: int = 0,
    period: float | None = None,
    regression: bool = False,
    harmonics: int = 2,
    given: int | None = None,
    prior: StickPrior | None = None,
) -> Model:
    """A model whose priors scale to the data, so that it needs no tuning in any units.

    Each state has a level and a slope for each regressor; together they are `coefficients`, on a
    standard scale. Several responses are independent given the state and the regressors, except in
    "multivariate_normal". The covariate `regressors` has inputs of the emissions that do not drive
    the transitions. The count families take a covariate `exposure`, which multiplies the mean.

    Args:
        family: "normal", "student_t", "poisson", "negative_binomial", "bernoulli", "gamma";
            "hurdle_gamma", for amounts with exact zeros; "mixture", which gives each state its own
            mixture of up to five normals; or "multivariate_normal", with a covariance matrix.
        lags: regress on this many earlier responses; for counts, on log(1 + y).
        period: regress on seasonal waves that repeat after this many steps.
        regression: regress on the predictors too. They drive the transitions in any case.
        harmonics: the number of seasonal frequencies.
        given: the first rows of each sequence that are conditioned on; by default `lags`. Models
            that are to be compared by their likelihoods need the same number.
        prior: the prior on transitions; `StickPrior()` by default.

    Returns:
        A NumPyro function `model(x, y=None)`, which can be pickled.

    Example:
        >>> model = inhmm.models.switching("student_t", lags=1)
    """
    if family not in EMISSIONS:
        raise ValueError(f"family must be one of {list(EMISSIONS)}, but it is {family!r}.")
    given = lags if given is None else given
    for name, value, least in (("lags", lags, 0), ("harmonics", harmonics, 1), ("given", given, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise ValueError(
                f"{name} must be a whole number, {least} or more, but it is {value!r}."
            )
    if period is not None and not (isinstance(period, numbers.Real) and 2 <= period < np.inf):
        raise ValueError(f"period must be a number of steps, 2 or more, but it is {period!r}.")

    def model(
        x: Any,
        y: AnyArray | None = None,
        exposure: AnyArray | None = None,
        regressors: AnyArray | None = None,
    ) -> None:
        if regression and x is None:
            raise ValueError("switching(regression=True) needs predictors, but x is None.")
        if (
            exposure is not None
            and "exposure" not in inspect.signature(EMISSIONS[family]).parameters
        ):
            raise ValueError(
                f"An exposure multiplies a mean count, so the family {family!r} takes none."
            )
        z = hidden_states("z", x, prior, num_steps=None if y is None else len(y))
        series = x if y is None else y
        learned("length", lambda: _long_enough(len(series), lags))
        condition_on_first(given)

        def design(standard: AnyArray | None) -> Float[Array, "time terms"]:
            columns = [jnp.ones(len(series))]
            if lags:
                wider = learned_if_needed("lag_bound", lambda: _wider_bound(standard))
                bound = _LAG_BOUND if wider is None else wider
                columns += [jnp.clip(lagged(standard, n + 1), -bound, bound) for n in range(lags)]
            columns += [] if period is None else [seasonal_waves(series, period, harmonics)]
            columns += [standard_predictors(x)] if regression else []
            columns += [] if regressors is None else [standard_predictors(regressors, "regressors")]
            terms = ["intercept", *_lag_names(lags, jnp.shape(series)[1:] if y is not None else ())]
            terms += [] if period is None else wave_names(period, harmonics)
            for site in ("coefficients", "positive_coefficients"):
                name_terms(site, terms)
            name_terms("slopes", terms[1:])
            return jnp.column_stack(columns)

        EMISSIONS[family](z, y, design, **({} if exposure is None else {"exposure": exposure}))

    return model


def _lag_names(lags: int, columns: tuple[int, ...]) -> list[str]:
    of = [f" of response {column}" for column in range(*columns)] if columns else [""]
    return [f"lag {lag + 1}{response}" for lag in range(lags) for response in of]


def _long_enough(length: int, lags: int) -> float:
    if length <= lags + 1 and lags:
        raise ValueError(
            f"{length} rows are too few for lags={lags}. Use fewer lags, or a longer series."
        )
    return float(length)


def _wider_bound(standard: AnyArray | None) -> float | None:
    """For a series that grows, or stays far out for some steps: such values are not wild."""
    if not isinstance(standard, np.ndarray) or len(standard) < _LASTING:
        return None
    windows = np.lib.stride_tricks.sliding_window_view(np.nan_to_num(standard), _LASTING, 0)
    bound = _HEADROOM * float(np.abs(np.median(windows, -1)).max())
    return bound if bound > _LAG_BOUND else None
