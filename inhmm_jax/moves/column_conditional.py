"""The Gaussian conditional of a stick's column, for α and the slopes of one predictor.

Each row of a column has a pair (α_j, s_j), centred on the stick's shared pair (μ, g). Pairs lie
along the first axis. Any variance may be 0, so the work is done on deviations in units of their
prior's standard deviation. Given W the conditional is exact. With W integrated out, the same form
serves as a Laplace approximation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

# exp(b·c - c·H·c/2) for a pair c, as b_0, b_1, H_00, H_01 and H_11 along the first axis.
Quadratic = Float[Array, "5 *shape"]
Pair = Float[Array, "2 *shape"]
# A pair for each row of a column, and last its shared pair.
Entries = Float[Array, "2 sticks entries"]


class ColumnPrior(NamedTuple):
    shared_mean: Float[Array, " 2"]
    shared_scale: Float[Array, " 2"]
    bonus: Float[Array, "sticks rows"]  # κ, on the α that keeps the chain where it is
    row_scale: Float[Array, " 2"]


class _PairConditional(NamedTuple):
    """A pair given its prior's mean: its standard deviation from it is mode + L⁻ᵀ·noise."""

    mode: tuple[Array, Array]
    root: tuple[Array, Array, Array]  # L_00, L_10 and L_11

    def deviation(self, noise: Array) -> Array:
        second = noise[1] / self.root[2]
        first = (noise[0] - self.root[1] * second) / self.root[0]
        return jnp.stack([self.mode[0] + first, self.mode[1] + second])

    def noise(self, deviation: Array) -> Array:
        first, second = deviation[0] - self.mode[0], deviation[1] - self.mode[1]
        return jnp.stack([self.root[0] * first + self.root[1] * second, self.root[2] * second])

    def log_prior_over_conditional(self, noise: Array, deviation: Array) -> Array:
        squares = noise**2 - deviation**2
        return (squares[0] + squares[1]) / 2 - jnp.log(self.root[0] * self.root[2])


class ColumnConditional(NamedTuple):
    prior: ColumnPrior
    rows: Float[Array, "5 sticks rows"]  # the likelihood of each row's pair
    shared: Float[Array, "5 sticks 1"]  # that of the shared pair, with the rows integrated out

    def mode(self) -> Float[Array, "2 sticks rows"]:
        prior = self.prior
        top = _given(self.shared, prior.shared_mean, prior.shared_scale).mode
        shared = _wide(prior.shared_mean) + _wide(prior.shared_scale) * jnp.stack(top)
        mean = shared[0] + prior.bonus, shared[1]
        below = _given(self.rows, mean, prior.row_scale).mode
        return jnp.stack([mean[i] + prior.row_scale[i] * below[i] for i in range(2)])

    def narrowing(self) -> Entries:
        """The prior's standard deviation over the conditional's."""
        scales = (self.prior.row_scale, self.prior.shared_scale)
        roots = [_root(q, scale) for q, scale in zip((self.rows, self.shared), scales, strict=True)]
        return jnp.concatenate([jnp.stack(root[::2]) for root in roots], axis=-1)

    def place(self, noise: Entries) -> tuple[Entries, Float[Array, "sticks entries"]]:
        """The pairs that standard normal noise stands for, and the log of each one's prior density
        over its conditional density."""
        prior, row_noise, shared_noise = self.prior, noise[..., :-1], noise[..., -1:]
        top = _given(self.shared, prior.shared_mean, prior.shared_scale)
        shared_deviation = top.deviation(shared_noise)
        shared = _wide(prior.shared_mean) + _wide(prior.shared_scale) * shared_deviation
        mean = self._row_mean(shared)
        below = _given(self.rows, mean, prior.row_scale)
        row_deviation = below.deviation(row_noise)
        log_ratios = [
            below.log_prior_over_conditional(row_noise, row_deviation),
            top.log_prior_over_conditional(shared_noise, shared_deviation),
        ]
        pairs = [mean + _wide(prior.row_scale) * row_deviation, shared]
        return jnp.concatenate(pairs, axis=-1), jnp.concatenate(log_ratios, axis=-1)

    def noise_of(self, pairs: Entries, fresh: Entries) -> Entries:
        """The inverse of `place`. Where a scale is 0 any noise will do, and it is `fresh`."""
        prior, shared = self.prior, pairs[..., -1:]
        levels = (
            (self.rows, self._row_mean(shared), prior.row_scale, slice(None, -1)),
            (self.shared, _wide(prior.shared_mean), prior.shared_scale, slice(-1, None)),
        )
        parts = []
        for quadratic, mean, scale, where in levels:
            free = _wide(scale) > 0
            deviation = jnp.where(free, (pairs[..., where] - mean) / _wide(scale), 0)
            noise = _given(quadratic, mean, scale).noise(deviation)
            parts.append(jnp.where(free, noise, fresh[..., where]))
        return jnp.concatenate(parts, axis=-1)

    def _row_mean(self, shared: Array) -> Array:
        bonus = self.prior.bonus
        return shared + jnp.stack([bonus, jnp.zeros_like(bonus)])


def condition(likelihood: Float[Array, "5 sticks rows"], prior: ColumnPrior) -> ColumnConditional:
    b0, b1, h00, h01, h11 = _integrate(likelihood, prior.row_scale)
    shifted = jnp.stack([b0 - h00 * prior.bonus, b1 - h01 * prior.bonus, h00, h01, h11])
    return ColumnConditional(prior, likelihood, shifted.sum(-1, keepdims=True))


def _wide(pair: Array) -> Array:
    return pair[:, None, None]


def _determinants(quadratic: Array, scale: Array) -> tuple[Array, Array]:
    """Of H, and of I + H·diag(scale²)."""
    _, _, h00, h01, h11 = quadratic
    (v0, v1), own = scale**2, jnp.maximum(h00 * h11 - h01**2, 0)
    return own, 1 + h00 * v0 + h11 * v1 + v0 * v1 * own


def _integrate(quadratic: Array, scale: Array) -> tuple[Array, ...]:
    """The likelihood of a pair's mean. In this form nothing cancels where H is large."""
    (b0, b1, h00, h01, h11), (v0, v1) = quadratic, scale**2
    own, total = _determinants(quadratic, scale)
    linear = (b0 + v1 * (h11 * b0 - h01 * b1), b1 + v0 * (h00 * b1 - h01 * b0))
    return tuple(term / total for term in (*linear, h00 + v1 * own, h01, h11 + v0 * own))


def _root(quadratic: Array, scale: Array) -> tuple[Array, Array, Array]:
    first = jnp.sqrt(1 + quadratic[2] * scale[0] ** 2)
    last = jnp.sqrt(_determinants(quadratic, scale)[1]) / first
    return first, quadratic[3] * scale[0] * scale[1] / first, last


def _given(quadratic: Array, mean: Array | tuple[Array, Array], scale: Array) -> _PairConditional:
    b0, b1, h00, h01, h11 = _integrate(quadratic, scale)
    pull = (b0 - h00 * mean[0] - h01 * mean[1], b1 - h01 * mean[0] - h11 * mean[1])
    return _PairConditional((scale[0] * pull[0], scale[1] * pull[1]), _root(quadratic, scale))
