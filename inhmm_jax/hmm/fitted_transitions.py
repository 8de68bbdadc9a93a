"""The transitions of many posterior draws, in NumPy: all that reading a fit knows of the probit.

What a draw left at its prior is a function of the draw's seed and of the stick's label. So there
are infinitely many sticks, none is stored, and each is the same whenever a path meets it again.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from inhmm_jax.hmm import equations
from inhmm_jax.hmm.effects import draw_levels, effects_of
from inhmm_jax.hmm.prior import (
    BUMP,
    BY_ORIGIN,
    NO_BUMP,
    SHARED,
    StickPrior,
    learns_effects,
    numbers_of,
)
from inhmm_jax.hmm.sticks import NO_LABEL, Pooling, Sticks, num_betas
from inhmm_jax.numerics import hashing

START = -2  # the origin of a sequence's first step
# Few rows of α from the prior let a new state last, yet a lasting regime picks out just those. So
# that row's prior is cut into bins, by its mean lean towards staying, in standard deviations.
_EDGES = np.array([-np.inf, 1.4, 3.0, np.inf])
NUM_PERSISTENCE_BINS = len(_EDGES) - 1


class TransitionDraws(NamedTuple):
    """Draws of the transitions, on a first axis. NaN marks what is still at its prior."""

    seed: Any  # (draws,) of uint64, for what is at its prior
    noise: Any  # the same, for paths and responses
    # (draws,): of the first unvisited label's row, from 1; 0 for the whole prior
    persistence_bin: np.ndarray
    label: Any  # (draws, slots)
    sticks: Sticks
    pooling: Pooling


class Coefficients(NamedTuple):
    """The coefficients of η. Every array leads with (origins, sticks)."""

    alpha: Any
    beta: Any  # then betas
    centre: Any  # then predictors, in the coordinates of x
    slope: Any  # then predictors, or nothing if the prior has no slopes

    def take(self, *index: Any) -> "Coefficients":
        return Coefficients(*(field[index] for field in self))


def fitted_draws(
    rng: np.random.Generator, label: np.ndarray, sticks: Sticks, pooling: Pooling
) -> TransitionDraws:
    seed, noise = rng.integers(2**64, size=(2, len(label)), dtype=np.uint64)
    return TransitionDraws(
        seed, noise, np.zeros(len(label), int), label.astype(int), sticks, pooling
    )


def draws_from_prior(
    rng: np.random.Generator, count: int, prior: StickPrior, num_predictors: int
) -> TransitionDraws:
    """Draws that have visited no state."""
    variance = prior.alpha_variance_rate / rng.gamma(prior.alpha_variance_concentration, size=count)
    pooling: Any = (
        rng.normal(prior.stickiness_mean, prior.stickiness_scale, count),
        variance if prior.alpha_scale is None else np.full(count, prior.alpha_scale**2),
    )
    shapes = ((2,), (), (num_betas(prior, num_predictors),))
    sticks: Any = [np.full((count, 1, *shape), np.nan) for shape in shapes]
    sticks.append(np.full((count, 1, num_predictors), NO_LABEL))
    if learns_effects(prior, num_predictors):
        pooling += (effects_of(draw_levels(rng, count, num_predictors), numbers_of(prior)),)
        sticks += [np.full((count, 1, *rows, num_predictors), np.nan) for rows in ((2,), ())]
    sticks, pooling = Sticks(*sticks), Pooling(*pooling)
    if prior.sequence_offsets:
        sticks = sticks._replace(offset=np.full((count, 1, 2, 1), np.nan))
        variance = prior.offset_variance_rate / rng.exponential(size=count)
        pooling = pooling._replace(offset_scale=np.sqrt(variance))
    return fitted_draws(rng, np.full((count, 1), NO_LABEL), sticks, pooling)


def coefficients_of(
    chains: TransitionDraws,
    prior: StickPrior,
    grid: Float[np.ndarray, "predictors grid"],
    draw: Int[np.ndarray, " origins"],
    origin: Int[np.ndarray, " origins"],
    labels: Int[np.ndarray, " sticks"],
    persistence_bin: np.ndarray | int = 0,
) -> Coefficients:
    """The sticks at `labels`, as each `draw` sees them from the label `origin`, or from START."""
    stored: Any = chains.sticks
    size = stored.mean.shape[1]
    cells, in_slot = (
        (draw[:, None], labels.clip(max=size - 1)),
        chains.label[draw] == origin[:, None],
    )
    has_row = in_slot.any(1) | (origin == START)
    row = np.where(origin == START, 0, in_slot.argmax(1) + 1)
    mean, beta, centre = stored.mean[cells].astype(float), stored.beta[cells], stored.centre[cells]
    alpha, beta = stored.alpha[*cells, row[:, None]].astype(float), beta.astype(float)
    effects: Any = chains.pooling.effects
    slope = slope_mean = np.zeros((*alpha.shape, 0))
    if effects is not None:
        slope, slope_mean = stored.slope[*cells, row[:, None]], stored.slope_mean[cells]

    def slope_noise(own: np.ndarray, kind: int, *place: np.ndarray) -> np.ndarray:
        place = (*(part[:, None] for part in place), np.arange(len(grid)))
        return effects[own, kind] * ndtri(hashing.uniform(chains.seed[own, None], "slope", *place))

    is_fresh = np.isnan(mean) | (labels >= size)
    if is_fresh.any():
        where, stick = np.nonzero(is_fresh)
        parts = np.arange(1 + beta.shape[2] + centre.shape[2])
        u = hashing.uniform(chains.seed[draw[where], None], "stick", labels[stick, None], parts)
        u_mean, u_beta, u_centre = np.split(u, [1, 1 + beta.shape[2]], axis=1)
        mean[is_fresh] = prior.alpha_mean + prior.alpha_mean_scale * ndtri(u_mean[:, 0])
        u_beta = u_beta / (1 if effects is None else 1 - NO_BUMP)
        quantile = ndtri(u_beta * ndtr(prior.beta_mean / prior.beta_scale))
        beta[is_fresh] = np.where(u_beta < 1, prior.beta_mean - prior.beta_scale * quantile, 0)
        centre[is_fresh] = u_centre * prior.grid_size
        if effects is not None:
            slope_mean[is_fresh] = slope_noise(draw[where], SHARED, labels[stick])

    is_fresh |= np.isnan(alpha) | ~has_row[:, None]
    if is_fresh.any():
        where, stick = np.nonzero(is_fresh)
        own, source, target = draw[where], origin[where], labels[stick]
        noise = ndtri(hashing.uniform(chains.seed[own], "row", source, target))
        if (bins := chains.persistence_bin[draw] + persistence_bin).any():
            shift = _shift_into(bins, chains, draw, origin)
            noise += shift[where] * _towards_staying(source, target)
        stickiness, variance = (np.asarray(value)[own] for value in chains.pooling[:2])
        alpha[is_fresh] = mean[is_fresh] + stickiness * (source == target) + variance**0.5 * noise
        if effects is not None:
            slope[is_fresh] = slope_mean[is_fresh] + slope_noise(own, BY_ORIGIN, target, source)
    if effects is not None:
        beta = beta * effects[draw, None, BUMP]
    if prior.num_sticks is not None:
        alpha[:, labels >= prior.num_sticks - 1] = np.inf
    return Coefficients(alpha, beta, grid[np.arange(len(grid)), centre].astype(float), slope)


def offsets_of(
    chains: TransitionDraws,
    draw: Int[np.ndarray, " origins"],
    origin: Int[np.ndarray, " origins"],
    labels: Int[np.ndarray, " sticks"],
    sequences: Int[np.ndarray, " sequences"],
) -> Float[np.ndarray, "origins sticks sequences"]:
    """What these sequences add to η. Those beyond the fit's take theirs from the population."""
    stored: Any = chains.sticks.offset
    own, stick = draw[:, None, None], labels[:, None]
    stays, (_, depth, _, count) = (origin[:, None, None] == stick) * 1, stored.shape
    known = stored[own, stick.clip(max=depth - 1), stays, sequences.clip(max=count - 1)]
    noise = ndtri(hashing.uniform(chains.seed[own], "offset", stick, stays, sequences))
    is_fresh = np.isnan(known) | (stick >= depth) | (sequences >= count)
    return np.where(is_fresh, np.asarray(chains.pooling.offset_scale)[own] * noise, known)


