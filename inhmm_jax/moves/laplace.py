"""Joint moves of a stick's column and of what it depends on, by the column's Laplace approximation.

A *column* is α_·k and μ_k, with the slopes of one *selected* predictor; other slopes are held.
Its target, with W integrated out, is p(column)·Π_t Φ(±η_t). Write column = m + L·ε, where
N(m, L·Lᵀ) = q is the Laplace approximation and ε is the *noise*. Its *weight* is target / q.

A move proposes new labels, bumps or effects, keeps ε, and so moves the column to the new m + L·ε.
This is a transport, or non-centred, proposal (Papaspiliopoulos, Roberts and Sköld, 2007). With
its Jacobian, the acceptance ratio is the new weight over the old, times the ratio of priors and
proposals. q never looks at the column itself, so a weight stays valid from one move to the next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from inhmm_jax.hmm import equations
from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import BY_ORIGIN, SHARED, PriorNumbers
from inhmm_jax.moves import column_conditional
from inhmm_jax.numerics import probit
from inhmm_jax.numerics.control_flow import materialize, materialize_on_cpu, select, sum_by

_MAX_NEWTON_STEPS = 10
_STEPS_IN_LOCKSTEP, _MANY_ROWS = 3, 1000  # a rough approximation costs rejections, and no more
_CONVERGED = 4.0  # a Newton step of this squared length, in standard deviations, is the last


class Weighted(NamedTuple):
    hidden: st.Hidden
    noise: Float[Array, "sticks 2 entries"]
    log_weight: Float[Array, " sticks"]  # 0 for a stick that no step reaches

    def put(
        self,
        labels: Int[Array, " block"],
        block: st.Sticks,
        noise: column_conditional.Entries,
        log_weight: Array,
    ) -> "Weighted":
        whole = (self.hidden.sticks, self.noise, self.log_weight)
        sticks, *rest = st.put_block(whole, labels, (block, noise.swapaxes(0, 1), log_weight))
        return Weighted(self.hidden._replace(sticks=sticks), *rest)


class Proposal(NamedTuple):
    """A state whose columns are yet to be placed. A group of sticks stands or falls together."""

    state: Weighted
    group: Int[Array, " sticks"]  # the first stick of each stick's group
    log_odds: Float[Array, " sticks"]  # of priors and proposals, to be summed over a group
    is_tried: Bool[Array, " sticks"]


class Evidence(NamedTuple):
    """All that a block of columns is conditioned on."""

    held: Float[Array, "time sticks"]  # the rest of η
    outcome: Float[Array, "time sticks"]  # so many stops, or minus so many passes
    row: Int[Array, " time"]
    x: Float[Array, "time 1"] | None  # the selected predictor, if the prior has slopes
    prior: column_conditional.ColumnPrior
    in_lockstep: bool | None = None

    def eta(self, pairs: Float[Array, "2 sticks rows"]) -> Float[Array, "time sticks"]:
        alpha, slope = pairs.swapaxes(1, 2)
        x = () if self.x is None else (self.x,)
        return equations.eta(self.held + alpha[self.row], x, slopes=[slope[self.row]])

    def log_likelihoods(self, pairs: column_conditional.Entries) -> Float[Array, "time sticks"]:
        eta = materialize_on_cpu(jnp.sign(self.outcome) * self.eta(materialize(pairs[..., :-1])))
        return jnp.abs(self.outcome) * probit.log_cdf(eta)

    def by_row(
        self, linear: Float[Array, "time sticks"], precision: Float[Array, "time sticks"]
    ) -> Float[Array, "5 sticks rows"]:
        """Each row's likelihood, from a quadratic in η - `held` for each step."""
        num_rows = self.prior.bonus.shape[1]
        if self.x is None:
            b0, h00 = (sum_by(self.row, term, num_rows).T for term in (linear, precision))
            return jnp.stack([b0, 0 * b0, h00, 0 * b0, 0 * b0])
        if self.in_lockstep:  # with so many sticks, products cost less than five copies of a table
            members = jax.nn.one_hot(self.row, num_rows, dtype=linear.dtype)
            powers = [members, members * self.x, members * self.x**2]
            return jnp.stack([linear.T @ p for p in powers[:2]] + [precision.T @ p for p in powers])
        tilted = materialize(precision) * self.x
        terms = jnp.hstack([linear, linear * self.x, precision, tilted, tilted * self.x])
        return sum_by(self.row, terms, num_rows).T.reshape(5, -1, num_rows)

    def counted(self) -> "Evidence":
        """Two steps a row, for its stops and its passes. η must depend on the row alone."""
        num_rows = self.prior.bonus.shape[1]
        both = jnp.hstack([self.outcome.clip(min=0), self.outcome.clip(max=0)])
        outcome = sum_by(self.row, both, num_rows).reshape(2 * num_rows, -1)
        row = jnp.arange(2 * num_rows, dtype=self.row.dtype) // 2
        return self._replace(held=jnp.zeros_like(outcome), outcome=outcome, row=row, x=None)


