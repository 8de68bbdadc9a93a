"""The Gibbs draw of the whole hidden path within a beam."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from inhmm_jax.kernels import ffbs
from inhmm_jax.kernels.slices import Beam, log_beam_weight
from inhmm_jax.process import sticks as st
from inhmm_jax.process import variates
from inhmm_jax.process.loops import when

LogLikelihood = Callable[[Int[Array, " width"]], Float[Array, "width time"]]


class PathInfo(NamedTuple):
    used_log_space: Bool[Array, ""]
    valid: Bool[Array, ""]  # False if the likelihood was NaN, or zero on every path


def draw_path(
    key: PRNGKeyArray,
    hidden: st.Hidden,
    beam: Beam,
    steps: st.Steps,
    log_likelihood: LogLikelihood,
    widths: tuple[int, ...] = (),
) -> tuple[st.Hidden, PathInfo]:
    """Draw the path, and take the label from every slot that it leaves empty.

    The work is quadratic in the number of slots, so it runs at the least of `widths` (ascending)
    that holds the beam, and otherwise at full capacity.
    """
    capacity, length = beam.label.shape[0], hidden.path.shape[0]
    open_first = jnp.argsort(beam.label == st.NO_LABEL).astype(jnp.int32)
    u, u_accept = variates.uniforms(key, (length,), ())

    def log_evidence(slots: Array) -> Array:
        slices = log_beam_weight(beam, slots, length)
        evidence = jnp.where(slices > -jnp.inf, slices + log_likelihood(slots), -jnp.inf)
        return evidence - evidence.max(0)

    def in_probability_space(width: int) -> tuple[Array, Array]:
        slots = open_first[:width]
        evidence = jnp.exp(log_evidence(slots))
        weight = st.transitions(hidden.sticks, beam.label, slots, steps) * evidence[:, None]
        weight = jnp.where(steps.active, weight, 1).transpose(2, 0, 1)
        path, accepted = ffbs.propose_path(u, u_accept, weight)
        return path, accepted & ~(steps.active & jnp.isnan(evidence)).any()

    def in_log_space(_: tuple[Array, Array]) -> tuple[Array, Array]:
        (fresh,) = variates.uniforms(jax.random.fold_in(key, 1), (length,))
        log_weight = st.transitions(hidden.sticks, beam.label, open_first, steps, log=True)
        log_weight = jnp.where(steps.active, log_weight + log_evidence(open_first)[:, None], 0)
        return ffbs.draw_path_in_log_space(fresh, log_weight.transpose(2, 0, 1))

    sizes = [width for width in widths if width < capacity] + [capacity]
    branches = [functools.partial(in_probability_space, size) for size in sizes]
    position, accepted = lax.switch((beam.num_slots > jnp.array(sizes)).sum(), branches)
    position, valid = when(~accepted, in_log_space, (position, accepted))

    # Padding points at an occupied slot, so that nothing ever reads an empty one through the path.
    path = open_first[jnp.where(steps.active, position, position[0])]
    occupied = jnp.zeros(capacity, bool).at[path].set(True)
    drawn = hidden._replace(path=path, label=jnp.where(occupied, beam.label, st.NO_LABEL))
    return drawn, PathInfo(~accepted, valid)
