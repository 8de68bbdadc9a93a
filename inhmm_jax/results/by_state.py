"""The draws of each slot, rearranged as the draws of each state."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from inhmm_jax.data.encoding import id_coordinate
from inhmm_jax.data.known_states import state_names
from inhmm_jax.data.observations import Observations
from inhmm_jax.program.structure import STATE_NUMBER
from inhmm_jax.results import alignment
from inhmm_jax.results.draws import sketch_times

if TYPE_CHECKING:
    import xarray as xr

SAMPLE = ("chain", "draw")
Variables = dict[str, tuple[tuple[Any, ...], np.ndarray]]


class MatchedStates(NamedTuple):
    """What two groups of a fit hold along `state`, and its coordinate."""

    posterior: Variables
    hidden: Variables
    names: Any


def match_states(
    data: Observations,
    sketch: Int[np.ndarray, "chains draws steps"],
    paths: Int[np.ndarray, "chains kept time"],
    slots: "xr.Dataset",
    occupied: Bool[np.ndarray, "chains draws slots"],
    manifest: Mapping[str, Any],
) -> MatchedStates:
    shape, sketched, sketches = occupied.shape[:2], sketch_times(data), np.concatenate(sketch)
    found = alignment.align(sketches, occupied.shape[2], data.y_columns[sketched, 0])
    if paths.shape[1] == shape[1] and len(sketched) < len(data):
        found = alignment.with_unseen_slots(found, sketches, np.concatenate(paths))
    if STATE_NUMBER in slots:
        numbers = np.concatenate(np.where(occupied, slots[STATE_NUMBER].values, -1))
        found, source = alignment.by_number(found, sketches, numbers, manifest["first_alike"])
        dims = manifest["state_dims"]
    else:
        if data.known is not None:
            known = sketches[:, np.searchsorted(sketched, data.first_known_rows)]
            found = alignment.with_known_states(found, known)
        source, dims = found.stand_in, dict.fromkeys(slots, "slot")
    source, posterior = source.reshape(*shape, -1), {}
    for name in (name for name in dims if name in slots):
        drawn = slots[name].transpose(*SAMPLE, dims[name], ...)
        chosen = source.reshape(source.shape + (1,) * (drawn.ndim - 3))
        values = np.take_along_axis(drawn.values, chosen, axis=2)
        posterior[name] = ((*SAMPLE, "state", *drawn.dims[3:]), values)
    nearest = np.where(occupied, found.nearest.reshape(*shape, -1), -1)
    hidden: Variables = {
        "state_of_slot": ((*SAMPLE, "slot"), found.state.reshape(*shape, -1)),
        "nearest_state": ((*SAMPLE, "slot"), nearest),
        "slot_of_state": ((*SAMPLE, "state"), found.stand_in.reshape(*shape, -1)),
    }
    names = id_coordinate(tuple(state_names(data.known_labels, source.shape[2])))
    return MatchedStates(posterior, hidden, names)
