"""Stepping many chains forward, through the infinitely many sticks that the data never reached."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from inhmm_jax.hmm import fitted_transitions
from inhmm_jax.hmm.fitted_transitions import START, Coefficients, TransitionDraws
from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.hmm.sticks import Steps
from inhmm_jax.numerics import hashing

MAX_DEPTH = 2**14
_PAGE, _LARGEST_PAGE = 8, 256
_TABULATED = 16


class Walk(NamedTuple):
    """Each step of each draw is a mixture of three states, which is unbiased for the full mixture:
    the most probable visited one, one of the other visited ones, and one that was never visited."""

    label: Int[np.ndarray, "draws horizon 3"]
    weight: Float[np.ndarray, "draws horizon 3"]
    choice: Int[np.ndarray, "draws horizon"]  # the one of the three that the path goes on from
    too_deep: Float[np.ndarray, "draws horizon"]  # the probability at labels out of reach

    @property
    def path(self) -> Any:
        return np.take_along_axis(self.label, self.choice[..., None], 2)[..., 0]


def walk(
    chains: TransitionDraws,
    prior: StickPrior,
    steps: Steps,
    rows: range,
    current: Int[np.ndarray, " draws"],
    x: Float[np.ndarray, "predictors draws rows"] | None = None,
    table: Coefficients | None = None,
) -> Walk:
    """The labels of `rows`, after the labels `current`. With `x`, each draw has its own.

    A `table` from `tabulate` saves time, and changes nothing.
    """
    draws, parts = np.arange(len(current)), []
    if x is None:
        x = np.asarray(steps.x)[:, None, rows.start : rows.stop]
        x = np.broadcast_to(x, (len(x), len(draws), len(rows)))
    for step, row in enumerate(rows):
        origin = np.full_like(current, START) if steps.starts[row] else current
        by_slot, elsewhere, unvisited, too_deep = _next_state(
            chains, prior, steps, row, origin, x[..., step], table
        )
        u_other, u_choice = hashing.uniform(chains.noise[:, None], "step", row, np.arange(2)).T
        best = by_slot.argmax(1)
        most, by_slot[draws, best] = by_slot[draws, best], 0
        weight = np.column_stack([most, by_slot.sum(1), elsewhere])
        # A state too deep to find is given a label of its own, so it is never met again.
        label = np.column_stack(
            [
                chains.label[draws, best],
                chains.label[draws, hashing.pick(by_slot, u_other)],
                np.where(too_deep, 2 * MAX_DEPTH + row, unvisited),
            ]
        )
        choice = hashing.pick(weight, u_choice)
        current = label[draws, choice]
        parts.append((label, weight, choice, too_deep * elsewhere))
    return Walk(*(np.stack(part, 1) for part in zip(*parts, strict=True)))


def tabulate(chains: TransitionDraws, prior: StickPrior, grid: np.ndarray) -> Coefficients:
    """The first sticks from the first origins, for one draw after another."""
    draw, origin = np.indices((len(chains.label), _TABULATED - START)).reshape(2, -1)
    return fitted_transitions.coefficients_of(
        chains, prior, grid, draw, origin + START, np.arange(_TABULATED)
    )


def _terms(
    chains: TransitionDraws,
    prior: StickPrior,
    grid: np.ndarray,
    draw: Int[np.ndarray, " origins"],
    origin: Int[np.ndarray, " origins"],
    labels: Int[np.ndarray, " sticks"],
    table: Coefficients | None,
) -> Coefficients:
    if table is None or labels[-1] >= _TABULATED:
        return fitted_transitions.coefficients_of(chains, prior, grid, draw, origin, labels)
    page = slice(labels[0], labels[-1] + 1)
    row = draw * (_TABULATED - START) + origin.clip(max=_TABULATED - 1) - START
    terms = Coefficients(*(field.take(row, 0)[:, page] for field in table))
    if (is_deep := origin >= _TABULATED).any():
        deep = fitted_transitions.coefficients_of(
            chains, prior, grid, draw[is_deep], origin[is_deep], labels
        )
        for field, own in zip(terms, deep, strict=True):
            field[is_deep] = own
    return terms


def _next_state(
    chains: TransitionDraws,
    prior: StickPrior,
    steps: Steps,
    row: int,
    origin: Int[np.ndarray, " draws"],
    x: Float[np.ndarray, "predictors draws"],
    table: Coefficients | None,
) -> tuple[
    Float[np.ndarray, "draws slots"],
    Float[np.ndarray, " draws"],
    Int[np.ndarray, " draws"],
    Bool[np.ndarray, " draws"],
]:
    """The probability of each slot, and of all else; a label drawn from all else; and whether the
    search for that label gave up."""
    count, depth = len(origin), chains.label.max(1).clip(0) + 1
    grid = np.asarray(steps.grid)
    by_slot, elsewhere = np.zeros(chains.label.shape), np.zeros(count)
    remaining, found = np.ones(count), np.zeros(count, int)
    going, first = np.arange(count), 0
    while len(going) and (first < MAX_DEPTH or first < depth.max()):
        labels = first + np.arange(min(max(first, _PAGE), _LARGEST_PAGE))
        terms = _terms(chains, prior, grid, going, origin[going], labels, table)
        offsets = None
        if steps.sequence is not None:
            sequence = np.asarray(steps.sequence)[row, None]
            offsets = fitted_transitions.offsets_of(chains, going, origin[going], labels, sequence)
        own = x[:, going, None, None]
        stop, passed = (
            part[..., 0] for part in fitted_transitions.stop_and_pass(terms, own, offsets)
        )
        # Beyond a draw's last visited stick, all is given that the chain has come that far.
        is_inside = depth[going] > first
        passed = np.column_stack([np.where(is_inside, remaining[going], 1), passed]).cumprod(1)
        stop *= passed[:, :-1]
        where, slot = np.nonzero(
            (chains.label[going] >= first) & (chains.label[going] <= labels[-1])
        )
        stick = chains.label[going[where], slot] - first
        by_slot[going[where], slot], stop[where, stick] = stop[where, stick], 0

        # The label found so far competes with this page, and at the end with all that lies beyond.
        is_last = depth[going] <= first + len(labels)
        options = np.column_stack([elsewhere[going] * is_inside, stop, passed[:, -1] * is_last])
        choice = hashing.pick(options, hashing.uniform(chains.noise[going], "page", row, first))
        found[going] = np.where(choice > 0, first + choice - 1, found[going])
        elsewhere[going[is_inside]], remaining[going] = options.sum(1)[is_inside], passed[:, -1]
        going, first = going[~is_last | (choice > len(labels))], first + len(labels)
    return by_slot, elsewhere, found, np.isin(np.arange(count), going)
