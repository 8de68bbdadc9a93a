"""The prior on the transition probabilities."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from jaxtyping import Array

Scaling = Literal["clip", "standardize"]
RANKS = "normal_scores"  # a scaling that only stored files have

SHARED, BY_ORIGIN, BUMP = range(3)  # the kinds of effect that a predictor may have
NO_BUMP = 0.25  # where effects are learned, the chance that a stick's β is 0

_CHOICES = {
    "effects": (None, "learned", "bump"),
    "scaling": ("clip", "standardize"),
    "distance": ("mean", "sum"),
}
_POSITIVE = (
    "alpha_variance_concentration",
    "alpha_variance_rate",
    "beta_scale",
    "slope_scale",
    "offset_variance_rate",
)
_NOT_NEGATIVE = ("alpha_mean_scale", "stickiness_scale")
_REAL = ("alpha_mean", "stickiness_mean", "beta_mean")


class PriorNumbers(NamedTuple):
    """A prior as arguments of compiled code, which therefore serves every prior."""

    alpha_mean: Array
    alpha_mean_scale: Array
    stickiness_mean: Array
    stickiness_scale: Array
    alpha_scale: Array  # 0 where it is learned
    alpha_variance_concentration: Array
    alpha_variance_rate: Array
    beta_mean: Array
    beta_scale: Array
    grid_size: Array
    slope_scale: Array
    distance_is_mean: Array
    offset_variance_rate: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class StickPrior:
    """The prior of a probit stick-breaking chain.

    From state j the chain tries the sticks k = 0, 1, ... in turn, and stops at stick k with
    probability Φ(α_jk + s_jk·x - β_k·distance(x, x*_k)), where α_jk ~ N(μ_k + κ·[j = k], σ²).
    docs/model.md has the equations.

    Attributes:
        effects: with "learned", the data choose for each predictor whether it has no effect, slopes
            s, a bump, or both. With "bump", as in the paper, every stick has a bump in every
            predictor, and no slope. None means "learned" for a new fit, and for a stored fit or
            checkpoint whatever it recorded.
        slope_scale: the standard deviation of a slope, for one standard deviation of its predictor,
            lies between a quarter of this and twice this, or is 0.
        alpha_mean, alpha_mean_scale: μ_k ~ N(mean, scale²). A scale of 0 fixes every μ_k.
        stickiness_mean, stickiness_scale: κ ~ N(mean, scale²). A scale of 0 fixes κ.
        alpha_scale: fixes σ. With None, σ² is learned.
        alpha_variance_concentration, alpha_variance_rate: the inverse-gamma prior of a learned σ².
        beta_mean, beta_scale: β_k ~ N(mean, scale²), given that it is positive. Where effects are
            learned, that is multiplied by a factor between 1/8 and 2, or is 0.
        beta_per_predictor: give each stick one β for each predictor.
        homogeneous: make transitions ignore the predictors.
        grid_size: each coordinate of x*_k is uniform on this many evenly spaced percentiles.
        scaling: how predictors are put on one scale. "standardize" subtracts the mean and divides
            by the standard deviation; "clip" then bounds them by the ends of the grid.
        distance: the "mean" or the "sum" of the squared differences over predictors.
        num_sticks: with a number, the model has at most that many states: the last stick takes all
            that is left.
        sequence_offsets: add to the probit of each stick two offsets for each sequence: one for
            entering its state, and one for staying in it. Their variance is learned.
        offset_variance_rate: that variance is InverseGamma(1, rate).

    Example:
        >>> model = inhmm.models.switching(prior=inhmm.StickPrior(num_sticks=3))
    """

    effects: Literal["learned", "bump"] | None = None
    slope_scale: float = 1.0
    alpha_mean: float = 2.0
    alpha_mean_scale: float = 1.0
    stickiness_mean: float = 1.0
    stickiness_scale: float = 1.0
    alpha_scale: float | None = None
    alpha_variance_concentration: float = 2.0
    alpha_variance_rate: float = 0.5
    beta_mean: float = 2.0
    beta_scale: float = 2 / 3
    beta_per_predictor: bool = False
    homogeneous: bool = False
    grid_size: int = 50
    scaling: Scaling = "clip"
    distance: Literal["mean", "sum"] = "mean"
    num_sticks: int | None = None
    sequence_offsets: bool = False
    offset_variance_rate: float = 0.02

    @classmethod
    def paper(cls, **changes: Any) -> "StickPrior":
        """The prior of Sarkar, Bhadra and Mallick, with any attributes changed by keyword."""
        published: dict[str, Any] = {
            "effects": "bump",
            "alpha_mean": 2.0,
            "alpha_mean_scale": 0.0,
            "stickiness_mean": 0.0,
            "stickiness_scale": 0.0,
            "alpha_scale": 1.0,
            "beta_mean": 2.0,
            "beta_scale": 2 / 3,
            "scaling": "standardize",
            "distance": "sum",
        }
        return cls(**(published | changes))

    def __post_init__(self) -> None:
        positive = _POSITIVE + (() if self.alpha_scale is None else ("alpha_scale",))
        for name in positive + _NOT_NEGATIVE + _REAL:
            value = getattr(self, name)
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                self._refuse(name, "a finite number")
            object.__setattr__(self, name, float(value))
            if name in positive and value <= 0:
                self._refuse(name, "greater than 0")
            if name in _NOT_NEGATIVE and value < 0:
                self._refuse(name, "0 or more")
        if not isinstance(self.grid_size, numbers.Integral) or self.grid_size < 2:
            self._refuse("grid_size", "a whole number, 2 or more")
        object.__setattr__(self, "grid_size", int(self.grid_size))
        if (count := self.num_sticks) is not None:
            if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1:
                self._refuse("num_sticks", "a whole number, 1 or more, or None")
            object.__setattr__(self, "num_sticks", int(count))
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                self._refuse(name, f"one of {choices}")
        for name in ("beta_per_predictor", "homogeneous", "sequence_offsets"):
            if not isinstance(getattr(self, name), bool):
                self._refuse(name, "True or False")

    def _refuse(self, name: str, rule: str) -> None:
        raise ValueError(f"StickPrior's {name} must be {rule}, but it is {getattr(self, name)!r}.")


def learns_effects(prior: StickPrior, num_predictors: int) -> bool:
    return prior.effects != "bump" and num_predictors > 0


def numbers_of(prior: StickPrior) -> PriorNumbers:
    given = dataclasses.asdict(prior)
    given |= {"alpha_scale": prior.alpha_scale or 0.0, "distance_is_mean": prior.distance == "mean"}
    return PriorNumbers(*(given[name] for name in PriorNumbers._fields))


def record_of(prior: StickPrior) -> dict[str, object]:
    """The prior as a file keeps it: with nothing left unset."""
    return dataclasses.asdict(prior) | {"effects": prior.effects or "learned"}


def from_record(record: Mapping[str, object]) -> StickPrior:
    """Format 1 knew only bumps. Ranks are kept with the predictors: see `results.ranks`."""
    filled: dict[str, Any] = {"effects": "bump", **record}
    if has_ranks(record):
        filled["scaling"] = "clip"
    return StickPrior(**filled)


def has_ranks(record: Mapping[str, object]) -> bool:
    return record.get("scaling") == RANKS


def respelt(record: Mapping[str, object]) -> dict[str, object]:
    """A stored record, as this release would write it."""
    return record_of(from_record(record)) | ({"scaling": RANKS} if has_ranks(record) else {})


def filled_from(prior: StickPrior, recorded: StickPrior) -> StickPrior:
    """What `prior` leaves unset is taken from the one that a file recorded."""
    return dataclasses.replace(prior, effects=prior.effects or recorded.effects)
