"""The moves of each sequence's offsets in the transitions, and of their standard deviation."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import PriorNumbers
from inhmm_jax.moves.albert_chib import draw_latent
from inhmm_jax.numerics import variates
from inhmm_jax.numerics.control_flow import materialize, select, sum_by
from inhmm_jax.numerics.streams import Purpose, Stream

Used = Bool[Array, "sticks 2 sequences"]
_SHORTEST_STEP = 0.05  # of the standard deviation's logarithm; the longest is 1


def update_offsets(
    stream: Stream, hidden: st.Hidden, steps: st.Steps, prior: PriorNumbers
) -> st.Hidden:
    """Target: the offsets and their standard deviation ω, given the path.

    Three Gibbs draws: of the offsets given W; of a shift between them and α (Liu and Sabatti,
    2000); and of ω². Then a non-centred random walk on log ω scales every offset, with the
    acceptance ratio of p(ω)·p(z | offsets). Entries of α that no step reached are integrated out.
    """
    if steps.sequence is None:
        return hidden
    hidden, used = _draw_given_latents(stream, hidden, steps)
    hidden = _trade_with_alpha(stream, hidden, used, steps)
    return _stretch(stream, _draw_scale(stream, hidden, used, prior), steps, prior)


def _parts(hidden: st.Hidden) -> tuple[Array, Array]:
    assert hidden.sticks.offset is not None
    assert hidden.pooling.offset_scale is not None
    return hidden.sticks.offset, hidden.pooling.offset_scale


def _draw_given_latents(
    stream: Stream, hidden: st.Hidden, steps: st.Steps
) -> tuple[st.Hidden, Used]:
    """Also marks the offsets that the path's probability depends on."""
    (offset, scale), (row, reach) = _parts(hidden), st.visits_of(hidden, steps)

    def draw_block(labels: Array, whole: tuple[Array, Array]) -> tuple[Array, Array]:
        block, old = st.take_block((hidden.sticks, offset), labels)
        terms = st.terms_on_path(st.in_effect(block, hidden.pooling), labels, hidden, steps)
        eta, outcome = block.alpha.T[row] + terms, st.outcomes(reach, labels, steps.last_stick)
        (u_latent,) = stream.uniforms(Purpose.LATENT, 1, labels, jnp.arange(len(eta))[:, None])
        u_offset = stream.uniforms(Purpose.OFFSET, 2, labels[:, None], jnp.arange(old.shape[2]))
        _, stays, sequence = places = st.offset_places(labels, hidden, steps)
        residual = draw_latent(u_latent, eta, outcome) - eta + old[places]
        counted = jnp.abs(outcome)[..., None] * (stays[..., None] == jnp.arange(2))
        count, total = (
            jnp.moveaxis(sum_by(sequence[:, 0], part, old.shape[2]), 0, -1)
            for part in (counted, jnp.where(counted > 0, residual[..., None], 0))
        )
        precision = count + scale**-2
        drawn = total / precision + variates.normal(u_offset.swapaxes(0, 1)) * lax.rsqrt(precision)
        return st.put_block(whole, labels, (drawn, count > 0))

    start = (offset, jnp.zeros(offset.shape, bool))
    drawn, used = st.over_blocks(draw_block, start, st.depth_of(hidden.label), hidden, steps)
    return st.with_offsets(hidden, drawn, scale), used


def _trade_with_alpha(stream: Stream, hidden: st.Hidden, used: Used, steps: st.Steps) -> st.Hidden:
    """Add to α what is taken from all sequences' offsets. No η changes, so the priors decide."""
    (offset, scale), sticks, (stickiness, variance, *_) = (
        _parts(hidden),
        hidden.sticks,
        hidden.pooling,
    )
    own = st.own_rows(jnp.arange(len(offset), dtype=jnp.int32), hidden.label)
    rows = jnp.stack([~own, own], 1) & st.reached_entries(hidden, steps)[:, None]
    deviation = (sticks.alpha - sticks.mean[:, None] - stickiness * own)[:, None]
    precision = rows.sum(2) / variance + used.sum(2) / scale**2
    pull = jnp.where(used, offset, 0).sum(2) / scale**2
    pull -= jnp.where(rows, deviation, 0).sum(2) / variance
    noise = variates.normal(stream.uniforms(Purpose.OFFSET_SHIFT, 2, jnp.arange(len(offset))).T)
    shift = materialize(pull / precision + noise * lax.rsqrt(precision))[..., None]
    alpha = sticks.alpha + jnp.where(rows, shift, 0).sum(1)
    offset = offset - jnp.where(used, shift, 0)
    return hidden._replace(sticks=sticks._replace(alpha=alpha, offset=offset))


def _draw_scale(stream: Stream, hidden: st.Hidden, used: Used, prior: PriorNumbers) -> st.Hidden:
    """Given the offsets in use. The others keep their place in the prior."""
    offset, old = _parts(hidden)
    rate = prior.offset_variance_rate + jnp.where(used, offset**2, 0).sum() / 2
    attempts = functools.partial(stream.uniforms, Purpose.OFFSET_SCALE, 3, 0)
    log_gamma = variates.log_gamma_from(attempts, 1 + used.sum() / 2)
    new = jnp.sqrt(rate * jnp.exp(-log_gamma))
    return st.with_offsets(hidden, jnp.where(used, offset, offset * new / old), new)


def _stretch(stream: Stream, hidden: st.Hidden, steps: st.Steps, prior: PriorNumbers) -> st.Hidden:
    """Scale all offsets with their standard deviation, which short sequences would hold still."""
    (offset, scale), u = _parts(hidden), stream.uniforms(Purpose.OFFSET_STRETCH, 3)
    factors = jnp.exp(jnp.arange(2) * _SHORTEST_STEP ** u[0] * variates.normal(u[1]))

    def log_density(factor: Array) -> Array:
        precision = (scale * factor) ** -2
        log_prior = jnp.log(precision) - prior.offset_variance_rate * precision
        return log_prior + st.log_path(
            st.with_offsets(hidden, offset * factor, scale * factor), steps
        )

    old, new = lax.map(log_density, factors)
    factor = select(materialize(new - old - jnp.log(u[2])) > 0, factors[1], factors[0])
    return st.with_offsets(hidden, offset * factor, scale * factor)
