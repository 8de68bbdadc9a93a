"""The stick parameters, and the transition probabilities that they define.

*Sticks* are the positions of the infinite model, numbered by *labels* from 0. *Slots* hold the few
states in play, and a path indexes slots. Row 0 of α starts a sequence; row s + 1 leaves slot s.
Sticks are processed in blocks, as many as are in use, so spare capacity costs memory but no time.
Chains in lockstep take all their few sticks as one block instead, so that none waits for another.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from inhmm_jax.hmm import equations
from inhmm_jax.hmm.prior import BUMP, BY_ORIGIN, NO_BUMP, SHARED, PriorNumbers, StickPrior
from inhmm_jax.numerics import probit, variates
from inhmm_jax.numerics.control_flow import Tree, materialize
from inhmm_jax.numerics.streams import Purpose, Stream, entries

BLOCK = 4
NO_LABEL = -1


class Steps(NamedTuple):
    """The series, as the transitions see it. A homogeneous chain has zero predictors."""

    x: Float[Array, "predictors time"]  # scaled, so that distance is a plain sum of squares
    grid: Float[Array, "predictors grid"]  # it may go on beyond the prior's `grid_size`
    starts: Bool[Array, " time"]  # the step begins a sequence
    active: Bool[Array, " time"]  # False on padding
    last_stick: Int[Array, ""] | None = None  # in a finite model, the label that stops every step
    is_known: Bool[Array, " time"] | None = None  # the step's state is given, so it keeps its slot
    sequence: Int[Array, " time"] | None = None  # if sequences have offsets
    in_lockstep: bool | None = None  # under `vmap`: no loop's length may depend on the chain

    @property
    def are_alike(self) -> bool:
        """Whether η depends on nothing but the row of α."""
        return len(self.x) == 0 and self.sequence is None


class Sticks(NamedTuple):
    alpha: Float[Array, "sticks rows"]
    mean: Float[Array, " sticks"]  # μ
    beta: Float[Array, "sticks betas"]  # before the factor that `in_effect` applies
    centre: Int[Array, "sticks predictors"]  # indices into the grid
    slope: Float[Array, "sticks rows predictors"] | None = None  # if effects are learned
    slope_mean: Float[Array, "sticks predictors"] | None = None
    offset: Float[Array, "sticks 2 sequences"] | None = None  # for entering, and for staying


class Pooling(NamedTuple):
    stickiness: Float[Array, ""]  # κ
    variance: Float[Array, ""]  # σ²
    effects: Float[Array, "3 predictors"] | None = None  # if they are learned; see effects.py
    offset_scale: Float[Array, ""] | None = None


class Hidden(NamedTuple):
    """The hidden process. What the path does not touch is redrawn from the prior before use."""

    path: Int[Array, " time"]
    label: Int[Array, " slots"]  # NO_LABEL where the slot is not in play
    sticks: Sticks
    pooling: Pooling


class Visits(NamedTuple):
    """A path, as the sticks see it."""

    row: Int[Array, " time"]  # the row of α that the step uses
    reach: Int[Array, " time"]  # the label at which the step stops; NO_LABEL on padding


def num_betas(prior: StickPrior, num_predictors: int) -> int:
    return num_predictors if prior.beta_per_predictor else min(num_predictors, 1)


def visits_of(hidden: Hidden, steps: Steps) -> Visits:
    row = jnp.where(steps.starts, 0, jnp.roll(hidden.path, 1) + 1)
    return Visits(row, jnp.where(steps.active, hidden.label[hidden.path], NO_LABEL))


def reached_entries(hidden: Hidden, steps: Steps) -> Bool[Array, "sticks rows"]:
    """Marks the entries of α that the path's probability depends on."""
    num_sticks, num_rows = hidden.sticks.alpha.shape
    visits = visits_of(hidden, steps)
    deepest = jnp.full(num_rows, NO_LABEL, jnp.int32).at[visits.row].max(visits.reach)
    return jnp.arange(num_sticks)[:, None] <= deepest


def depth_of(label: Int[Array, " slots"]) -> Int[Array, ""]:
    return label.max() + 1


