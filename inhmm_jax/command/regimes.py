"""`inhmm states`: the regimes of each series in a table."""

from collections.abc import Hashable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from inhmm_jax import plots
from inhmm_jax.analysis.states import states
from inhmm_jax.command import results_folder, text_output
from inhmm_jax.command.group_fits import fit_plans
from inhmm_jax.command.model_choice import Choice
from inhmm_jax.command.planning import Plan
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.store import Fit


class Regimes(NamedTuple):
    group: str | None
    fits: dict[Hashable, Fit]  # by group; under None if there is none, or if groups are pooled

    def table(self) -> pd.DataFrame:
        return self._by_group({name: summary(idata) for name, idata in self.fits.items()})

    def relevance(self) -> pd.DataFrame:
        found = {name: states(idata).relevance.to_frame() for name, idata in self.fits.items()}
        return self._by_group(found)

    def probabilities(self) -> pd.DataFrame:
        """Of each state at each row, given all the rows."""

        def of(name: Hashable, idata: Fit) -> pd.DataFrame:
            found, data = states(idata), StoredFit(idata).observations()
            table = found.probabilities.add_prefix("state_")
            table.insert(0, "state", found.best_path.to_numpy())
            table = table.rename_axis(table.index.name or "step")
            if name is None and self.group is not None:
                ids = pd.Index(data.sequence_ids, name=self.group)[data.sequence]
                return table.set_index([ids, table.index])
            return table

        return self._by_group({name: of(name, idata) for name, idata in self.fits.items()})

    def save(self, path: Path, *, overwrite: bool) -> None:
        tables = {"states": self.table(), "probabilities": self.probabilities()}
        pictures = {name: partial(plots.probabilities, one) for name, one in self.fits.items()}
        results_folder.save(path, "states", tables, self.fits, pictures, overwrite=overwrite)

    def _by_group(self, tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
        return text_output.by_group(tables, self.group)


def summary(idata: Fit) -> pd.DataFrame:
    """What names a state in any model: its share, its stay, and each response while it lasts."""
    found, data = states(idata), StoredFit(idata).observations()
    table = found.table[["exists", "share", "dwell"]].copy()
    for name, y in zip(data.y_names, data.y_columns.T, strict=True):
        weight, values = found.probabilities[~pd.isna(y)].T, y[~pd.isna(y)]
        weight, of = weight.div(weight.sum(axis=1), axis=0), f" {name}" * (data.y.ndim == 2)
        table[f"mean{of}"] = mean = weight @ values
        table[f"sd{of}"] = (weight * (values - mean.to_numpy()[:, None]) ** 2).sum(axis=1) ** 0.5
    return table.assign(r_hat=found.table["r_hat"])


def find_regimes(
    choice: Choice, plans: Mapping[Hashable, Plan], group: str | None, pool: bool, **options: Any
) -> Regimes:
    fits = fit_plans(dict.fromkeys(plans, choice), plans, pool, options)
    return Regimes(group, {name: one for name, one in fits.items() if one})