def evidence_of(
    block: st.Sticks,
    labels: Int[Array, " block"],
    hidden: st.Hidden,
    selected: Int[Array, ""],
    steps: st.Steps,
    prior: PriorNumbers,
    *,
    by_step: bool = False,
) -> Evidence:
    visits, (stickiness, variance, effects, _) = st.visits_of(hidden, steps), hidden.pooling
    others, x, scales = st.in_effect(block, hidden.pooling), None, jnp.zeros(2)
    if block.slope is not None and effects is not None:
        is_held = jnp.arange(len(steps.x)) != selected
        others = others._replace(slope=block.slope * is_held if len(steps.x) > 1 else None)
        x, scales = steps.x[selected][:, None], effects[:, selected]
    column_prior = column_conditional.ColumnPrior(
        shared_mean=jnp.stack([prior.alpha_mean, 0.0]),
        shared_scale=jnp.stack([prior.alpha_mean_scale, scales[SHARED]]),
        bonus=stickiness * st.own_rows(labels, hidden.label),
        row_scale=jnp.stack([jnp.sqrt(variance), scales[BY_ORIGIN]]),
    )
    held = st.terms_on_path(others, labels, hidden, steps)
    outcome = st.outcomes(visits.reach, labels, steps.last_stick)
    evidence = Evidence(held, outcome, visits.row, x, column_prior, steps.in_lockstep)
    return evidence.counted() if steps.are_alike and not by_step else evidence


def pairs_of(block: st.Sticks, selected: Int[Array, ""]) -> column_conditional.Entries:
    alpha = jnp.column_stack([block.alpha, block.mean])
    if block.slope is None or block.slope_mean is None:
        return jnp.stack([alpha, 0 * alpha])
    slope = jnp.column_stack([block.slope[..., selected], block.slope_mean[:, selected]])
    return jnp.stack([alpha, slope])


def with_pairs(
    block: st.Sticks, selected: Int[Array, ""], pairs: column_conditional.Entries
) -> st.Sticks:
    block = block._replace(alpha=pairs[0, :, :-1], mean=pairs[0, :, -1])
    if block.slope is None or block.slope_mean is None:
        return block
    is_selected = jnp.arange(block.slope.shape[2]) == selected
    return block._replace(
        slope=jnp.where(is_selected, pairs[1, :, :-1, None], block.slope),
        slope_mean=jnp.where(is_selected, pairs[1, :, -1:], block.slope_mean),
    )


def _first_guess(evidence: Evidence) -> Float[Array, "sticks rows"]:
    """Pólya's approximate probit of a row's share of stops, with two more steps that follow the
    prior."""
    prior, outcome = evidence.prior, evidence.outcome
    both = jnp.hstack([outcome.clip(min=0), -outcome.clip(max=0)])
    counts = sum_by(evidence.row, both, prior.bonus.shape[1]).T.reshape(2, *prior.bonus.shape)
    expected = probit.cdf_and_complement((prior.shared_mean[0] + prior.bonus).clip(-4, 4))
    stops, passes = counts + 2 * jnp.stack(expected)
    balance = 4 * stops * passes / (stops + passes) ** 2
    size = jnp.sqrt(jnp.maximum(-jnp.pi / 2 * jnp.log(balance), 0))
    return jnp.where(stops < passes, -size, size)


