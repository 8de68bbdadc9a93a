"""The statements that a model adds to NumPyro's own."""

import contextlib
import contextvars
import functools
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.hmm.scaling import GROSSLY, AnyArray, array_module, moments
from inhmm_jax.program.plain_numpyro import sample_chain
from inhmm_jax.program.substitution import StatePlate, note_predictive_draws

Model = Callable[..., Any]
Value = TypeVar("Value")

STATE_PLATE, SEQUENCE_PLATE = "state", "sequence"
CONJUGATE = "inhmm_conjugate"
CONDITIONED_ROWS = "conditioned_rows"


class Binding(Protocol):
    """How the sampler answers the primitives while it runs a model."""

    num_slots: int

    @property
    def position(self) -> AnyArray: ...

    @property
    def calendar_steps(self) -> AnyArray: ...

    def hidden_states(self, name: str, x: AnyArray | None, prior: StickPrior) -> Any: ...
    def sequences(self) -> tuple[int, Any]: ...
    def learned(self, name: str, compute: Callable[[], Any]) -> Any: ...
    def learned_if_needed(self, name: str, compute: Callable[[], Any]) -> Any: ...
    def standardized(self, name: str, values: AnyArray, result: AnyArray) -> Any: ...


_binding: contextvars.ContextVar[Binding | None] = contextvars.ContextVar("binding", default=None)
_max_states = contextvars.ContextVar("max_states", default=128)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def bound_to(binding: Binding) -> contextlib.AbstractContextManager[None]:
    return _setting(_binding, binding)


def current_binding() -> Binding | None:
    return _binding.get()


def hidden_states(
    name: str,
    x: AnyArray | None = None,
    prior: StickPrior | None = None,
    *,
    num_steps: int | None = None,
) -> Int[Array, " time"]:
    """Sample the hidden path. Index the parameters of `state_plate` with it.

    Args:
        name: the name of the sample site.
        x: the predictors, (time,) or (time, predictors); row t drives the move into step t.
            With None, transitions are homogeneous.
        prior: the prior on transitions; `StickPrior()` by default.
        num_steps: the length of the path. Only plain NumPyro needs it, and only if x is None.

    Returns:
        Each step's state z_t, as an index into `state_plate`.

    Example:
        >>> def model(x, y=None):
        ...     z = inhmm.hidden_states("z", x)
        ...     with inhmm.state_plate():
        ...         rate = numpyro.sample("rate", dist.Gamma(2.0, 0.1))
        ...     numpyro.sample("y", dist.Poisson(rate[z]), obs=y)
    """
    prior = StickPrior() if prior is None else prior
    if not isinstance(prior, StickPrior):
        raise TypeError(f"prior must be a StickPrior, such as StickPrior.paper(), not {prior!r}.")
    if (binding := _binding.get()) is not None:
        return binding.hidden_states(name, x, prior)
    length = num_steps if x is None else len(x)
    if length is None:
        raise ValueError(
            f"hidden_states({name!r}) has no x to take its length from. Pass num_steps."
        )
    if prior.num_sticks not in (None, _max_states.get()):
        note_predictive_draws(prior.num_sticks, f"{name}_alpha")
    return sample_chain(name, x, prior, length, _max_states.get())


def state_plate(dim: int | None = None) -> numpyro.plate:
    """A plate with one entry for each state. Its size is not the number of states in use.

    Args:
        dim: as for `numpyro.plate`.

    Returns:
        A `numpyro.plate`, for a `with` statement.

    Example:
        >>> def model(x, y=None):
        ...     z = inhmm.hidden_states("z", x)
        ...     with inhmm.state_plate():
        ...         rate = numpyro.sample("rate", dist.Gamma(2.0, 0.1))
        ...     numpyro.sample("y", dist.Poisson(rate[z]), obs=y)
    """
    if (binding := _binding.get()) is None:
        return StatePlate(STATE_PLATE, _max_states.get(), dim=dim)
    return numpyro.plate(STATE_PLATE, binding.num_slots, dim=dim)


class _SequencePlate(numpyro.plate):
    def __init__(self, size: int, numbers: ArrayLike, dim: int | None) -> None:
        super().__init__(SEQUENCE_PLATE, size, dim=dim)
        self._numbers = numbers

    def __enter__(self) -> ArrayLike:
        super().__enter__()
        return self._numbers


def sequence_plate(dim: int | None = None) -> numpyro.plate:
    """A plate with one entry for each sequence. It yields each row's sequence, to index with.

    As in NumPyro, an inner plate's axis comes first: a site in `sequence_plate` within
    `state_plate` is indexed by `[sequence, z]`. Under plain NumPyro there is one sequence.

    Args:
        dim: as for `numpyro.plate`.

    Returns:
        A `numpyro.plate`, for a `with` statement.

    Example:
        >>> def model(x, y=None):
        ...     z = inhmm.hidden_states("z", x)
        ...     with inhmm.state_plate():
        ...         rate = numpyro.sample("rate", dist.Gamma(2.0, 0.1))
        ...     with inhmm.sequence_plate() as sequence:
        ...         factor = numpyro.sample("factor", dist.LogNormal(0.0, 0.5))
        ...     numpyro.sample("y", dist.Poisson(rate[z] * factor[sequence]), obs=y)
    """
    binding = _binding.get()
    size, numbers = (1, 0) if binding is None else binding.sequences()
    return _SequencePlate(size, numbers, dim)


