"""Following a series one row at a time."""

import dataclasses
import os
import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.analysis.decode import decode
from inhmm_jax.analysis.notebook import titled_table
from inhmm_jax.analysis.parameter_draws import spread_over
from inhmm_jax.analysis.state_probabilities import Decoding, column_names, decoding_of
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.data.extension import append_observed
from inhmm_jax.data.forecast_steps import futures_of
from inhmm_jax.data.one_row import is_one_row, predictor_row, read_row
from inhmm_jax.data.sequence_ids import is_one_id, rows_within
from inhmm_jax.data.user_types import Ids, RowsLike
from inhmm_jax.fitting.update import carry_on, check_can_go_on
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.structure import GibbsFn
from inhmm_jax.results.diagnostics import ConvergenceWarning, diagnostics
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.naming import labelled
from inhmm_jax.results.store import Fit
from inhmm_jax.running.hardware import BackendChoice, ChainMethod, Hardware
from inhmm_jax.sequential import carrying, monitor_file
from inhmm_jax.sequential.carrying import Carried
from inhmm_jax.sequential.monitor_file import Log, Options
from inhmm_jax.sequential.numbering import renumbered

REFRESH_BELOW = 0.1
_WARMUP = 100
_FEWEST_SWEEPS = 500  # of each chain, after warm-up
_MAX_R_HAT = 1.2  # looser than a fit's, since a refresh keeps few draws
_ROWS_SHOWN = 10


