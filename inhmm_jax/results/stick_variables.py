"""The sticks as a fit stores them, and back. docs/format.md describes the variables."""

from collections.abc import Callable, Container
from typing import Any

import numpy as np

from inhmm_jax.hmm import effects as scales
from inhmm_jax.hmm.prior import BUMP, StickPrior, numbers_of
from inhmm_jax.hmm.sticks import Pooling, Sticks

EFFECTS = ["slope", "slope_by_origin", "bump"]
MOVES = ["enter", "stay"]


def to_variables(sticks: Any, pooling: Any, prior: StickPrior) -> dict[str, tuple[Any, Any]]:
    """By name: the dimensions that follow chain and draw, and the values."""
    variables = {
        "alpha": (("stick", "row"), sticks.alpha),
        "alpha_mean": (("stick",), sticks.mean),
        "stickiness": ((), pooling.stickiness),
        "alpha_variance": ((), pooling.variance),
    }
    if count := sticks.centre.shape[-1]:
        beta = sticks.beta * _factor_on_beta(pooling.effects, sticks.beta)
        variables["beta"] = (("stick", "beta_predictor"), beta)
        variables["centre"] = (("stick", "predictor"), sticks.centre)
    if pooling.effects is not None:
        unit, levels = _unit(prior, count), scales.levels_of(pooling.effects, numbers_of(prior))
        variables["slope"] = (("stick", "row", "predictor"), sticks.slope / unit)
        variables["slope_mean"] = (("stick", "predictor"), sticks.slope_mean / unit)
        variables["effect_level"] = (("effect", "predictor"), levels)
    if sticks.offset is not None:
        variables["offset"] = (("stick", "move", "sequence"), sticks.offset)
        variables["offset_scale"] = ((), pooling.offset_scale)
    return variables


def from_variables(
    read: Callable[[str], Any], names: Container[Any], prior: StickPrior
) -> tuple[Sticks, Pooling]:
    mean, effects, slopes = read("alpha_mean"), None, list[Any]()
    beta, centre = (
        read(name) if name in names else np.zeros((*mean.shape, 0), dtype)
        for name, dtype in (("beta", mean.dtype), ("centre", np.int32))
    )
    if "effect_level" in names:
        effects = scales.effects_of(read("effect_level"), numbers_of(prior))
        slopes = [read(name) * _unit(prior, centre.shape[-1]) for name in ("slope", "slope_mean")]
        # A β that has no effect is not stored. Any will do, to go on from.
        factor, spare = _factor_on_beta(effects, beta), 0 * beta + prior.beta_scale
        beta = np.divide(beta, factor, out=spare, where=factor > 0)
    parts: Any = (read("alpha"), mean, beta, centre, *slopes)
    offset, scale = (read(name) if name in names else None for name in ("offset", "offset_scale"))
    pooling: Any = (read("stickiness"), read("alpha_variance"), effects, scale)
    return Sticks(*parts)._replace(offset=offset), Pooling(*pooling)


def _unit(prior: StickPrior, num_predictors: int) -> float:
    """A scaled predictor over its coordinate in `Steps.x`."""
    return num_predictors**0.5 if prior.distance == "mean" else 1.0


def _factor_on_beta(effects: Any, beta: Any) -> np.ndarray | int:
    if effects is None:
        return 1
    factors = effects[..., None, BUMP, :]
    return factors if beta.shape[-1] > 1 else factors.mean(-1, keepdims=True)