def approximate(evidence: Evidence) -> column_conditional.ColumnConditional:
    """Each stick stops on its own, so that its approximation depends on no other's evidence."""
    prior, outcome = evidence.prior, evidence.outcome

    def newton_step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, is_done, likelihood, mode = carry
        eta = materialize_on_cpu(evidence.eta(mode))
        signed = jnp.sign(outcome) * eta
        # Flat, the probit fills whole vector registers; stored, it is computed once.
        slope = materialize_on_cpu(probit.log_cdf_slope(signed.ravel())).reshape(eta.shape)
        precision = jnp.abs(outcome) * probit.log_cdf_curvature(signed, slope)
        fresh = evidence.by_row(outcome * slope + precision * (eta - evidence.held), precision)
        likelihood = jnp.where(is_done[:, None], likelihood, fresh)
        moved = materialize(column_conditional.condition(likelihood, prior).mode())
        (a, s), (_, _, h00, h01, h11) = moved - mode, likelihood
        length = (h00 * a**2 + 2 * h01 * a * s + h11 * s**2).sum(1)
        return count + 1, is_done | (length < _CONVERGED), likelihood, moved

    mode = jnp.stack([_first_guess(evidence), 0 * prior.bonus])
    start = (
        jnp.int32(0),
        jnp.zeros(len(prior.bonus), bool),
        jnp.zeros((5, *prior.bonus.shape)),
        mode,
    )
    if evidence.in_lockstep:
        count = _STEPS_IN_LOCKSTEP + (len(outcome) > _MANY_ROWS)
        end = lax.fori_loop(0, count, lambda _, carry: newton_step(carry), start)
    else:
        end = lax.while_loop(
            lambda carry: (carry[0] < _MAX_NEWTON_STEPS) & ~carry[1].all(), newton_step, start
        )
    return column_conditional.condition(end[2], prior)


def attempt(
    u: Float[Array, " sticks"],
    old: Weighted,
    proposal: Proposal,
    selected: Int[Array, ""],
    steps: st.Steps,
    prior: PriorNumbers,
) -> tuple[Weighted, Bool[Array, " sticks"]]:
    """The Metropolis–Hastings step: weigh the proposed columns, and accept or reject each group."""
    hidden = proposal.state.hidden

    def place_block(labels: Array, state: Weighted) -> Weighted:
        block, noise = st.take_block((state.hidden.sticks, state.noise), labels)
        evidence = evidence_of(block, labels, hidden, selected, steps, prior)
        noise = noise.swapaxes(0, 1)
        pairs, log_ratios = approximate(evidence).place(noise)
        weight = evidence.log_likelihoods(pairs).sum(0) + log_ratios.sum(1)
        return state.put(labels, with_pairs(block, selected, pairs), noise, weight)

    depth = st.depth_of(jnp.maximum(hidden.label, old.hidden.label))
    new = st.over_blocks(place_block, proposal.state, depth, hidden, steps)
    log_ratio = sum_by(proposal.group, new.log_weight - old.log_weight + proposal.log_odds, len(u))
    accept = proposal.is_tried & (materialize(log_ratio - jnp.log(u))[proposal.group] > 0)

    sticks, noise, log_weight = select(
        accept, *((state.hidden.sticks, state.noise, state.log_weight) for state in (new, old))
    )
    label = jnp.where(accept[old.hidden.label], hidden.label, old.hidden.label)
    pooling = jax.tree.map(
        lambda *both: jnp.where(accept[0], *both), hidden.pooling, old.hidden.pooling
    )
    return Weighted(st.Hidden(hidden.path, label, sticks, pooling), noise, log_weight), accept