def conjugate(name: str, prior: dist.Distribution) -> Any:
    """`numpyro.sample`, for a parameter that is to be drawn from its exact conditional.

    The pairs of prior and use are: Normal, MultivariateNormal or StudentT, for anything that enters
    a normal mean linearly; InverseGamma or InverseWishart, for a normal variance or covariance;
    Gamma, for a Poisson rate; Beta, for Bernoulli or Binomial probabilities; Dirichlet, for
    Categorical or Multinomial ones. A response that is StudentT, or a MixtureSameFamily of normals,
    counts as normal, and Dirichlet serves the mixture's weights. `fit` checks the claim against the
    model, and refuses it if it is false. A site in `sequence_plate`, or in the prior of one, is
    moved by gradients all the same.

    Args:
        name: the name of the sample site.
        prior: its distribution.

    Returns:
        The site's value.

    Example:
        >>> def model(x, y=None):
        ...     z = inhmm.hidden_states("z", x)
        ...     with inhmm.state_plate():
        ...         rate = inhmm.conjugate("rate", dist.Gamma(2.0, 0.1))
        ...     numpyro.sample("y", dist.Poisson(rate[z]), obs=y)
    """
    return numpyro.sample(name, prior, infer={CONJUGATE: True})


def learned(name: str, value: Callable[[], ArrayLike] | ArrayLike) -> Any:
    """A constant that is computed from the training data once, and replayed ever after.

    `value` is best a function of no arguments. `fit` calls it once, when x and y are NumPy arrays
    in float64 with NaN for missing responses; `forecast` and `update` never call it. A Python `int`
    comes back as one, so it can be a shape.

    Args:
        name: the name under which the fit stores it.
        value: the constant, or a function that computes it.

    Returns:
        The constant.

    Example:
        >>> def model(x, y=None):
        ...     z = inhmm.hidden_states("z", x)
        ...     typical = inhmm.learned("typical", lambda: np.nanmean(y))
        ...     with inhmm.state_plate():
        ...         rate = numpyro.sample("rate", dist.Exponential(1 / typical))
        ...     numpyro.sample("y", dist.Poisson(rate[z]), obs=y)
    """
    compute = value if callable(value) else lambda: value
    binding = _binding.get()
    return compute() if binding is None else binding.learned(name, compute)


def learned_if_needed(name: str, compute: Callable[[], Any]) -> AnyArray | None:
    """`learned`, but None if `compute` gives None, or a stored fit was made without it."""
    binding = _binding.get()
    return compute() if binding is None else binding.learned_if_needed(name, compute)


def standardize(
    name: str,
    values: AnyArray | None,
    *,
    loc: ArrayLike | None = None,
    scale: ArrayLike | None = None,
) -> Any:
    """(values - loc) / scale: by default, with each column's training mean and standard deviation.

    Wild values that would make the deviation ten times as large are left out of both.
    The two are learned as `{name}_loc` and `{name}_scale`. On x, y or a covariate as the model
    received it, this is done in float64, so that no offset is too large for float32. A model may
    observe a standardised y: its forecasts still come back on the scale of y as given.

    Args:
        name: the prefix of the two constants.
        values: a series, with a row for each step.
        loc, scale: constants to use in place of the mean and the standard deviation.

    Returns:
        The standardised values, or None for None.

    Example:
        >>> def model(x, y=None):
        ...     z = inhmm.hidden_states("z", x)
        ...     with inhmm.state_plate():
        ...         mean = numpyro.sample("mean", dist.Normal(0.0, 1.0))
        ...     numpyro.sample("y", dist.Normal(mean[z], 0.5), obs=inhmm.standardize("y", y))
    """
    if values is None:
        return None
    xp = array_module(values)

    def spread() -> Any:
        varies = xp.nanmax(values, 0) > xp.nanmin(values, 0)
        mean, deviation = moments(values, GROSSLY)
        # A constant has only its size to give it a unit.
        return xp.where(varies, deviation, xp.where(mean != 0, xp.abs(mean), 1.0))

    def by_column(value: ArrayLike) -> Any:
        return value + np.zeros(np.shape(values)[1:])

    centre = learned(
        f"{name}_loc", lambda: moments(values, GROSSLY)[0] if loc is None else by_column(loc)
    )
    unit = learned(f"{name}_scale", lambda: spread() if scale is None else by_column(scale))
    binding, result = _binding.get(), (values - centre) / unit
    return result if binding is None else binding.standardized(name, values, result)


def step_numbers(series: AnyArray) -> AnyArray:
    """For each row of `series`, the number of steps since its sequence began: 0, 1, 2, ...

    Args:
        series: anything with a row for each step, such as x.

    Returns:
        A whole number for each row.

    Example:
        >>> def model(x, y=None):
        ...     z = inhmm.hidden_states("z", x)
        ...     with inhmm.state_plate():
        ...         rate = numpyro.sample("rate", dist.Gamma(2.0, 0.1))
        ...     growth = 1.01 ** inhmm.step_numbers(x)
        ...     numpyro.sample("y", dist.Poisson(rate[z] * growth), obs=y)
    """
    binding = _binding.get()
    return np.arange(len(series)) if binding is None else binding.position


