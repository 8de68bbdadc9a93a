"""Applying a fit to rows: its own, those that follow it, or new sequences."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from inhmm_jax.analysis import smoother
from inhmm_jax.analysis.averaging import Averages
from inhmm_jax.analysis.long_results import BatchDecoding
from inhmm_jax.analysis.model_on_rows import ModelOnRows, series_of, with_anonymous_sequences
from inhmm_jax.analysis.parameter_draws import ParameterDraws, posterior_draws, spread_over
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.data.extension import append_observed, follows_fit
from inhmm_jax.data.new_rows import read_new_rows, standing_alone
from inhmm_jax.data.observations import Observations
from inhmm_jax.data.sequence_ids import rows_within
from inhmm_jax.data.user_types import Ids, Lengths, RowsLike
from inhmm_jax.program.primitives import Model
from inhmm_jax.results.batch import Batch
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.rebuilding import matching_problem
from inhmm_jax.results.store import Fit

_MOST_DRAWS, _FEWEST_DRAWS = 50, 12
_CELLS = 1_000_000  # draws times rows


def decode(
    model: Model,
    idata: Fit,
    x: RowsLike | None = None,
    y: RowsLike | None = None,
    *,
    covariates: Mapping[str, RowsLike] | None = None,
    sequences: Ids = None,
    lengths: Lengths = None,
    continues: bool | None = None,
    num_draws: int | None = None,
    seed: int = 0,
) -> Any:
    """The states and one-step densities of rows, as a `Decoding`, with no refit or new scaling.

    Every posterior draw counts the same, so the rows teach the parameters nothing. With no rows,
    the training data are decoded; the parameters have then seen every row's future, and any
    known states.

    Args:
        model: the model that was fitted.
        idata: the result of `fit`, or a saved one opened with `arviz.from_netcdf`.
            A `Batch` gives a `BatchDecoding`, and takes rows as `fit_batch` does.
        x, y, covariates: as for `fit`, with the same columns.
        sequences, lengths: as for `fit`. Each sequence starts afresh, unless `continues`. It
            has its own parameters if the fit knows its id, and else draws them from the population.
        continues: the rows follow the fit's last one; or with `sequences`, the last of their own
            sequence, as for `update`. If they carry times, those must be the very next ones.
            By default they continue if their index says that they follow.
        num_draws: how many posterior draws to average, evenly spaced. By default 50, falling to
            12 for very long series.
        seed: the same seed gives the same result.

    Returns:
        A `Decoding`, with state probabilities and a log density for each row.

    Example:
        >>> held_out = inhmm.decode(model, idata, [3.0, 3.5], [80, 95], continues=True)
        >>> score, is_new = held_out.log_density.mean(), held_out.filtered["new"] > 0.5
    """
    if isinstance(idata, Batch):
        of_one = functools.partial(
            decode, model, continues=continues, num_draws=num_draws, seed=seed
        )
        given = {
            "x": x,
            "y": y,
            "covariates": covariates,
            "sequences": sequences,
            "lengths": lengths,
        }
        return BatchDecoding(idata.each(of_one, **given), idata.level, idata.is_list)
    stored, rng = StoredFit(idata), np.random.default_rng(whole_number("seed", seed, 0))
    past = stored.observations()
    data, continues, lacks_ids = _rows_of(past, x, y, covariates, sequences, lengths, continues)
    is_new = np.ones(len(data), bool)
    if continues:
        is_new[rows_within(data, past)] = False
    nearest = stored.flat("hidden", "nearest_state")
    if num_draws is None:
        num_draws = min(len(nearest), _MOST_DRAWS, max(_FEWEST_DRAWS, _CELLS // int(is_new.sum())))
    chosen = spread_over(len(nearest), whole_number("num_draws", num_draws, 1))

    problem = matching_problem(stored, model)
    series = series_of(with_anonymous_sequences(problem) if lacks_ids else problem, data)
    draws = posterior_draws(stored, series, rng, chosen)
    averages = Averages(series, np.flatnonzero(is_new), stored.group("hidden").sizes["state"])
    last_slots = stored.last_slots()[chosen]
    for rows in _runs(is_new):
        known = _with_gaps_before(series, draws, is_new, rows.start)
        # The first run may begin a sequence that the fit lacks.
        slots = last_slots[:, min(data.sequence[rows.start], last_slots.shape[1] - 1)]
        for batch, some in smoother.in_batches(known, max(len(rows), smoother.LEAD_IN)):
            before = smoother.start_at(series, some, rows.start, slots[batch])
            averages.add(smoother.advance(series, before, rows), nearest[chosen[batch]])
    return averages.decoding()


def _rows_of(
    past: Observations,
    x: RowsLike | None,
    y: RowsLike | None,
    covariates: Mapping[str, RowsLike] | None,
    sequences: Ids,
    lengths: Lengths,
    continues: bool | None,
) -> tuple[Observations, bool, bool]:
    """The rows; whether they follow the fit's, and so include them; and whether they lack ids."""
    if not isinstance(continues, bool | np.bool_ | None):
        raise TypeError(f"continues must be True or False, but it is {continues!r}.")
    if y is None:
        if continues or any(given is not None for given in (x, covariates, sequences, lengths)):
            raise ValueError(
                "y is None. Pass the responses of the rows to decode, with NaN for any that are "
                "missing; or pass only the model and the fit, to decode the training data."
            )
        return past, False, False
    rows = read_new_rows(past, x, y, covariates, sequences, lengths)
    if continues is None:
        continues = follows_fit(past, rows)
        if continues and rows.ids is None and len(past.sequence_ids) > 1:
            raise ValueError(
                "The rows follow the fit in time, but do not say which of its sequences they "
                "continue. Pass the id as sequences=, or continues=False to start afresh."
            )
    if continues:
        longer = append_observed(past, x, y, covariates, sequences, lengths=lengths, suffix="")
        return longer, True, False
    return standing_alone(past, rows).filled(past), False, rows.ids is None


def _runs(is_new: np.ndarray) -> Iterator[range]:
    edges = np.flatnonzero(np.diff(is_new, prepend=False, append=False))
    return (range(first, stop) for first, stop in edges.reshape(-1, 2).tolist())


def _with_gaps_before(
    series: ModelOnRows, draws: ParameterDraws, is_new: np.ndarray, row: int
) -> ParameterDraws:
    """With the fit's values in its own gaps before `row`. New gaps there are another sequence's."""
    if not series.program.feeds_back:
        return draws.without_imputed()
    is_old = ~is_new[np.nonzero(series.is_gap[:row])[0]]
    imputed = np.tile(series.problem.inputs.y[:row][series.is_gap[:row]], (draws.size, 1))
    imputed[:, is_old] = draws.first_imputed(int(is_old.sum()))
    return draws._replace(imputed=imputed)
