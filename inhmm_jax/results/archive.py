"""Many fits in one zip file of NumPy arrays. docs/format.md describes it.

netCDF would take about a second for each fit, nearly all of it for the variables' headers.
"""

import functools
import json
import zipfile
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from inhmm_jax.data.encoding import decode_label, encode_label
from inhmm_jax.results.by_series import Unread
from inhmm_jax.results.failure import FailedFit
from inhmm_jax.results.load import groups_of
from inhmm_jax.results.store import Fit, assemble

FORMAT = 1
_INDEX = "batch.json"


def write(file: IO[bytes], fits: Mapping[Hashable, Fit], notes: Mapping[str, object]) -> None:
    series = []
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for number, (key, fit) in enumerate(fits.items()):
            series.append({"key": encode_label(key)})
            if isinstance(fit, FailedFit):
                series[-1]["error"] = str(fit.error)
            else:
                _write_fit(archive, str(number), fit)
        archive.writestr(_INDEX, _as_json({"format": FORMAT, "series": series, **notes}))


def read(path: Path) -> tuple[dict[Hashable, Unread | FailedFit], dict[str, Any]]:
    """The file stays open, so its fits can be read even once another has taken its name."""
    try:
        archive = zipfile.ZipFile(path)
        index = json.loads(archive.read(_INDEX))
    except (zipfile.BadZipFile, KeyError) as error:
        raise ValueError(
            f"{path} is not a saved batch, or is damaged. Open a single fit with arviz.from_netcdf."
        ) from error
    if index["format"] > FORMAT:
        raise ValueError(
            f"The batch has format {index['format']}, and this release reads formats up to "
            f"{FORMAT}. Upgrade inhmm-jax."
        )
    fits: dict[Hashable, Unread | FailedFit] = {}
    for number, entry in enumerate(index["series"]):
        key = decode_label(entry["key"])
        fits[key] = Unread(functools.partial(_read_fit, archive, str(number)))
        if "error" in entry:
            fits[key] = FailedFit(key, RuntimeError(entry["error"]))
    return fits, index


def _write_fit(archive: zipfile.ZipFile, folder: str, fit: Fit) -> None:
    groups, count = {name: one.to_dict("array") for name, one in groups_of(fit).items()}, 0
    for group in groups.values():
        for name, variable in (group["coords"] | group["data_vars"]).items():
            values = np.asarray(variable["data"])
            if values.dtype == object and not all(isinstance(one, str) for one in values.flat):
                raise TypeError(f"{name!r} holds Python objects. Convert it to numbers or text.")
            variable["data"], count = f"{folder}/{count}.npy", count + 1
            with archive.open(variable["data"], "w", force_zip64=True) as member:
                np.save(member, values.astype(str) if values.dtype == object else values)
    archive.writestr(f"{folder}/fit.json", _as_json({"attrs": fit.attrs, "groups": groups}))


def _read_fit(archive: zipfile.ZipFile, folder: str) -> Fit:
    import xarray as xr  # slow to import

    fit = json.loads(archive.read(f"{folder}/fit.json"))
    for group in fit["groups"].values():
        for variable in (group["coords"] | group["data_vars"]).values():
            with archive.open(variable["data"]) as member:
                variable["data"] = np.lib.format.read_array(member, allow_pickle=False)
    groups = {name: xr.Dataset.from_dict(group) for name, group in fit["groups"].items()}
    return assemble(groups, fit["attrs"])


def _as_json(content: Any) -> str:
    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    return json.dumps(content, default=plain)
