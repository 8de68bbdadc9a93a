"""`Family`: all that is asked of a distribution, with answers that hold for any of NumPyro's."""

import contextlib
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.distributions import constraints

from inhmm_jax.families import quadrature
from inhmm_jax.families.marginal import Column, Marginal, Values

# An instance of one of the classes that a family serves, whose attributes are its parameters.
Fn = Any
Shape = tuple[int, ...]
Rows = Float[Array, "time *columns"]
Observed = Bool[Array, "time *columns"]
Range = tuple[Float[np.ndarray, " time"], Float[np.ndarray, " time"]]
# A distribution, the values that it scores, and which of them count.
Scored = tuple[dist.Distribution, Array, Bool[Array, "..."]]
Role = Literal["mean", "variance", "covariance", "rate", "probability", "shares"]

_FIELDS = ("loc", "scale", "scale_tril", "rate", "probs", "total_count", "df")


class Predicted(Protocol):
    """The predictive distribution of one response at each step."""

    @property
    def is_discrete(self) -> bool: ...

    def cdf(self, points: np.ndarray) -> np.ndarray: ...

    def below(self, points: np.ndarray) -> np.ndarray: ...


class Family:
    """A subclass overrides what it can do better. `fn` comes without plates or `to_event`."""

    # The parameter through which a site of each role has a conjugate prior.
    conjugate_in: ClassVar[Mapping[Role, str]] = {}
    needs_latent = False  # it is conjugate only given `draw_latent`
    allows_gaps = False  # a joint family, of which some columns may be missing in a row
    is_mixture = False
    has_masses = False  # even where it is continuous, some values may have a probability
    determined_by: tuple[str, ...] = ()  # parameters, if equal ones may be traced by two routes

    def log_density(self, fn: Fn, value: Array) -> Float[Array, "..."]:
        """f(y; ψ, θ) of the paper's (2.1): `log_prob`, and -inf outside the support."""
        density = jnp.asarray(fn.log_prob(value))
        return density if fn.event_shape else jnp.where(fn.support(value), density, -jnp.inf)

    def is_mass(self, fn: Fn, value: Array) -> Bool[Array, "..."]:
        """Where a value's likelihood is a probability, which no change of units alters."""
        return jnp.full(value.shape, fn.support.is_discrete)

    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        fn = fn.expand(shape[: len(shape) - fn.event_dim])
        try:
            return jnp.asarray(fn.sample(key))
        except NotImplementedError:  # JAX draws Poisson variates with one generator only
            words = jax.random.bits(key, (2,), jnp.uint32)
            return jnp.asarray(fn.sample(jax.random.wrap_key_data(words, impl="threefry2x32")))

    def typical(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        """Values of the size that `fn` gives."""
        return self.draw(key, fn, shape)

    def is_circular(self, fn: Fn) -> bool:
        return type(elementwise(fn.support)) is type(constraints.circular)

    def by_step(self, fn: Fn) -> dist.Distribution:
        """`fn`, or its equal with every parameter among the leaves of a pytree."""
        return fn

    def parameters(self, fn: Fn) -> dict[str, Array]:
        """What conjugate rules and the search for angles read, with the whole batch shape."""
        found = {name: one for name, one in vars(fn).items() if name in _FIELDS and is_array(one)}
        if not fn.event_shape:
            with contextlib.suppress(ValueError):
                return {name: jnp.broadcast_to(one, fn.batch_shape) for name, one in found.items()}
        return found

    # Gaps.

    def log_observed(self, fn: Fn, value: Rows, observed: Observed) -> Float[Array, " time"]:
        """The marginal density of the observed part of each row, if the family `allows_gaps`."""
        raise NotImplementedError

    def complete(self, key: PRNGKeyArray, fn: Fn, value: Rows, observed: Observed) -> Rows:
        """`value`, with what is missing drawn given the rest of its row."""
        return jnp.where(observed, value, self.draw(key, fn, value.shape))

    # Data augmentation.

    def draw_latent(self, key: PRNGKeyArray, fn: Fn, value: Rows, observed: Observed) -> Array:
        """A variable for each value, given which the family is conjugate, if it `needs_latent`."""
        raise NotImplementedError

    def given_latent(self, latent: Array, fn: Fn, value: Rows, observed: Observed) -> list[Scored]:
        """The factors of the joint density of the values and `latent`."""
        raise NotImplementedError

    # Forecasts and residuals.

    def uncensored(self, fn: Fn) -> dist.Distribution:
        return fn

    def marginal(self, fn: Fn, column: Column) -> Marginal | None:
        """With None, forecasts use the next three methods; or for a joint family, its draws."""
        return None

    def cdf(self, fn: Fn, value: Array, draw: Array) -> Array:
        """P(y ≤ value). `draw` is one from `fn`, which says where its mass lies."""
        low, high = _ends(fn, value)
        if fn.support.is_discrete:
            value = jnp.floor(value)
            inside = (value >= low) & (value < high)
            within = self.count_cdf(fn, jnp.where(inside, value, low), low)
        else:
            inside = (value > low) & (value < high)
            try:
                within = fn.cdf(value)
            except NotImplementedError:
                within = quadrature.integrated(fn.log_prob, value, draw, low, high)
        return jnp.where(inside, within, value >= high)

    def density(self, fn: Fn, value: Array, draw: Array) -> Array:
        """The density, or the probability of a value that has some."""
        return jnp.where(fn.support(value), jnp.exp(self.log_density(fn, value)), 0)

    def mean(self, fn: Fn, draw: Array) -> Array:
        """The mean, or where NumPyro does not know it, the draw."""
        try:
            known = fn.mean
        except NotImplementedError:
            return draw
        low, high = _ends(fn, draw)
        return jnp.where(jnp.isnan(known) & jnp.isfinite(high - low), draw, known)

    def count_cdf(self, fn: Fn, count: Array, lowest: Array) -> Array:
        """`cdf`, at whole numbers within the support."""
        try:
            return fn.cdf(count)
        except NotImplementedError:
            return quadrature.summed(lambda one: self.log_density(fn, one), count, lowest)

    def resultant(self, fn: Fn, column: Column, draws: Values) -> np.ndarray:
        """The mean of exp(iy) for an angle, or else an unbiased estimate of it."""
        return np.exp(1j * draws)

    def probability_range(
        self, fn: Fn, column: Column, predicted: Predicted, y: Float[np.ndarray, "time columns"]
    ) -> Range:
        """The levels of the predictive CDF that an observation covers."""
        point = y[:, [column.place]]
        high = predicted.cdf(point)[:, 0]
        has_mass = predicted.is_discrete or (point == 0).any()
        return predicted.below(point)[:, 0] if has_mass else high, high


FAMILIES: dict[type, Family] = {}
_ANY_OTHER = Family()


def family_of(fn: dist.Distribution | type) -> Family:
    """A subclass has its parent's family, unless a user has given it another density or draw."""
    for kind in (fn if isinstance(fn, type) else type(fn)).__mro__:
        if kind in FAMILIES:
            return FAMILIES[kind]
        if not kind.__module__.startswith("numpyro.") and {"log_prob", "sample"} & set(vars(kind)):
            break
    return _ANY_OTHER


def unwrap(fn: dist.Distribution) -> Fn:
    """`fn` without the wrappers that plates and `to_event` add."""
    while isinstance(fn, dist.ExpandedDistribution | dist.Independent):
        fn = fn.base_dist
    return fn


def elementwise(support: constraints.Constraint) -> constraints.Constraint:
    """The constraint on each element."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def is_array(value: object) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic | float | int)


def broadcast(shape: Shape, *parameters: Array) -> list[Float[Array, "..."]]:
    return [jnp.broadcast_to(parameter, shape).astype(float) for parameter in parameters]


def _ends(fn: Fn, like: Array) -> tuple[Array, Array]:
    """The bounds of the support."""
    support, zeros = fn.support, jnp.zeros(jnp.broadcast_shapes(jnp.shape(like), fn.batch_shape))
    if isinstance(support, type(constraints.boolean)):
        return zeros, zeros + 1
    low = zeros + getattr(support, "lower_bound", -jnp.inf)
    high = zeros + getattr(support, "upper_bound", jnp.inf)
    if type(fn) is not dist.TransformedDistribution:
        return low, high
    # NumPyro gives the range of the last transform, whatever the base can reach.
    first, last = _ends(unwrap(fn.base_dist), like)
    for transform in fn.transforms:
        first, last = jnp.asarray(transform(first)), jnp.asarray(transform(last))
    return jnp.fmax(low, jnp.minimum(first, last)), jnp.fmin(high, jnp.maximum(first, last))
