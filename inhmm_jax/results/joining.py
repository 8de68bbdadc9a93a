"""Fits that `arviz.concat` has joined by chain, made one fit again."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from inhmm_jax.data.observations import Observations
from inhmm_jax.results import store
from inhmm_jax.results.by_state import match_states
from inhmm_jax.results.draws import sketch_times

if TYPE_CHECKING:
    import xarray as xr

JOINED = "combined_inhmm_manifest"  # where ArviZ puts the manifests, if they differ
_WHOLE_NUMBERS = ("label", "centre")


def rejoined(groups: Mapping[str, "xr.Dataset"], data: Observations) -> dict[str, "xr.Dataset"]:
    """Each fit numbered its own states, and ArviZ has padded the smaller ones with NaN."""
    import xarray as xr

    groups, attrs = dict(groups), dict(groups["constant_data"].attrs)
    manifests = [json.loads(text) for text in attrs.pop(JOINED)]
    _check_alike(manifests, groups)
    hidden, slots = groups["hidden"].copy(), groups["slots"].copy()
    for name in set(_WHOLE_NUMBERS) & set(map(str, hidden)):
        hidden[name] = hidden[name].fillna(-1).astype(np.int32)
    for name in set(manifests[0]["whole_sites"]) & set(map(str, slots)):
        slots[name] = slots[name].fillna(-1).astype(np.int32)
    paths = hidden["path"].values
    sketch, occupied = paths[..., sketch_times(data)], hidden["label"].values >= 0
    matched = match_states(data, sketch, paths, slots, occupied, manifests[0])
    for name, new in (("posterior", matched.posterior), ("hidden", matched.hidden)):
        old = (hidden if name == "hidden" else groups[name]).drop_dims("state")
        groups[name] = xr.merge(
            [old.drop_vars(new, errors="ignore"), xr.Dataset(new)]
        ).assign_coords(state=matched.names)
    identity = groups["identity"].isel(chain=[0]).reset_coords()
    first = identity.squeeze("chain", drop=True).drop_vars(store.DIGEST)
    for dim in (dim for dim in first.dims if str(dim).startswith(("value_", "log_prior_by"))):
        first = first.dropna(dim, how="all", subset=[n for n in first if dim in first[n].dims])
    return groups | {
        "slots": slots,
        "identity": groups["identity"][[store.DIGEST]]
        .reset_coords(drop=True)
        .drop_vars(list(first.dims), errors="ignore")
        .assign_coords(first.variables),
        "constant_data": groups["constant_data"].drop_attrs(deep=False).assign_attrs(attrs),
    }


def _check_alike(manifests: list[dict[str, Any]], groups: Mapping[str, "xr.Dataset"]) -> None:
    digests = groups["identity"][store.DIGEST].values
    if len(set(digests)) > 1 or any(one["model"] != manifests[0]["model"] for one in manifests):
        raise ValueError("The joined fits are of different data or models. Use them apart.")
    if len({one["settings"]["num_samples"] for one in manifests}) > 1:
        raise ValueError("The joined fits differ in their number of draws. Give them one.")
    if any(one.get("state_names") for one in manifests):
        raise ValueError("States were named before the fits were joined. Name them afterwards.")
    if any(one["settings"]["path_thinning"] != 1 for one in manifests):
        raise ValueError("Matching the states of joined fits needs path_thinning=1 in each.")