def eta(
    terms: Coefficients, x: Float[np.ndarray, "predictors ... time"]
) -> Float[np.ndarray, "..."]:
    """`equations.eta`, with the axes that `terms` leads with, and then time."""
    beta, centre, slope = (np.moveaxis(part, -1, 0)[..., None] for part in terms[1:])
    bumps = zip(itertools.cycle(beta), centre, strict=False) if beta.any() else ()
    return equations.eta(np.repeat(terms.alpha[..., None], x.shape[-1], -1), x, bumps, slope)


def stop_and_pass(
    terms: Coefficients,
    x: Float[np.ndarray, "predictors ... time"],
    offsets: np.ndarray | None = None,
) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """Φ(η) and Φ(-η), each with a small relative error."""
    value = eta(terms, x) if offsets is None else eta(terms, x) + offsets
    is_low = value < 0
    tail = ndtr(np.copysign(value, -1, out=value), out=value)
    return np.abs(~is_low - tail), np.abs(is_low - tail)  # much faster than numpy.where


def first_unvisited(chains: TransitionDraws) -> Int[np.ndarray, " draws"]:
    labels = np.arange(chains.label.shape[1] + 1)
    return (labels[:, None] == chains.label[:, None]).any(2).argmin(1)


def persistence_bin_shares(chains: TransitionDraws) -> Float[np.ndarray, "draws bins"]:
    """The prior probability of each bin of the first unvisited label's row."""
    return -np.diff(ndtr(-_EDGES * np.sqrt(first_unvisited(chains)[:, None] + 1)))


def _shift_into(
    persistence_bin: np.ndarray, chains: TransitionDraws, draw: np.ndarray, origin: np.ndarray
) -> Float[np.ndarray, " origins"]:
    """How much further a row must lean, to have in its bin the rank that it had overall."""
    applies = (persistence_bin > 0) & (origin == first_unvisited(chains)[draw])
    own, persistence_bin, shift = (
        origin[applies, None],
        persistence_bin[applies],
        np.zeros(len(origin)),
    )
    labels, root = np.arange(own.max(initial=0) + 1), np.sqrt(own[:, 0] + 1)
    noise = ndtri(hashing.uniform(chains.seed[draw[applies], None], "row", own, labels))
    lean = (noise * _towards_staying(own, labels)).sum(1) / root
    high, low = (log_ndtr(-_EDGES[edge] * root) for edge in (persistence_bin - 1, persistence_bin))
    log_tail = np.logaddexp(high + log_ndtr(-lean), low + log_ndtr(lean))
    shift[applies] = (-ndtri_exp(log_tail) - lean) / root
    return shift


def _towards_staying(origin: np.ndarray, label: np.ndarray) -> np.ndarray:
    return (label == origin) * 1.0 - (label < origin)