def calendar_steps(series: AnyArray) -> AnyArray:
    """For each row of `series`, the steps since the fit's earliest date. Use it for a season.

    So a sequence that begins in July is half a year ahead of one that begins in January. Without
    dates it is `step_numbers`.

    Args:
        series: anything with a row for each step, such as x.

    Returns:
        A whole number for each row.

    Example:
        >>> def model(x, y=None):
        ...     z = inhmm.hidden_states("z", x)
        ...     with inhmm.state_plate():
        ...         rate = numpyro.sample("rate", dist.Gamma(2.0, 0.1))
        ...     season = 1.5 ** jax.numpy.cos(2 * np.pi * inhmm.calendar_steps(x) / 12)
        ...     numpyro.sample("y", dist.Poisson(rate[z] * season), obs=y)
    """
    binding = _binding.get()
    return np.arange(len(series)) if binding is None else binding.calendar_steps


def lagged(values: AnyArray | None, lag: int = 1, fill: ArrayLike = 0.0) -> Any:
    """`values` as they were `lag` steps earlier, or `fill` if the sequence had not begun.

    Args:
        values: a series, with a row for each step. It may be y.
        lag: how many steps to look back.
        fill: what stands for the steps before a sequence.

    Returns:
        An array of the shape of `values`.

    Example:
        >>> def model(x, y=None):
        ...     z = inhmm.hidden_states("z", x)
        ...     with inhmm.state_plate():
        ...         rate = numpyro.sample("rate", dist.Gamma(2.0, 0.1))
        ...     numpyro.sample("y", dist.Poisson(rate[z] + inhmm.lagged(y) / 2), obs=y)
    """
    if not isinstance(lag, numbers.Integral) or lag < 1:
        raise ValueError(f"lag must be a whole number, 1 or more, but it is {lag!r}.")
    if values is None:
        raise ValueError("lagged needs values. An autoregressive model cannot run with y=None.")
    position = step_numbers(values)
    xp = array_module(values, position, fill)
    known = (position >= lag).reshape((-1,) + (1,) * (jnp.ndim(values) - 1))
    return xp.where(known, xp.roll(values, lag, axis=0), fill)


def condition_on_first(count: int) -> None:
    """Take the first `count` rows of each sequence as given, as an autoregression must.

    They serve as regressors, and add nothing to the likelihood; without this they would be
    regressed on the `fill` of `lagged`. A row with a missing response is not given. Plain NumPyro
    ignores this statement.

    Args:
        count: the longest lag of y in the model.

    Example:
        >>> def model(x, y=None):
        ...     z = inhmm.hidden_states("z", x)
        ...     inhmm.condition_on_first(1)
        ...     with inhmm.state_plate():
        ...         rate = numpyro.sample("rate", dist.Gamma(2.0, 0.1))
        ...     numpyro.sample("y", dist.Poisson(rate[z] + inhmm.lagged(y) / 2), obs=y)
    """
    if not isinstance(count, numbers.Integral) or count < 0:
        raise ValueError(f"count must be a whole number, 0 or more, but it is {count!r}.")

    def checked() -> np.ndarray | None:
        binding = _binding.get()
        if binding is not None and binding.position.max() < count:
            raise ValueError(
                f"No sequence has more than the {count} rows that the model takes as given. Use "
                "fewer lags, or longer sequences."
            )
        return np.array(float(count)) if count else None

    learned_if_needed(CONDITIONED_ROWS, checked)


def name_terms(site: str, names: Sequence[str]) -> None:
    """Label the first places along the last axis of a site, in the fit's coordinates."""
    getattr(_binding.get(), "term_names", {})[site] = tuple(names)


def with_capacity(model: Model, max_states: int) -> Model:
    """`model`, with room for `max_states` states under plain NumPyro. `fit` needs no such limit.

    Args:
        model: a NumPyro function that calls `hidden_states`.
        max_states: the size of its `state_plate`.

    Returns:
        A model with the same arguments.

    Example:
        >>> roomy = inhmm.with_capacity(inhmm.models.inhmm1(), 256)
        >>> draws = numpyro.infer.Predictive(roomy, num_samples=2)(jax.random.key(0), np.zeros(5))
        >>> draws["mean"].shape
        (2, 256)
    """
    if not isinstance(max_states, numbers.Integral) or max_states < 1:
        raise ValueError(f"max_states must be a whole number, 1 or more, but it is {max_states!r}.")
    sized = functools.partial(_run_with_room, model, max_states)
    # For its name and its signature. Annotations are left out, since some cannot be pickled.
    return functools.update_wrapper(sized, model, ("__module__", "__name__", "__qualname__"), ())


def _run_with_room(model: Model, max_states: int, /, *args: object, **kwargs: object) -> object:
    with _setting(_max_states, max_states):
        return model(*args, **kwargs)