def monitor(
    model: Model,
    idata: Fit,
    *,
    seed: int = 0,
    num_draws: int = 500,
    refresh_below: float = REFRESH_BELOW,
    gibbs_fn: GibbsFn | None = None,
    backend: BackendChoice = "auto",
    chain_method: ChainMethod = "auto",
) -> "Monitor":
    """A `Monitor`, which takes the rows that follow a fit as they arrive.

    Args:
        model: the model that was fitted.
        idata: the result of `fit`, or a saved one opened with `arviz.from_netcdf`.
        seed: the same seed and rows give the same results.
        num_draws: the most posterior draws to carry. A step's time grows in proportion.
        refresh_below: refresh the draws when `ess` falls below this share of them; with 0, never.
        gibbs_fn, backend, chain_method: as for `fit`, for the refreshes.

    Returns:
        A `Monitor` that stands at the fit's last row.

    Example:
        >>> watch = inhmm.monitor(model, idata)
        >>> surprise = -watch.observe(3.0, 80).log_density.item()
        >>> next_step = watch.forecast([3.5])
    """
    stored, count = StoredFit(idata), whole_number("num_draws", num_draws, 1)
    if not (isinstance(refresh_below, int | float | np.floating) and 0 <= refresh_below < 1):
        raise ValueError(
            f"refresh_below must be a share of the draws, at least 0 and below 1, but it is "
            f"{refresh_below!r}."
        )
    if refresh_below and not stored.has_last_draws:
        warnings.warn(
            "This fit has lost its chains' last draws, so the monitor cannot refresh, however low "
            "its ess falls. Pass the whole fit, or refresh_below=0.",
            stacklevel=2,
        )
        refresh_below = 0
    settings, hardware = stored.manifest["settings"], Hardware(chain_method, backend=backend)
    options = Options(
        seed=whole_number("seed", seed, 0),
        num_draws=count,
        refresh_below=float(refresh_below),
        sweeps=max(settings["num_samples"] * settings["thinning"] // 4, _FEWEST_SWEEPS),
        chain_method=hardware.chain_method,
        backend=hardware.backend,
    )
    carried = carrying.begin(model, stored, None, count, options.seed)
    return Monitor(carried, Log.empty(carried.num_states), options, gibbs_fn)


class Monitor:
    """A fit that learns from each new row. `inhmm.monitor` makes one.

    Each posterior draw carries its own filter, and is weighted by how well it has predicted the
    rows. Once few draws hold most of the weight, the chains go on over all rows, as in `update`.

    States keep the numbers of the first fit's `states(idata).table`. "new" stands for every state
    that the first fit's rows did not visit, even once the monitor has learned it.
    """

    def __init__(
        self, carried: Carried, log: Log, options: Options, gibbs_fn: GibbsFn | None
    ) -> None:
        if options.refresh_below:
            check_can_go_on(carried.stored, gibbs_fn)
        self._carried, self._log, self._options, self._gibbs_fn = carried, log, options, gibbs_fn

    def observe(
        self,
        x: RowsLike | None,
        y: RowsLike | None,
        covariates: Mapping[str, RowsLike] | None = None,
        *,
        sequence: Ids = None,
    ) -> Decoding:
        """Take the next row, and give its `Decoding`. A row that is refused changes nothing.

        Its `log_density` is from before the row was seen, so its negative is the row's surprise.

        Args:
            x, y: a number, a value for each column, a dict by column, or one row of a pandas
                table. y is NaN or None where missing. A row's time must be the very next one.
            covariates: the row's value of each.
            sequence: the id of the row's sequence; by default that in the row's index, or else the
                last. A new id starts one.
        """
        past = self._carried.data
        if sequence is not None and not is_one_id(past, sequence):
            raise ValueError(f"sequence must be the id of one sequence, but it is {sequence!r}.")
        longer = append_observed(past, *read_row(past, x, y, covariates), sequence, suffix="")
        row = int(np.setdiff1d(np.arange(len(longer)), rows_within(longer, past), True)[0])
        carried, filtered, density = carrying.observe(
            self._carried, longer, row, self._options.seed
        )
        table, best = filtered[None], np.array([filtered.argmax()])
        decoding = decoding_of(
            carried.series.problem, np.array([row]), table, table.copy(), best, np.array([density])
        )
        is_spent = carried.ess < self._options.refresh_below * carried.draws.size
        entry = (longer.sequence[row], longer.position[row], filtered, decoding.log_density.item())
        log = self._log.followed_by(*entry, carried.ess, is_spent)
        self._carried, self._log = self._refreshed(carried) if is_spent else carried, log
        return decoding

    def forecast(
        self,
        x_future: RowsLike | Mapping[Hashable, RowsLike] | None = None,
        horizon: int | None = None,
        *,
        covariates: Mapping[Any, Any] | None = None,
        sequence: Ids = None,
        period: float | None = None,
        num_draws: int = 1000,
    ) -> Any:
        """The `Forecast` of the steps that follow the rows so far, from `num_draws` paths.

        The other arguments are those of `inhmm.forecast`, but `x_future` may also be one row, as
        for `observe`. It does not change the monitor.
        """
        data, count = self._carried.data, whole_number("num_draws", num_draws, 1)
        if is_one_row(data, x_future):
            x_future = predictor_row(data, x_future, "x_future")
        futures, is_several = futures_of(data, x_future, covariates, horizon, sequence)
        seed = [self._options.seed, len(data), 1]
        forecasts = {
            data.sequence_ids[number]: carrying.forecast(
                self._carried, number, future, count, seed, period
            )
            for number, future in futures.items()
        }
        return forecasts if is_several else forecasts.popitem()[1]

    def refresh(self) -> None:
        """Refresh the draws now, so that `idata` has all the rows."""
        self._carried = self._refreshed(self._carried)

    @property
    def ess(self) -> float:
        """The effective sample size of the weights: from 1 up to `num_draws`."""
        return self._carried.ess

    @property
    def num_draws(self) -> int:
        return self._carried.draws.size

    @property
    def idata(self) -> Fit:
        """The fit as of the last refresh. States keep their numbers, and new ones come last."""
        return self._carried.stored.idata

    @property
    def history(self) -> pd.DataFrame:
        """For each row, in order of arrival: the responses, each state's filtered probability,
        `log_density`, the `ess` that the row left, and whether the draws were then `refreshed`."""
        data, log = self._carried.data, self._log
        rows = log.rows_in(data)
        ids = pd.Series(data.sequence_ids).to_numpy()[log.sequence]
        parts = [
            pd.DataFrame({"sequence": ids} if len(data.sequence_ids) > 1 else {}, range(len(rows))),
            pd.DataFrame(data.y_columns[rows], columns=list(data.y_names)),
            pd.DataFrame(log.filtered, columns=column_names(data, self._carried.num_states)),
            pd.DataFrame({n: getattr(log, n) for n in ("log_density", "ess", "refreshed")}),
        ]
        return pd.concat(parts, axis=1).set_axis(data.index[rows])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, with the fit in it. An old file stays until this is whole."""
        monitor_file.save(Path(path), self._carried, self._log, self._options)

    @classmethod
    def load(
        cls, model: Model, path: str | os.PathLike[str], *, gibbs_fn: GibbsFn | None = None
    ) -> "Monitor":
        """The monitor that was saved, which goes on just as that one would have.

        It observes again the rows since the last refresh, and takes as long as they did.
        """
        return cls(*monitor_file.load(model, Path(path)), gibbs_fn)

    def __repr__(self) -> str:
        return f"<{self._title}>"

    def _repr_html_(self) -> str:
        return titled_table(self._title, self.history.tail(_ROWS_SHOWN).round(3))

    @property
    def _title(self) -> str:
        count = len(self._log.ess)
        return (
            f"Monitor after {count} new row{'s' * (count != 1)}: "
            f"effective sample size {self.ess:.0f} of {self.num_draws}"
        )

    def _refreshed(self, carried: Carried) -> Carried:
        stored, options, model = carried.stored, self._options, carried.series.program.model
        check_can_go_on(stored, self._gibbs_fn)
        carried.series.check_model_is_unchanged()
        known = carried.membership
        if known is None:
            known = decode(model, stored.idata, seed=options.seed).smoothed.to_numpy()[:, :-1]
            if (labels := stored.observations().known) is not None:  # which decode does not heed
                known = np.where(
                    labels[:, None] < 0, known, np.eye(known.shape[1])[stored.known_numbers[labels]]
                )
        membership = np.zeros((len(carried.data), known.shape[1]))
        membership[rows_within(carried.data, stored.observations())] = known

        num_samples = -(-options.num_draws // stored.group("sampler_state").sizes["chain"])
        idata = carry_on(
            model,
            stored,
            carried.data,
            self._gibbs_fn,
            Hardware(options.chain_method, backend=options.backend),
            progress_bar=False,
            is_open=True,
            num_warmup=_WARMUP,
            num_samples=num_samples,
            thinning=-(-options.sweeps // num_samples),
            seed=options.seed + stored.manifest["settings"]["seed"] + 1,  # new at each refresh
            path_thinning=1,
        )
        if (r_hat := diagnostics(idata)["r_hat"]).max() > _MAX_R_HAT:
            warnings.warn(
                f"The chains of the monitor's refresh disagree: {r_hat.idxmax()} has R-hat "
                f"{r_hat.max():.2f}. Call refresh() to run them on, or fit all the rows afresh.",
                ConvergenceWarning,
                stacklevel=3,
            )
        later = StoredFit(idata)
        idata = labelled(later.groups(), later, stored.state_labels, later.known_numbers)
        fresh = carrying.begin(model, StoredFit(idata), membership, options.num_draws, options.seed)
        slots = fresh.stored.flat("hidden", "slot_of_state")
        slots = slots[spread_over(len(slots), fresh.draws.size)]
        first = np.take_along_axis(fresh.counts_for, slots, 1)
        return dataclasses.replace(fresh, stored=renumbered(fresh.stored, first, fresh.num_states))