def over_blocks(
    change: Callable[[Int[Array, " block"], Tree], Tree],
    start: Tree,
    depth: Int[Array, ""],
    hidden: Hidden,
    steps: Steps,
) -> Tree:
    """`change(labels, value)` for each block of labels, at least as far as `depth`."""
    if steps.in_lockstep:
        return change(jnp.arange(len(hidden.sticks.mean), dtype=jnp.int32), start)

    def one_block(index: Array, value: Tree) -> Tree:
        return change((index * BLOCK + jnp.arange(BLOCK)).astype(jnp.int32), value)

    return lax.fori_loop(0, (depth + BLOCK - 1) // BLOCK, one_block, start)


def take_block(by_stick: Tree, labels: Int[Array, " block"]) -> Tree:
    return jax.tree.map(
        lambda field: lax.dynamic_slice_in_dim(field, labels[0], len(labels)), by_stick
    )


def put_block(by_stick: Tree, labels: Int[Array, " block"], block: Tree) -> Tree:
    return jax.tree.map(
        lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, labels[0], 0),
        by_stick,
        block,
    )


def own_rows(
    labels: Int[Array, " sticks"], label: Int[Array, " slots"]
) -> Bool[Array, "sticks rows"]:
    """Marks the entries of α that keep the chain where it is, and so gain κ."""
    return labels[:, None] == jnp.pad(label, (1, 0), constant_values=NO_LABEL)


def bumps_of(
    beta: Float[Array, "*sticks betas"],
    centre: Int[Array, "*sticks predictors"],
    grid: Float[Array, "predictors grid"],
) -> list[tuple[Array, Array]]:
    """β and x* for each predictor, as `equations.eta` takes them."""
    return [(beta[..., i % beta.shape[-1]], grid[i, centre[..., i]]) for i in range(len(grid))]


def outcomes(
    reach: Int[Array, " time"],
    labels: Int[Array, " sticks"],
    last_stick: Int[Array, ""] | None = None,
) -> Float[Array, "time sticks"]:
    """+1 where a step stopped at the stick, -1 where it passed it, and 0 where it never came, or
    had no choice."""
    outcome = (reach[:, None] == labels) * 1.0 - (reach[:, None] > labels)
    return outcome if last_stick is None else outcome * (labels < last_stick)


def in_effect(sticks: Sticks, pooling: Pooling) -> Sticks:
    """With β as it enters η."""
    if pooling.effects is None:
        return sticks
    return sticks._replace(beta=sticks.beta * pooling.effects[BUMP])


def predictor_terms(
    sticks: Sticks, row: Int[Array, " time"], steps: Steps
) -> Float[Array, "time sticks"]:
    """η − α, for sticks that are `in_effect`, without offsets."""
    zeros = jnp.zeros((len(row), len(sticks.alpha)), steps.x.dtype)
    slopes = () if sticks.slope is None else [one[row] for one in materialize(sticks.slope.T)]
    bumps = bumps_of(sticks.beta, sticks.centre, steps.grid)
    return equations.eta(zeros, steps.x[..., None], bumps, slopes)


def with_offsets(hidden: Hidden, offset: Any, scale: Any) -> Hidden:
    return hidden._replace(
        sticks=hidden.sticks._replace(offset=offset),
        pooling=hidden.pooling._replace(offset_scale=scale),
    )


def offset_places(
    labels: Int[Array, " sticks"], hidden: Hidden, steps: Steps
) -> tuple[Int[Array, " sticks"], Int[Array, "time sticks"], Int[Array, "time 1"]]:
    """The index into a block's offsets of the one that each step takes at each stick."""
    assert steps.sequence is not None
    stays = own_rows(labels, hidden.label).T[visits_of(hidden, steps).row]
    return jnp.arange(len(labels)), stays.astype(jnp.int32), steps.sequence[:, None]


def terms_on_path(
    block: Sticks, labels: Int[Array, " sticks"], hidden: Hidden, steps: Steps
) -> Float[Array, "time sticks"]:
    """η - α, for sticks that are `in_effect`."""
    total = predictor_terms(block, visits_of(hidden, steps).row, steps)
    if block.offset is None:
        return total
    return total + block.offset[offset_places(labels, hidden, steps)]


def log_path(hidden: Hidden, steps: Steps) -> Float[Array, ""]:
    """log p(z | the sticks): `equations.log_transition`, summed along the path."""
    row, reach = visits_of(hidden, steps)

    def add_block(labels: Array, total: Array) -> Array:
        block = in_effect(take_block(hidden.sticks, labels), hidden.pooling)
        outcome = outcomes(reach, labels, steps.last_stick)
        eta = block.alpha.T[row] + terms_on_path(block, labels, hidden, steps)
        return total + (jnp.abs(outcome) * probit.log_cdf(outcome * eta)).sum()

    return over_blocks(add_block, jnp.zeros(()), depth_of(hidden.label), hidden, steps)


