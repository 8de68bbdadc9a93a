"""The Gibbs draw of the whole hidden path within a beam."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from inhmm_jax.hmm import sticks as st
from inhmm_jax.moves import ffbs
from inhmm_jax.moves.slices import Beam, log_beam_weight
from inhmm_jax.numerics.control_flow import materialize, when
from inhmm_jax.numerics.streams import Purpose, Stream


class PathInfo(NamedTuple):
    used_log_space: Bool[Array, ""]
    valid: Bool[Array, ""]  # False if the likelihood was NaN, or zero on every path


def draw_path(
    stream: Stream,
    hidden: st.Hidden,
    beam: Beam,
    steps: st.Steps,
    log_likelihood: Float[Array, "slots time"],
    widths: tuple[int, ...],
    is_wanted: Bool[Array, ""] | bool = True,
) -> tuple[st.Hidden, PathInfo]:
    """A Gibbs draw from p(z | y, slices, parameters), the product of the paper's (3.8).

    Every slot that the path leaves empty loses its label.

    `log_likelihood` has its rows in the order of `beam.slots`. Those of closed slots are not used.
    The work is quadratic in the number of slots, so it runs at the least of `widths` (ascending)
    that holds the beam, and otherwise at full capacity, in log space. Under `vmap`, a chain whose
    path is not wanted spares the others that.
    """
    capacity, length = beam.label.shape[0], hidden.path.shape[0]
    slots, sticks = beam.slots, st.in_effect(hidden.sticks, hidden.pooling)
    u, (u_accept,) = (
        stream.uniforms(Purpose.PATH, length),
        stream.uniforms(Purpose.PATH_ACCEPTANCE, 1),
    )

    def weights(width: int, first: Array, size: int, *, log: bool = False) -> Array:
        def now(series: Array) -> Array:
            return lax.dynamic_slice_in_dim(series, first, size, axis=-1)

        part = steps._replace(x=now(steps.x), starts=now(steps.starts), active=now(steps.active))
        if steps.sequence is not None:
            part = part._replace(sequence=now(steps.sequence))
        slices = log_beam_weight(beam, slots[:width], first, size)
        if steps.is_known is not None:
            strays = now(steps.is_known) & (slots[:width, None] != now(hidden.path))
            slices = jnp.where(strays, -jnp.inf, slices)
        evidence = jnp.where(slices > -jnp.inf, slices + now(log_likelihood)[:width], -jnp.inf)
        evidence = (evidence - evidence.max(0))[:, None]
        table = st.transitions(sticks, beam.label, slots[:width], part, log=log)
        stays = jnp.eye(width, dtype=table.dtype)[..., None]  # so padding changes no draw
        if log:
            return jnp.where(part.active, table + evidence, jnp.log(stays))
        return jnp.where(part.active, table * materialize(jnp.exp(evidence)), stays)

    def in_probability_space(width: int) -> tuple[Array, Array]:
        return ffbs.propose_path(u, u_accept, functools.partial(weights, width), width)

    def in_log_space(_: tuple[Array, Array]) -> tuple[Array, Array]:
        fresh = stream.uniforms(Purpose.PATH_IN_LOG_SPACE, length)
        log_weights = functools.partial(weights, capacity, log=True)
        return ffbs.draw_path_in_log_space(fresh, log_weights, capacity)

    sizes = sorted({min(width, capacity) for width in widths})
    branches: list[Any] = [functools.partial(in_probability_space, size) for size in sizes]
    branches.append(lambda: (hidden.path, jnp.array(False)))
    position, accepted = lax.switch((beam.num_slots > jnp.array(sizes)).sum(), branches)
    position, valid = when(~accepted & is_wanted, in_log_space, (position, accepted))

    # Padding points at an occupied slot, so that nothing ever reads an empty one through the path.
    path = slots[jnp.where(steps.active, position, position[0])]
    occupied = jnp.zeros(capacity, bool).at[path].set(True)
    drawn = hidden._replace(path=path, label=jnp.where(occupied, beam.label, st.NO_LABEL))
    return drawn, PathInfo(~accepted, valid)
