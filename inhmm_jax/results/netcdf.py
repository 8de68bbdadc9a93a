"""Saving a fit as netCDF."""

import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import xarray as xr

from inhmm_jax import files
from inhmm_jax.results.batch import Batch
from inhmm_jax.results.load import groups_of
from inhmm_jax.results.store import Fit


def save(idata: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit as netCDF, which `arviz.from_netcdf` opens.

    A write that fails, as on a full disk, is an `OSError` and leaves any old file whole.

    Args:
        idata: the result of `fit`, with any groups that were added to it.
        path: the file.

    Example:
        >>> inhmm.save(idata, "fit.nc")
    """
    if isinstance(idata, Batch):
        raise TypeError("A batch is saved by batch.save(path), and one of its fits by its key.")
    files.write({Path(path): writer_of(idata)})


def writer_of(
    idata: Fit,
    more_groups: Mapping[str, xr.Dataset] | None = None,
    more_attrs: Mapping[str, str] | None = None,
) -> files.Writer:
    groups = groups_of(idata) | dict(more_groups or {})
    root = xr.Dataset(attrs={**idata.attrs, **(more_attrs or {})})

    def write(file: IO[bytes]) -> None:
        # A fit that was opened lazily must not read on from the file that takes its place.
        loaded = {name: group.load() for name, group in groups.items()}
        tree = xr.DataTree.from_dict({"/": root, **loaded})
        encoding = {f"/{name}": _compressed(group) for name, group in loaded.items()}
        # In memory first, since HDF5 crashes the interpreter if a write to the disk fails.
        tree.to_netcdf(buffer := io.BytesIO(), engine="h5netcdf", encoding=encoding)
        file.write(buffer.getbuffer())

    return write


def _compressed(group: xr.Dataset) -> dict[Any, Any]:
    return {
        name: {"zlib": True, "complevel": 1}
        for name, values in group.items()
        if values.dtype.kind in "biuf" and values.size > 1000
    }