def prior_beta(
    u: Float[Array, "*shape"], pooling: Pooling, prior: PriorNumbers
) -> Float[Array, "*shape"]:
    chance = 1.0 if pooling.effects is None else 1 - NO_BUMP
    standard_mean = jnp.full_like(u, prior.beta_mean / prior.beta_scale)
    beta = prior.beta_scale * variates.positive_normal(u / chance, standard_mean)
    return jnp.where(u < chance, beta, 0)


def prior_sticks(
    stream: Stream,
    labels: Int[Array, " sticks"],
    own: Bool[Array, "sticks rows"],
    pooling: Pooling,
    prior: PriorNumbers,
    num_betas: int,
    num_predictors: int,
) -> Sticks:
    """Draws of `equations.StickDistributions`, from the stream's uniforms."""
    effects, stick = pooling.effects, labels[:, None]
    terms = 1 + (0 if effects is None else num_predictors)
    u_normal = stream.uniforms(Purpose.NEW_COLUMN, terms, stick, entries(own.shape[1]))
    u_beta, u_centre = stream.uniforms(Purpose.NEW_BUMP, 2, stick, jnp.arange(num_predictors))
    noise = jnp.moveaxis(materialize(variates.normal(u_normal)), 0, -1)
    mean = prior.alpha_mean + prior.alpha_mean_scale * noise[:, -1, 0]
    alpha = mean[:, None] + pooling.stickiness * own + jnp.sqrt(pooling.variance) * noise[:, :-1, 0]
    beta = prior_beta(u_beta[:, :num_betas], pooling, prior)
    centre = variates.integer(u_centre, prior.grid_size)
    if effects is None:
        return Sticks(alpha, mean, beta, centre)
    slope_mean = effects[SHARED] * noise[:, -1, 1:]
    slope = slope_mean[:, None] + effects[BY_ORIGIN] * noise[:, :-1, 1:]
    return Sticks(alpha, mean, beta, centre, slope, slope_mean)


def transitions(
    sticks: Sticks,
    label: Int[Array, " slots"],
    slots: Int[Array, " width"],
    steps: Steps,
    *,
    log: bool = False,
) -> Float[Array, "width width time"]:
    """P(z_t = slots[k] | z_{t-1} = slots[j]) at [k, j, t], or its logarithm: the paper's (2.6).

    The sticks are `in_effect`. A step that starts a sequence has the start probabilities for every
    j. The mass of the sticks that are not among `slots` is left out, so sums over k are below one.
    """
    width, length = slots.shape[0], steps.starts.shape[0]
    labels = label[slots]
    if steps.are_alike and length > 2:
        two = steps._replace(x=steps.x[:, :2], starts=jnp.arange(2) == 0)
        table = transitions(sticks, label, slots, two, log=log)
        return jnp.where(steps.starts, table[..., :1], table[..., 1:])

    def break_stick(remaining: Array, stick: Array) -> tuple[Array, Array]:
        def by_origin(rows: Array) -> Array:
            return jnp.where(steps.starts, rows[0], rows[slots + 1, None])

        bumps = bumps_of(sticks.beta[stick], sticks.centre[stick], steps.grid)
        slopes = () if sticks.slope is None else map(by_origin, sticks.slope[stick].T)
        eta = equations.eta(by_origin(sticks.alpha[stick]), steps.x, bumps, slopes)
        if sticks.offset is not None:
            entering, staying = sticks.offset[stick][:, steps.sequence]
            eta += jnp.where((labels[:, None] == stick) & ~steps.starts, staying, entering)
        if steps.last_stick is not None:
            eta = jnp.where(stick >= steps.last_stick, jnp.inf, eta)
        if log:
            return remaining + probit.log_cdf(-eta), remaining + probit.log_cdf(eta)
        stop, go_on = probit.cdf_and_complement(eta)
        return remaining * go_on, remaining * stop

    def add_stick(stick: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        remaining, taken = break_stick(carry[0], stick)
        # Sticks without a slot write to a spare last plane.
        plane = jnp.where(labels == stick, jnp.arange(width), width).min()
        return remaining, lax.dynamic_update_index_in_dim(carry[1], taken, plane, 0)

    nothing, everything = (-jnp.inf, 0.0) if log else (0.0, 1.0)
    whole = jnp.full((width, length), everything, sticks.alpha.dtype)
    if steps.in_lockstep:
        by_label = lax.scan(break_stick, whole, jnp.arange(len(sticks.mean)))[1]
        return jnp.where((labels != NO_LABEL)[:, None, None], by_label[labels], nothing)
    table = jnp.full((width + 1, width, length), nothing, whole.dtype)
    return lax.fori_loop(0, depth_of(labels), add_stick, (whole, table))[1][:width]
