"""Forward and backward passes over the states of many draws, on bare NumPy arrays.

A draw has *slots*, the states that it visited, and infinitely many others. Those are lumped into
one *new* state, which holds *particles*: emission parameters and a row of α, from the prior.
Entering it picks a particle at random, by its share, and staying keeps the particle. An
axis of `states` has the slots, and then an equal run of particles for each row. A step costs
slots² + particles.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from inhmm_jax.hmm.lumping import TransitionMatrices

Table = Float[np.ndarray, "time draws states"]
Belief = Float[np.ndarray, "draws states"]
Likelihoods = Float[np.ndarray, "time draws _"]  # the particles may stand once for all rows

_NEAR_UNDERFLOW = 1e-100


class Forward(NamedTuple):
    predicted: Table  # given the earlier steps
    filtered: Table  # given this step too
    log_density: Float[np.ndarray, "time draws"]  # of this step, given the earlier ones


def predict(belief: Belief, between: np.ndarray, stay: np.ndarray, share: np.ndarray) -> Belief:
    """The probabilities of the next step's states."""
    slots, (count, rows) = between.shape[-1] - 1, stay.shape
    particles = belief[:, slots:].reshape(count, rows, -1)
    sources = np.concatenate([belief[:, :slots], particles.sum(2)], 1)
    targets = (sources[:, None] @ between)[:, 0]
    new = particles * stay[..., None] + targets[:, -1:, None] * share
    return np.concatenate([targets[:, :-1], new.reshape(count, -1)], 1)


def weigh(
    probability: Float[np.ndarray, "*batch states"],
    log_likelihood: Float[np.ndarray, "*batch states"],
) -> tuple[Float[np.ndarray, "*batch states"], Float[np.ndarray, "*batch"]]:
    """Bayes' rule, and the log evidence. What no state allows has -inf, and changes nothing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        joint = np.log(probability) + log_likelihood
        top = joint.max(-1, keepdims=True)
        joint = np.where(top == -np.inf, probability, np.exp(joint - top))
    total = joint.sum(-1, keepdims=True)
    return joint / total, (np.log(total) + top)[..., 0]


def for_each_row(log_likelihood: np.ndarray, moves: TransitionMatrices) -> np.ndarray:
    """With an entry for every state on the last axis."""
    slots = moves.between.shape[-1] - 1
    tried = np.arange(moves.share[0].size) % (log_likelihood.shape[-1] - slots)
    return log_likelihood[..., np.r_[:slots, slots + tried]]


def forward(belief: Belief, moves: TransitionMatrices, log_likelihood: Likelihoods) -> Forward:
    """`belief` has the filtered probabilities of the step before the first."""
    log_likelihood = for_each_row(log_likelihood, moves)
    top = log_likelihood.max(2, keepdims=True).astype(float)
    top[top == -np.inf] = 0
    filtered = np.exp(log_likelihood - top)
    predicted, totals = np.empty_like(filtered), np.empty_like(top)
    for t, move in enumerate(zip(moves.between, moves.stay, strict=True)):
        predicted[t], belief = predict(belief, *move, moves.share), filtered[t]
        belief *= predicted[t]
        total = belief.sum(1, keepdims=True, out=totals[t])
        if total.min() < _NEAR_UNDERFLOW:
            belief[:], top[t, :, 0] = weigh(predicted[t], log_likelihood[t])
            total[:] = 1
        belief /= total
    return Forward(predicted, filtered, (np.log(totals) + top)[..., 0])


def backward(
    later: Belief, moves: TransitionMatrices, passed: Forward
) -> tuple[Belief, Table, Table]:
    """By what factor the later steps change each filtered probability, and each predicted one.

    `later` is the factor of the last step: ones, at the end of the data. The first result is that
    of the step before the first, to go on with.
    """
    slots, (count, rows) = moves.between.shape[-1] - 1, moves.stay.shape[1:]
    ahead = passed.filtered / np.maximum(passed.predicted, np.finfo(float).tiny)
    factors = np.empty_like(ahead)
    for t in reversed(range(len(ahead))):
        factors[t] = later
        ahead[t] *= later
        particles = ahead[t, :, slots:].reshape(count, rows, -1)
        entering = np.einsum("drp,drp->d", particles, moves.share)[:, None]
        sources = moves.between[t] @ np.concatenate([ahead[t, :, :slots], entering], 1)[..., None]
        new = sources[:, slots:] + moves.stay[t, ..., None] * particles
        later = np.concatenate([sources[:, :slots, 0], new.reshape(count, -1)], 1)
    return later, factors, ahead


def pairs(
    previous: Table, moves: TransitionMatrices, ahead: Table
) -> Float[np.ndarray, "time draws _ _"]:
    """The joint probability of the step before and of this one, with the particles as one state.

    `previous` is filtered at the step before, and `ahead` is the last result of `backward`.
    """
    slots, by_row = moves.between.shape[-1] - 1, (*moves.stay.shape, -1)
    particles, onward = previous[..., slots:].reshape(by_row), ahead[..., slots:].reshape(by_row)
    sources = np.concatenate([previous[..., :slots], particles.sum(3)], 2)
    entering = np.einsum("tdrp,drp->td", onward, moves.share)
    targets = np.concatenate([ahead[..., :slots], entering[..., None]], 2)
    joint = sources[..., None] * moves.between * targets[:, :, None]
    joint[:, :, slots] = joint[:, :, slots:].sum(2)
    joint[:, :, slots, -1] += np.einsum("tdrp,tdrp,tdr->td", particles, onward, moves.stay)
    return joint[:, :, : slots + 1]
