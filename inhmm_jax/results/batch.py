"""The fits of many series, as one result."""

import dataclasses
import functools
import html
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import pandas as pd

from inhmm_jax import files
from inhmm_jax.compilation.devices import cpu, on_device
from inhmm_jax.data.encoding import decode_label, encode_label
from inhmm_jax.data.long_tables import split_among
from inhmm_jax.results import archive
from inhmm_jax.results.by_series import BySeries, report_failures
from inhmm_jax.results.diagnostics import diagnostics
from inhmm_jax.results.failure import FailedFit
from inhmm_jax.results.store import Fit

if TYPE_CHECKING:
    from distributed import Client

_ROWS_SHOWN = 10


@dataclasses.dataclass(frozen=True)
class Resources:
    """The arguments of `fit_batch` that say where it ran."""

    backend: Any = "auto"
    chain_method: Any = "auto"
    devices: Sequence[jax.Device] | None = None
    memory_limit: int | None = None
    client: "Client | None" = None

    @property
    def open_client(self) -> Any:
        return self.client if getattr(self.client, "status", None) == "running" else None


class Batch(BySeries[Fit]):
    """What `fit_batch` returns. `batch[key]` is a series' InferenceData, or its `FailedFit`.

    It indexes, iterates and unpacks as a dict; or, if the series came in a list, as one.
    `forecast`, `states`, `decode`, `with_predictive`, `update`, `backtest` and `diagnostics` take
    it, and run where it was fitted.

    Attributes:
        failures: the `FailedFit` of each series that has one, by key.
        level: what a long table calls the series.
    """

    def __init__(
        self,
        fits: Mapping[Hashable, Any],
        level: Hashable = "series",
        is_list: bool = False,
        resources: Resources | None = None,
    ) -> None:
        super().__init__(fits, level, is_list)
        self.resources, self._table = resources or Resources(), None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every fit to one file. A write that fails leaves any old file whole."""
        fits, table = dict(self.items()), self._summary().to_dict("list")
        notes = {"level": encode_label(self.level), "is_list": self.is_list, "summary": table}
        files.write({Path(path): functools.partial(archive.write, fits=fits, notes=notes)})

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        devices: Sequence[jax.Device] | None = None,
        client: "Client | None" = None,
    ) -> "Batch":
        """Open a saved batch. Each fit is read when it is first used.

        Args:
            path: the file that `save` wrote.
            devices, client: where work on the batch is to run, as for `fit_batch`.
        """
        fits, notes = archive.read(Path(path))
        resources = Resources(devices=devices, client=client)
        batch = cls(fits, decode_label(notes["level"]), notes["is_list"], resources)
        keys = pd.Index(list(fits), name=batch.level, tupleize_cols=False)
        batch._table = pd.DataFrame(notes["summary"], keys)
        return batch

    def with_fits(self, fits: Mapping[Hashable, Any]) -> "Batch":
        return Batch(fits, self.level, self.is_list, self.resources)

    def split(self, arguments: Mapping[str, object]) -> dict[Hashable, dict[str, Any]]:
        """The arguments of each series that has its part of them all. None shares responses."""
        parts = {
            name: split_among(values, self.keys(), self.level, self.is_list)
            for name, values in arguments.items()
        }
        for name in {"y", "y_new"} & set(arguments):
            if parts[name] is None and arguments[name] is not None:
                raise ValueError(
                    f"{name} does not say which series its rows are of. Pass a long table with "
                    f"{self.level!r} in its index, or an entry for each series, as for fit_batch."
                )
        return {
            key: {n: arguments[n] if part is None else part[key] for n, part in parts.items()}
            for key in self.keys()
            if all(part is None or key in part for part in parts.values())
        }

    def each(self, function: Callable[..., Any], **arguments: Any) -> dict[Hashable, Any]:
        """`function(fit, **its arguments)` for every series, or else a `FailedFit`."""
        own, results, resources = self.split(arguments), dict[Hashable, Any](), self.resources
        device = resources.devices[0] if resources.devices else cpu()
        client, x64, futures = resources.open_client, jax.config.values["jax_enable_x64"], {}
        failures = self.failures
        try:
            for key in self.keys():
                if key in failures:
                    results[key] = self[key]
                elif key not in own:
                    results[key] = FailedFit(key, ValueError("No rows were given for it."))
                elif client is None:
                    with on_device(device):
                        results[key] = _CallOnFits(function, key, self[key], own[key], x64)()
                else:
                    task = _CallOnFits(function, key, self[key], own[key], x64)
                    futures[key] = client.submit(task, pure=False)
            results |= {key: future.result() for key, future in futures.items()}
        finally:
            for future in futures.values():
                future.cancel()
        results = {key: results[key] for key in self.keys()}
        report_failures(results, failures)
        return results

    def __setitem__(self, key: Any, fit: Fit) -> None:
        super().__setitem__(key, fit)
        self._table = None

    def __delitem__(self, key: Any) -> None:
        super().__delitem__(key)
        self._table = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (dict(self.items()), self.level, self.is_list)

    def __repr__(self) -> str:
        return (
            f"<{self._described}>\n{self._shown.to_string(max_rows=_ROWS_SHOWN, max_colwidth=40)}"
        )

    def _repr_html_(self) -> str:
        table = self._shown.to_html(max_rows=_ROWS_SHOWN, border=0)
        return f"<div><p>{html.escape(self._described)}</p>{table}</div>"

    @property
    def _described(self) -> str:
        return f"{self._title}; the chains agree in {self._summary()['converged'].sum()}"

    @property
    def _shown(self) -> pd.DataFrame:
        table = self._summary().round({"num_states": 1, "r_hat": 2, "ess_bulk": 0})
        return table if self.failures else table.drop(columns="error")

    def _summary(self) -> pd.DataFrame:
        if self._table is None:
            self._table = diagnostics(self)
        return self._table


@dataclasses.dataclass(frozen=True, eq=False)
class _CallOnFits:
    """A callable, since Dask would take plain arguments apart in search of its own collections."""

    function: Callable[..., Any]
    key: Hashable
    fit: Fit
    arguments: dict[str, Any]
    x64: bool

    def __call__(self) -> Any:
        try:
            with jax.enable_x64(self.x64):
                return self.function(self.fit, **self.arguments)
        except Exception as error:
            return FailedFit(self.key, error.with_traceback(None))
