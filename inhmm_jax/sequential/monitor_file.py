"""A monitor as a netCDF file: the groups of its latest fit, and one more with its rows.

Weights and filters are not stored, but worked out again. So a file does not depend on how they are
laid out, nor on what JAX draws from a key in some release or precision.
"""

import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from inhmm_jax import files
from inhmm_jax.data.encoding import decode_index, decode_label, encode_index, encode_label
from inhmm_jax.data.observations import Observations
from inhmm_jax.program.primitives import Model
from inhmm_jax.results import netcdf, store
from inhmm_jax.results.load import StoredFit
from inhmm_jax.running.hardware import BackendChoice, ChainMethod
from inhmm_jax.sequential import carrying
from inhmm_jax.sequential.carrying import Carried

FORMAT = 1
_GROUP = "monitor"


class Options(NamedTuple):
    seed: int
    num_draws: int
    refresh_below: float
    sweeps: int  # of each chain in a refresh, after warm-up
    chain_method: ChainMethod
    backend: BackendChoice = "auto"


class Log(NamedTuple):
    """The rows that were observed, in order of arrival."""

    sequence: Int[np.ndarray, " rows"]
    position: Int[np.ndarray, " rows"]
    filtered: Float[np.ndarray, "rows states"]
    log_density: Float[np.ndarray, " rows"]
    ess: Float[np.ndarray, " rows"]
    refreshed: Bool[np.ndarray, " rows"]

    @classmethod
    def empty(cls, num_states: int) -> "Log":
        whole, real = np.zeros(0, int), np.zeros(0)
        return cls(whole, whole, np.zeros((0, num_states + 1)), real, real, np.zeros(0, bool))

    def rows_in(self, data: Observations) -> Int[np.ndarray, " rows"]:
        return np.searchsorted(data.sequence, self.sequence) + self.position

    def followed_by(self, *entry: Any) -> "Log":
        return Log(*(np.append(old, [new], 0) for old, new in zip(self, entry, strict=True)))


def save(path: Path, carried: Carried, log: Log, options: Options) -> None:
    data, (times, index_notes) = carried.data, encode_index(carried.data.index)
    arrays = {
        "x": data.x,
        "y": data.y,
        "sequence": data.sequence,
        "known": data.known,
        "times": times,
        "membership": carried.membership,
        **{f"covariate_{name}": values for name, values in data.covariates.items()},
        **{f"log_{name}": values for name, values in log._asdict().items()},
    }
    notes = {
        "options": options._asdict(),
        "index": index_notes,
        "sequence_ids": [encode_label(name) for name in data.sequence_ids],
        "first_steps": data.calendar_steps[data.position == 0].tolist(),
    }
    own = xr.Dataset(
        {name: store.variable(name, one, ()) for name, one in arrays.items() if one is not None},
        attrs={"inhmm_monitor_format": FORMAT, "inhmm_monitor": json.dumps(notes)},
    )
    files.write({path: netcdf.writer_of(carried.stored.idata, {_GROUP: own})})


def load(model: Model, path: Path) -> tuple[Carried, Log, Options]:
    groups, attrs = _read(path)
    own = groups.pop(_GROUP)
    arrays = {str(name): variable.values for name, variable in own.items()}
    notes = json.loads(own.attrs["inhmm_monitor"])
    options, stored = Options(**notes["options"]), StoredFit(store.assemble(groups, attrs))
    carried = carrying.begin(
        model, stored, arrays.get("membership"), options.num_draws, options.seed
    )
    ids = tuple(map(decode_label, notes["sequence_ids"]))
    data = dataclasses.replace(
        carried.data,
        x=arrays.get("x"),
        y=arrays["y"],
        covariates={name: arrays[f"covariate_{name}"] for name in carried.data.covariates},
        sequence=arrays["sequence"],
        known=arrays.get("known"),
        sequence_ids=ids,
        first_steps=dict(zip(ids, notes.get("first_steps", ()), strict=False)),
        index=decode_index(arrays["times"], notes["index"]),
    )
    log = Log(*(arrays[f"log_{name}"] for name in Log._fields))
    pending = log.rows_in(data)[len(log.ess) - (len(data) - len(carried.data)) :]
    is_known = ~np.isin(np.arange(len(data)), pending)
    for row in pending:
        is_known[row] = True
        so_far = data.rows(np.flatnonzero(is_known))
        carried = carrying.observe(carried, so_far, int(is_known[:row].sum()), options.seed)[0]
    return carried, log, options


def _read(path: Path) -> tuple[dict[str, xr.Dataset], dict[Any, Any]]:
    """All of the file, which is then closed so that it can be replaced."""
    with path.open("rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf", decode_timedelta=True) as tree:
                groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
                attrs, version = dict(tree.attrs), groups[_GROUP].attrs["inhmm_monitor_format"]
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise ValueError(
                f"{path} is damaged, or Monitor.save did not write it. If it holds a fit, use "
                "inhmm.monitor(model, arviz.from_netcdf(path))."
            ) from error
    if version > FORMAT:
        raise ValueError(
            f"The monitor has format {version}, and this release reads formats up to {FORMAT}. "
            "Upgrade inhmm-jax."
        )
    return groups, attrs
