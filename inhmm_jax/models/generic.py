"""The model to try first: one family, whose parameters switch with the state."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.hmm.scaling import array_module
from inhmm_jax.models.pickling import picklable
from inhmm_jax.models.regressors import robust_spread, seasonal_waves, standard_predictors
from inhmm_jax.models.rounding import variance_floor
from inhmm_jax.program.primitives import (
    Model,
    condition_on_first,
    conjugate,
    hidden_states,
    lagged,
    learned,
    learned_if_needed,
    standardize,
    state_plate,
)
from inhmm_jax.program.site_names import UNORDERED

Family = Literal[
    "normal",
    "student_t",
    "mixture",
    "multivariate_normal",
    "poisson",
    "negative_binomial",
    "bernoulli",
]
# Takes the responses on a standard scale, for the lags; gives the regressors, with ones first.
Design = Callable[[Any], Float[Array, "time terms"]]
# The response on a standard scale, and each state's level and scale.
Emission = tuple[dist.Distribution, Array, Array]

_LAG_BOUND = 8.0  # in standard units: a wild value must not be carried into the steps after it
_LASTING, _HEADROOM = 5, 3.0  # steps; and how far beyond a level that lasts the bound lies
_LEVEL_SCALE, _SLOPE_SCALE = 2.0, 0.5
_VARIANCE_CONCENTRATION = 1.5
_COMPONENTS, _WEIGHT_CONCENTRATION = 5, 0.1  # so small that components not needed are emptied
_USED_WEIGHT = 0.05


@picklable
def switching(
    family: Family = "normal",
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
    "multivariate_normal". The count families take an optional covariate `exposure`, which
    multiplies the mean.

    Args:
        family: "normal", "student_t", "poisson", "negative_binomial", "bernoulli"; "mixture",
            which gives each state its own mixture of up to five normals; or "multivariate_normal",
            which gives it a covariance matrix.
        lags: regress on this many earlier responses; for counts, on log(1 + y).
        period: regress on seasonal waves that repeat after this many steps.
        regression: regress on the predictors too. They drive the transitions in any case.
        harmonics: the number of seasonal frequencies.
        given: the first rows of each sequence that are conditioned on; by default `lags`. Models
            that are to be compared by their likelihoods need the same number.
        prior: the prior on transitions; `StickPrior()` by default.

    Example:
        >>> model = inhmm.models.switching("student_t", lags=1)
    """
    if family not in _EMISSIONS:
        raise ValueError(f"family must be one of {list(_EMISSIONS)}, but it is {family!r}.")
    given = lags if given is None else given
    for name, value, least in (("lags", lags, 0), ("harmonics", harmonics, 1), ("given", given, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise ValueError(
                f"{name} must be a whole number, {least} or more, but it is {value!r}."
            )
    if period is not None and not (isinstance(period, numbers.Real) and 2 <= period < np.inf):
        raise ValueError(f"period must be a number of steps, 2 or more, but it is {period!r}.")

    def model(x: Any, y: Any = None, exposure: Any = None) -> None:
        if regression and x is None:
            raise ValueError("switching(regression=True) needs predictors, but x is None.")
        if exposure is not None and family not in ("poisson", "negative_binomial"):
            raise ValueError(
                f"An exposure multiplies a mean count, so the family {family!r} takes none."
            )
        z = hidden_states("z", x, prior, num_steps=None if y is None else len(y))
        series = x if y is None else y
        learned("length", lambda: _long_enough(len(series), lags))
        condition_on_first(given)

        def design(standard: Any) -> Float[Array, "time terms"]:
            columns = [jnp.ones(len(series))]
            if lags:
                wider = learned_if_needed("lag_bound", lambda: _wider_bound(standard))
                bound = _LAG_BOUND if wider is None else wider
                columns += [jnp.clip(lagged(standard, n + 1), -bound, bound) for n in range(lags)]
            columns += [] if period is None else [seasonal_waves(series, period, harmonics)]
            return jnp.column_stack(columns + ([standard_predictors(x)] if regression else []))

        _EMISSIONS[family](family, z, y, design, exposure)

    return model


def _long_enough(length: int, lags: int) -> float:
    if length <= lags + 1 and lags:
        raise ValueError(
            f"{length} rows are too few for lags={lags}. Use fewer lags, or a longer series."
        )
    return float(length)


def _wider_bound(standard: Any) -> float | None:
    """For a series that grows, or stays far out for some steps: such values are not wild."""
    if not isinstance(standard, np.ndarray) or len(standard) < _LASTING:
        return None
    windows = np.lib.stride_tricks.sliding_window_view(np.nan_to_num(standard), _LASTING, 0)
    bound = _HEADROOM * float(np.abs(np.median(windows, -1)).max())
    return bound if bound > _LAG_BOUND else None


def _summary(name: str, y: Any, compute: Callable[[Any], Any], without_y: float) -> Any:
    return learned(name, lambda: np.asarray(without_y) if y is None else compute(array_module(y)))


def _coefficient_prior(
    regressors: Array, level: Any, level_scale: Any, slope_scale: Any
) -> dist.Distribution:
    is_level = np.arange(regressors.shape[1]) == 0
    level, level_scale, slope_scale = (
        jnp.asarray(part)[..., None] for part in (level, level_scale, slope_scale)
    )
    return dist.Normal(level * is_level, jnp.where(is_level, level_scale, slope_scale)).to_event()


def _linear(coefficients: Array, regressors: Array) -> Float[Array, "time *responses"]:
    return (coefficients * (regressors[:, None] if coefficients.ndim == 3 else regressors)).sum(-1)


def _continuous(family: Family, z: Array, y: Any, design: Design, _exposure: None) -> None:
    centre = _summary("centre", y, lambda xp: xp.nanmedian(y, 0), 0.0)
    spread = _summary(
        "spread", y, lambda xp: robust_spread(y, xp.where(centre == 0, 1, 1e-3 * abs(centre))), 1.0
    )
    standard = standardize("y", y, loc=centre, scale=spread)

    def typical_step(xp: Any) -> Any:
        steps = xp.nan_to_num(xp.abs(xp.diff(standard, axis=0, prepend=0)), nan=1.0)
        return xp.clip(xp.median(steps, 0), 0.02, 1.0)

    # Noise within a state is at most about one step's change. The inverse gamma keeps it from zero.
    noise = _summary("typical_step", y, typical_step, 1.0)
    regressors, rate = design(standard), 0.25 * noise**2
    floor = learned_if_needed(
        "variance_floor", lambda: variance_floor(standard, _VARIANCE_CONCENTRATION, rate)
    )
    emit = _NOT_ONE_BELL.get(family, functools.partial(_one_bell, family))
    fn, level, scale = emit(z, regressors, rate, floor)
    numpyro.deterministic("level", centre + spread * level)
    numpyro.deterministic("scale", spread * scale)
    numpyro.sample("y", fn, obs=standard)


def _variance(name: str, rate: Any, floor: Any) -> Any:
    prior = dist.InverseGamma(_VARIANCE_CONCENTRATION, rate).to_event()
    return conjugate(name, prior) if floor is None else floor + numpyro.sample(name, prior)


def _one_bell(family: Family, z: Array, regressors: Array, rate: Any, floor: Any) -> Emission:
    with state_plate():
        prior = _coefficient_prior(regressors, 0 * rate, _LEVEL_SCALE, _SLOPE_SCALE)
        coefficients = conjugate("coefficients", prior)
        scale = jnp.sqrt(_variance("variance", rate, floor))
    mean = _linear(coefficients[z], regressors)
    if family == "normal":
        return dist.Normal(mean, scale[z]), coefficients[..., 0], scale
    df = numpyro.deterministic("df", 2 + numpyro.sample("excess_df", dist.Gamma(2.0, 0.1)))
    return dist.StudentT(df, mean, scale[z]), coefficients[..., 0], scale


def _joint_normal(z: Array, regressors: Array, rate: Any, floor: Any) -> Emission:
    """Each variance has the prior that it has in "normal"."""
    if (width := jnp.size(rate)) < 2:
        raise ValueError(
            'switching("multivariate_normal") needs y with two or more columns. '
            'For one, use "normal".'
        )
    freedom = 2 * _VARIANCE_CONCENTRATION + width - 1
    with state_plate():
        prior = _coefficient_prior(regressors, 0 * rate, _LEVEL_SCALE, _SLOPE_SCALE)
        coefficients = conjugate("coefficients", prior)
        prior = dist.InverseWishart(freedom, scale_tril=jnp.diag(jnp.sqrt(2 * rate)))
        covariance: Any = (conjugate if floor is None else numpyro.sample)("covariance", prior)
    covariance = covariance if floor is None else covariance + jnp.diag(floor)
    scale = jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
    numpyro.deterministic("correlation", covariance / scale[..., None] / scale[..., None, :])
    mean = _linear(coefficients[z], regressors)
    fn = dist.MultivariateNormal(mean, scale_tril=jnp.linalg.cholesky(covariance)[z])
    return fn, coefficients[..., 0], scale


def _normal_mixture(z: Array, regressors: Array, rate: Any, floor: Any) -> Emission:
    """The components of a state share its slopes."""
    ones, regression = jnp.ones((*jnp.shape(rate), _COMPONENTS)), jnp.zeros(())
    with state_plate():
        weights = conjugate(
            f"{UNORDERED}weights", dist.Dirichlet(_WEIGHT_CONCENTRATION * ones).to_event()
        )
        means = conjugate(f"{UNORDERED}means", dist.Normal(0 * ones, _LEVEL_SCALE).to_event())
        variances = _variance(
            f"{UNORDERED}variances",
            ones * jnp.asarray(rate)[..., None],
            None if floor is None else floor[..., None],
        )
        if count := regressors.shape[1] - 1:
            prior = dist.Normal(jnp.zeros((*jnp.shape(rate), count)), _SLOPE_SCALE).to_event()
            regression = _linear(conjugate("slopes", prior)[z], regressors[:, 1:])
    numpyro.deterministic("num_components", (weights > _USED_WEIGHT).sum(-1) * 1.0)
    level = (weights * means).sum(-1)
    scale = jnp.sqrt((weights * (variances + (means - level[..., None]) ** 2)).sum(-1))
    components = dist.Normal(means[z] + regression[..., None], jnp.sqrt(variances)[z])
    return dist.MixtureSameFamily(dist.Categorical(weights[z]), components), level, scale


def _counts(family: Family, z: Array, y: Any, design: Design, exposure: Any) -> None:
    size = 1.0 if exposure is None else exposure.reshape((-1,) + (1,) * (jnp.ndim(y) - 1))
    if isinstance(size, np.ndarray) and size.min() <= 0:
        raise ValueError(
            f"exposure must be positive, but it is {size.min()} at row {size.argmin()}."
        )
    unit = learned("typical_exposure", lambda: array_module(size).median(size))

    def log_rate(xp: Any) -> Any:
        return xp.log(xp.maximum(y, 0) * unit / xp.where(size > 0, size, unit) + 0.5)

    centre = _summary("log_centre", y, lambda xp: xp.nanmedian(log_rate(xp), 0), 1.0)
    spread = _summary(
        "log_spread", y, lambda xp: xp.clip(robust_spread(log_rate(xp), 0), 0.1, 1.5), 1.0
    )
    # Half a count in all, so that a series of zeros still has a rate.
    typical = _summary(
        "mean_count", y, lambda xp: xp.nanmean(abs(y) * unit / size, 0) + 0.5 / len(y), 3.0
    )
    regressors = design(None if y is None else (log_rate(array_module(y)) - centre) / spread)
    if family == "poisson" and regressors.shape[1] == 1:
        with state_plate():
            level = conjugate("level", dist.Gamma(1.0, unit / jnp.maximum(typical, 0.1)).to_event())
        numpyro.sample("y", dist.Poisson(level[z] * size), obs=y)
        return

    # The median of mostly zeros overstates their rate, and few counts say little of it.
    usual = jnp.minimum(centre, jnp.log(typical))
    level_scale = jnp.where(centre < 1, 1.5, jnp.minimum(2 * spread, 2.0))
    with state_plate():
        prior = _coefficient_prior(regressors, usual, level_scale, _SLOPE_SCALE * spread)
        coefficients: Any = numpyro.sample("coefficients", prior)
    numpyro.deterministic("level", jnp.exp(coefficients[..., 0]) / unit)
    mean = jnp.exp(_linear(coefficients[z], regressors)) * (size / unit)
    if family == "poisson":
        numpyro.sample("y", dist.Poisson(mean), obs=y)
    else:
        # One for each state, or a single wild count would widen the forecasts of all of them.
        with state_plate():
            prior = dist.LogNormal(1 - 2 * jnp.log(spread), 2.0).to_event()
            concentration: Any = numpyro.sample("concentration", prior)
        numpyro.sample("y", dist.NegativeBinomial2(mean, concentration[z]), obs=y)


def _binary(_family: Family, z: Array, y: Any, design: Design, _exposure: None) -> None:
    regressors, half = (
        design(None if y is None else 2 * y - 1),
        jnp.full(jnp.shape(y)[1:] if y is not None else (), 0.5),
    )
    if regressors.shape[1] == 1:
        with state_plate():
            level = conjugate("level", dist.Beta(half, half).to_event())
        numpyro.sample("y", dist.Bernoulli(level[z]), obs=y)
        return
    with state_plate():
        coefficients: Any = numpyro.sample(
            "coefficients", _coefficient_prior(regressors, 0 * half, 2.0, 1.5)
        )
    numpyro.deterministic("level", 1 / (1 + jnp.exp(-coefficients[..., 0])))
    numpyro.sample("y", dist.Bernoulli(logits=_linear(coefficients[z], regressors)), obs=y)


_NOT_ONE_BELL: dict[str, Callable[[Array, Array, Any, Any], Emission]] = {
    "mixture": _normal_mixture,
    "multivariate_normal": _joint_normal,
}
_EMISSIONS: dict[str, Callable[[Family, Array, Any, Design, Any], None]] = {
    "normal": _continuous,
    "student_t": _continuous,
    "mixture": _continuous,
    "multivariate_normal": _continuous,
    "poisson": _counts,
    "negative_binomial": _counts,
    "bernoulli": _binary,
}
