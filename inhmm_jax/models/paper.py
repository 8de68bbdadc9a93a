"""The four models of Sarkar, Bhadra and Mallick. Their priors suit standardised x and y."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float

from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.hmm.scaling import AnyArray, array_module
from inhmm_jax.models.pickling import picklable
from inhmm_jax.program.primitives import (
    Model,
    conjugate,
    hidden_states,
    learned,
    standardize,
    state_plate,
)

_VARIANCE_PRIOR = (2.04, 0.208)  # a mean of 0.2 and a standard deviation of 1


@picklable
def inhmm1(*, prior: StickPrior | None = None) -> Model:
    """Normal states, whose transitions follow x.

    Args:
        prior: the prior on transitions; `StickPrior.paper()` by default.

    Returns:
        A NumPyro function `model(x, y=None)`, which can be pickled.

    Example:
        >>> model = inhmm.models.inhmm1(prior=inhmm.StickPrior())
    """
    stick_prior = StickPrior.paper() if prior is None else prior

    def model(x: AnyArray | None, y: AnyArray | None = None) -> None:
        z = hidden_states("z", x, stick_prior)
        with state_plate():
            variance = conjugate("variance", dist.InverseGamma(*_VARIANCE_PRIOR))
            mean = conjugate("mean", dist.Normal(0.0, jnp.sqrt(variance / 0.1)))
        numpyro.sample("y", dist.Normal(mean[z], jnp.sqrt(variance)[z]), obs=y)

    return model


@picklable
def inhmm2(*, prior: StickPrior | None = None, shared_variance: bool = True) -> Model:
    """A linear regression on x in each state, and transitions that follow x.

    Args:
        prior: the prior on transitions; `StickPrior.paper()` by default.
        shared_variance: give all states one variance, or else each its own.

    Returns:
        A NumPyro function `model(x, y=None)`, which can be pickled.

    Example:
        >>> model = inhmm.models.inhmm2(shared_variance=False)
    """
    stick_prior = StickPrior.paper() if prior is None else prior

    def model(x: AnyArray | None, y: AnyArray | None = None) -> None:
        if x is None:
            raise ValueError("This model regresses y on x, so it needs x. Without one, use inhmm1.")
        z = hidden_states("z", x, stick_prior)
        design = array_module(x).column_stack([np.ones(len(x)), x])
        centre = learned("least_squares", lambda: _least_squares(design, y))
        with state_plate():
            coefficients = conjugate("coefficients", dist.Normal(centre, 1.0).to_event(1))
        if shared_variance:
            scale = jnp.sqrt(conjugate("variance", dist.InverseGamma(*_VARIANCE_PRIOR)))
        else:
            with state_plate():
                scale = jnp.sqrt(conjugate("variance", dist.InverseGamma(*_VARIANCE_PRIOR)))[z]
        numpyro.sample("y", dist.Normal((coefficients[z] * design).sum(-1), scale), obs=y)

    return model


def ihmmp1(*, prior: StickPrior | None = None) -> Model:
    """`inhmm1` with β = 0, so that transitions ignore x.

    Args:
        prior: the prior on transitions; `StickPrior.paper()` by default.

    Returns:
        A NumPyro function `model(x, y=None)`, which can be pickled.

    Example:
        >>> model = inhmm.models.ihmmp1()
    """
    return inhmm1(prior=_homogeneous(prior))


def ihmmp2(*, prior: StickPrior | None = None, shared_variance: bool = True) -> Model:
    """`inhmm2` with β = 0, so that transitions ignore x.

    Args:
        prior: the prior on transitions; `StickPrior.paper()` by default.
        shared_variance: give all states one variance, or else each its own.

    Returns:
        A NumPyro function `model(x, y=None)`, which can be pickled.

    Example:
        >>> model = inhmm.models.ihmmp2()
    """
    return inhmm2(prior=_homogeneous(prior), shared_variance=shared_variance)


@picklable
def standardized(model: Model) -> Model:
    """`model`, run on standardised x and y. Its forecasts are on the scale of y as given.

    Args:
        model: one whose priors suit data of mean 0 and variance 1, as the paper's do.

    Returns:
        A model with the same arguments.

    Example:
        >>> model = inhmm.models.standardized(inhmm.models.inhmm1())
    """

    def on_standard_scales(
        x: AnyArray | None, y: AnyArray | None = None, **covariates: Any
    ) -> None:
        model(standardize("x", x), standardize("y", y), **covariates)

    return on_standard_scales


def _homogeneous(prior: StickPrior | None) -> StickPrior:
    return dataclasses.replace(StickPrior.paper() if prior is None else prior, homogeneous=True)


def _least_squares(
    design: Float[AnyArray, "time terms"], y: Float[AnyArray, " time"] | None
) -> Float[AnyArray, " terms"]:
    if y is None:
        return np.zeros(design.shape[1])
    xp = array_module(design, y)
    y = xp.asarray(y).reshape(len(design), -1)[:, 0]
    return xp.linalg.lstsq(design * ~xp.isnan(y)[:, None], xp.nan_to_num(y))[0]
