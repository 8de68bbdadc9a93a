"""Naming and ordering the states of a fit."""

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Int

from inhmm_jax.data.encoding import encode_label, id_coordinate
from inhmm_jax.data.known_states import NEW, state_names
from inhmm_jax.results import store
from inhmm_jax.results.load import StoredFit

if TYPE_CHECKING:
    import xarray as xr


def name_states(idata: store.Fit, names: Mapping[Hashable, str]) -> store.Fit:
    """A copy of the fit whose states have these names, in every table, picture and decoding.

    The names survive netCDF, and a monitor keeps them. `update` numbers its states anew.

    Args:
        idata: the result of `fit`, or a saved one opened with `arviz.from_netcdf`.
        names: a name for each state, by its present number or name, in the order wanted. States
            that are left out come last, and keep their names, or are called "state 2" and so on.

    Returns:
        The named fit. `idata` is left as it is.

    Example:
        >>> named = inhmm.name_states(idata, {0: "quiet"})
        >>> inhmm.states(named).table.index[0]
        'quiet'
    """
    stored = StoredFit(idata)
    present = list(state_names(stored.state_labels, stored.group("hidden").sizes["state"]))
    if not isinstance(names, Mapping) or not names:
        raise TypeError("names must map states to their names, as in {1: 'wet', 0: 'dry'}.")
    if unknown := [state for state in names if state not in present]:
        raise ValueError(f"The fit has no state {unknown[0]!r}. Its states are {present}.")
    rest = {one: one if isinstance(one, str) else f"state {one}" for one in present}
    labels = {**names, **{one: name for one, name in rest.items() if one not in names}}
    given = list(labels.values())
    if not all(isinstance(name, str) and name not in ("", NEW) for name in given):
        raise ValueError(f"Each name must be text other than {NEW!r}, but they are {given}.")
    if len(set(given)) < len(given):
        raise ValueError(f"Two states would have one name: {given}. Give each its own.")
    source = np.array([present.index(one) for one in labels])
    return reordered(stored, source, source.argsort(), given)


def reordered(
    stored: StoredFit,
    source: Int[np.ndarray, " new_states"],
    number: Int[np.ndarray, " old_states"],
    labels: Sequence[Hashable],
) -> store.Fit:
    """New state n has the draws of old state `source[n]`, and old state k becomes `number[k]`."""
    names, groups = id_coordinate(tuple(state_names(tuple(labels), len(source)))), {}
    for name, group in stored.groups().items():
        dims = {"state", "from_state", "to_state"} & set(group.dims)
        groups[name] = group.isel(dict.fromkeys(dims, source)).assign_coords(
            dict.fromkeys(dims, names)
        )
    for name in ("nearest_state", "state_of_slot"):
        old = groups["hidden"][name]
        groups["hidden"][name] = old.copy(data=np.where(old < 0, -1, number[old]).astype(old.dtype))
    return labelled(groups, stored, labels, number[stored.known_numbers])


def labelled(
    groups: Mapping[str, "xr.Dataset"],
    stored: StoredFit,
    labels: Sequence[Hashable],
    known_numbers: Int[np.ndarray, " known"],
) -> store.Fit:
    """`groups` of `stored`, with these names for its first states on record."""
    record = {
        "state_names": list(map(encode_label, labels)),
        "known_numbers": known_numbers.tolist(),
    }
    text = json.dumps(stored.manifest | record)
    constants = groups["constant_data"].assign_attrs(inhmm_manifest=text)
    return store.assemble({**groups, "constant_data": constants}, stored.idata.attrs)
