"""A model for case counts: one seasonal autoregression, and states for what it leaves."""

import numbers

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.hmm.scaling import AnyArray, array_module
from inhmm_jax.models.pickling import picklable
from inhmm_jax.models.regressors import seasonal_waves, standard_predictors, trailing_mean
from inhmm_jax.program.primitives import (
    Model,
    condition_on_first,
    hidden_states,
    learned,
    sequence_plate,
    state_plate,
)

_HARMONICS = 3
_HEADROOM = 2.0  # how far above the record a log count still feeds back, so no path can explode


@picklable
def surveillance(
    period: float = 12, *, prior: StickPrior | None = None, pooled: bool = False
) -> Model:
    """Negative binomial counts, whose log mean follows recent counts, the season and x.

    All states share the regression. Each has its own `shift` of the log mean and its own
    `concentration`, and x drives the moves between them. docs/ready-made.md lists the terms.

    Args:
        period: the steps in a year: 12 for months, and 52 or 52.18 for weeks.
        prior: the prior on transitions; `StickPrior()` by default.
        pooled: the fit's `sequences` are districts, each with a level and a season of its own,
            shrunk together. Without dates, all must begin at the same time of year.

    Returns:
        A NumPyro function `model(x, y=None)`, which can be pickled.

    Example:
        >>> model = inhmm.models.surveillance(period=12)
    """
    if not (isinstance(period, numbers.Real) and 2 <= period < np.inf):
        raise ValueError(f"period must be a number of steps, 2 or more, but it is {period!r}.")
    if not isinstance(pooled, bool):
        raise ValueError(f"pooled must be True or False, but it is {pooled!r}.")
    cycle = round(float(period))

    def model(x: AnyArray | None, y: AnyArray | None = None) -> None:
        if y is None or jnp.ndim(y) != 1:
            raise ValueError("surveillance regresses on earlier counts, so it needs one series y.")
        z = hidden_states("z", x, prior, num_steps=len(y))
        learned("length", lambda: _long_enough(len(y), cycle))
        condition_on_first(1)  # later rows average over as many earlier ones as there are
        centre = learned("log_centre", lambda: array_module(y).nanmean(_log_count(y)))
        record = learned("log_record", lambda: array_module(y).nanmax(_log_count(y)))
        level = jnp.minimum(_log_count(y), record + _HEADROOM) - centre

        terms, prior_means, prior_scales = _memory(level, cycle)
        memory = numpyro.sample("memory", dist.Normal(prior_means, prior_scales).to_event(1))
        waves = seasonal_waves(y, period, _HARMONICS)
        season = numpyro.sample("season", dist.Normal(0.0, 0.5).expand(waves.shape[1:]).to_event(1))
        log_mean = centre + terms @ memory + waves @ season
        if pooled:
            own_level, own_season = _districts(waves.shape[1])
            # The regression is on the counts less the district's level.
            remembered = _memory(jnp.ones_like(level), cycle)[0] @ memory
            log_mean += own_level * (1 - remembered) + (waves * own_season).sum(-1)
        if x is not None:
            standard = standard_predictors(x)
            slopes = dist.Normal(0.0, 0.15).expand(standard.shape[1:]).to_event(1)
            log_mean += standard @ numpyro.sample("slopes", slopes)

        with state_plate():
            shift = numpyro.sample("shift", dist.Normal(0.0, 0.3))
            concentration = numpyro.sample("concentration", dist.LogNormal(2.0, 1.5))
        mean = jnp.exp(log_mean + shift[z])
        numpyro.sample("y", dist.NegativeBinomial2(mean, concentration[z]), obs=y)

    return model


def _districts(num_waves: int) -> tuple[Float[Array, " time"], Float[Array, "time waves"]]:
    """The level of each row's district, and how its season differs from the common one."""
    mean = numpyro.sample("level_mean", dist.Normal(0.0, 1.0))
    level_spread = numpyro.sample("level_spread", dist.HalfNormal(1.5))
    season_spread = numpyro.sample("season_spread", dist.HalfNormal(0.2))
    with sequence_plate() as district:
        level = numpyro.sample("district_level", dist.Normal(mean, level_spread))
        waves = dist.Normal(0.0, season_spread).expand([num_waves]).to_event(1)
        season = numpyro.sample("district_season", waves)
    return level[district], season[district]


def _log_count(y: AnyArray) -> AnyArray:
    xp = array_module(y)
    return xp.log(xp.maximum(y, 0) + 0.5)


def _long_enough(length: int, cycle: int) -> float:
    if length < 2 * cycle:
        raise ValueError(
            f"{length} rows are too few for surveillance, which needs two cycles of {cycle}. Give "
            "a longer history, or use switching('negative_binomial', lags=1)."
        )
    return float(length)


def _memory(
    level: Float[Array, " time"], cycle: int
) -> tuple[Float[Array, "time terms"], Float[np.ndarray, " terms"], Float[np.ndarray, " terms"]]:
    """The regressors from earlier counts, and their slopes' prior means and scales.

    Each but the first is a difference, so the first slope alone says how far the series reverts.
    """
    month = max(1, round(cycle / 12))
    last, before, recent = (
        trailing_mean(level, 1),
        trailing_mean(level, 2),
        trailing_mean(level, 3 * month),
    )
    year, years = trailing_mean(level, cycle), trailing_mean(level, 3 * cycle)
    rise = trailing_mean(level, month, cycle - month // 2)
    rise -= trailing_mean(level, month, cycle - month // 2 + month)
    terms = [
        (years, 0.9, 0.15),
        (year - years, 0.8, 0.2),
        (recent - year, 0.8, 0.2),
        (before - recent, 0.8, 0.3),
        (last - before, 0.7, 0.3),
        (rise, 0.1, 0.1),
    ]
    columns, means, scales = zip(*terms, strict=True)
    return jnp.column_stack(columns), np.array(means), np.array(scales)
