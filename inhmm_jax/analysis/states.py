"""What the states of a fit are, when they occur, and what the predictors do to them."""

import functools
import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from inhmm_jax.analysis import at_predictors
from inhmm_jax.analysis.first_step_effects import chances_beyond_starts
from inhmm_jax.analysis.long_results import BatchStates
from inhmm_jax.analysis.notebook import titled_table
from inhmm_jax.analysis.parameter_draws import spread_over, take
from inhmm_jax.data import factors
from inhmm_jax.data.known_states import state_names
from inhmm_jax.data.user_types import RowsLike
from inhmm_jax.hmm import scaling
from inhmm_jax.hmm.fitted_transitions import fitted_draws
from inhmm_jax.hmm.lumping import LumpedChain
from inhmm_jax.hmm.prior import BUMP
from inhmm_jax.results import disagreement
from inhmm_jax.results.alignment import SIZEABLE
from inhmm_jax.results.batch import Batch
from inhmm_jax.results.diagnostics import ConvergenceWarning
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.store import Fit

if TYPE_CHECKING:
    import xarray as xr

_CURVE_DRAWS = 500
_CURVE_POINTS = 41


def states(idata: Fit, *, interval: float = 0.9) -> Any:
    """The `States` of a fit, numbered as in its posterior: in order of their mean response.

    Known states come first, under their labels.

    Args:
        idata: the result of `fit`, or a saved one opened with `arviz.from_netcdf`.
            A `Batch` gives a `BatchStates`, whose tables are long.
        interval: the probability of the central credible intervals.

    Returns:
        A `States`, whose `table` has a row for each state.

    Example:
        >>> found = inhmm.states(idata)
        >>> table, relevance = found.table, found.relevance
    """
    if not 0 < interval < 1:
        raise ValueError(f"interval must be between 0 and 1, such as 0.9, but it is {interval!r}.")
    if isinstance(idata, Batch):
        found = {key: fit and states(fit, interval=interval) for key, fit in idata.items()}
        return BatchStates(found, idata.level, idata.is_list)
    return States(StoredFit(idata), interval)


class States:
    """The regimes that the draws agree on.

    A draw may have more states than these, or fewer. Each of its states counts towards the one
    here with which it shares most steps.
    """

    def __init__(self, stored: StoredFit, interval: float) -> None:
        self._stored, self._levels = stored, [(1 - interval) / 2, (1 + interval) / 2]
        self._numbers = np.arange(stored.group("hidden").sizes["state"])
        self._names = state_names(stored.state_labels, len(self._numbers))

    @functools.cached_property
    def probabilities(self) -> pd.DataFrame:
        """The probability of each state at each step, given all the data, later steps included."""
        shares = np.stack([(self._paths == state).mean(0) for state in self._numbers], axis=1)
        return pd.DataFrame(shares, self._stored.observations().index, self._names)

    @property
    def best_path(self) -> pd.Series:
        """The most probable state at each step: the path with the fewest expected errors."""
        return self.probabilities.idxmax(axis=1).rename("state")

    @property
    def num_states(self) -> pd.Series:
        """The probability of each number of occupied states, however few their steps."""
        return _distribution(self._stored.flat("posterior", "num_states"), "num_states")

    @property
    def num_sizeable_states(self) -> pd.Series:
        """The probability of each number of states that have over 4% of the steps."""
        return _distribution((self._slot_shares[1] > SIZEABLE).sum(1), "num_sizeable_states")

    @property
    def sliver_share(self) -> float:
        """The expected share of steps in states that come and go, and have no row in `table`."""
        chosen, shares = self._slot_shares
        has_no_row = self._stored.flat("hidden", "state_of_slot")[chosen] < 0
        return float((shares * has_no_row).sum(1).mean())

    @property
    def relevance(self) -> pd.Series:
        """The posterior probability that each predictor moves the chain between regimes.

        A regime is a state that is sizeable or has a row in `table`. In a draw with only one, no
        predictor counts. Under a prior with `effects="bump"`, such as the paper's, it is NaN: that
        prior takes every predictor to matter, and so cannot learn which do. It is NaN too, with a
        warning, where the chains differ by more than one half.
        """
        by_chain = self.relevance_by_chain
        is_split = by_chain.max(axis=1) - by_chain.min(axis=1) > disagreement.MAX_SPREAD
        if is_split.any():
            warnings.warn(
                f"The chains disagree about whether {list(by_chain.index[is_split])} matter, so "
                "their relevance is NaN. See relevance_by_chain, and fit with more thinning.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return by_chain.mean(axis=1).mask(is_split).rename("relevance")

    @functools.cached_property
    def relevance_by_chain(self) -> pd.DataFrame:
        """`relevance`, with a column for each chain."""
        stored, names = self._stored, pd.Index(self.predictors, name="predictor")
        chains = pd.Index(stored.group("posterior")["chain"].values, name="chain")
        if "effect_level" not in stored.group("hidden"):
            return pd.DataFrame(np.nan, names, chains)
        chosen, shares = self._slot_shares
        is_on = stored.flat("hidden", "effect_level") > 0
        is_on[:, BUMP] &= (stored.flat("hidden", "beta") > 0).any(1)
        is_regime = (shares > SIZEABLE) | (stored.flat("hidden", "state_of_slot")[chosen] >= 0)
        moves = is_on[chosen].any(1) & (is_regime.sum(1, keepdims=True) > 1)
        by_predictor = [moves[:, columns].any(1) for columns in self._columns.values()]
        chances = self._by_chain(np.transpose(by_predictor)).mean(1)
        identity = stored.identity()
        position = stored.observations().position
        if identity is not None and (position == 0).sum() > 1:
            x, paths = identity["predictors"], self._paths[spread_over(len(self._paths), 20)]
            parts = [x[:, columns] for columns in self._columns.values()]
            chances = np.minimum(chances, chances_beyond_starts(parts, paths, position))
        return pd.DataFrame(chances.T, names, chains)

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """A row a state: how often it `exists` in a draw as a state of its own, its `share` of the
        steps, the mean length of a stay (`dwell`), and each parameter's median and interval.

        `dwell` is one over the rate of leaving, so a stay that a sequence's end cuts short does not
        shorten it. It is infinite for a state that is never left. `r_hat` is the worst of the share
        and the parameters: above 1.1, the row is an average over chains that disagree about it.
        """
        matched, paths = self._stored.flat("hidden", "state_of_slot"), self._paths
        goes_on = self._stored.observations().position[1:] > 0
        before, after = paths[:, :-1][:, goes_on], paths[:, 1:][:, goes_on]
        steps, exits = (
            np.bincount(rows, minlength=len(self._names)) / len(paths)
            for rows in (before.ravel(), before[before != after])
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            dwell = steps / exits
        columns = {
            "exists": (matched[..., None] == self._numbers).any(1).mean(0),
            "share": self.probabilities.mean().to_numpy(),
            "dwell": dwell,
        }
        r_hats = [disagreement.r_hat(self._by_chain(self._shares))]
        for name, places, values in disagreement.state_entries(self._stored):
            label = f"{name}{list(places.values()) or ''}"
            quantiles = np.quantile(values, [0.5, *self._levels], axis=(0, 1))
            columns |= dict(zip((label, f"{label}_low", f"{label}_high"), quantiles, strict=True))
            r_hats.append(disagreement.r_hat(values))
        columns["r_hat"] = np.fmax.reduce(r_hats)
        return pd.DataFrame(columns, self._names)

    @property
    def predictors(self) -> tuple[str, ...]:
        """The names of the predictors that drive the transitions."""
        return tuple(self._columns)

    def transitions(
        self, predictor: str | int = 0, values: ArrayLike | None = None
    ) -> pd.DataFrame:
        """The probability of each move, `from` a state `to` a state, with its interval.

        One predictor takes `values` in its own units, by default from its 1st to its 99th
        percentile, while the others stay at their medians. A factor takes its levels, or else stays
        at its commonest. Without predictors, `value` is NaN. What a state's moves lack of one is
        the probability of a state that was never visited.
        """
        learned, prior = self._stored.learned().scaling, self._stored.prior
        x, grid, points = np.zeros((0, 1)), np.zeros((0, 1)), np.full(1, np.nan)
        if learned is not None:
            if predictor not in (*self.predictors, *range(len(self.predictors))):
                raise ValueError(
                    f"There is no predictor {predictor!r}. The predictors "
                    f"are {list(self.predictors)}."
                )
            name = predictor if isinstance(predictor, str) else self.predictors[predictor]
            points, raw = self._varying(name, values, learned)
            x, grid = map(np.asarray, scaling.stick_coordinates(raw, learned, prior))
        moves = self._moves(x, grid)
        low, high = np.quantile(moves, self._levels, axis=0)
        index = pd.MultiIndex.from_product(
            [self._names, self._names, points], names=["from", "to", "value"]
        )
        return pd.DataFrame(
            {"probability": moves.mean(0).ravel(), "low": low.ravel(), "high": high.ravel()}, index
        ).reset_index()

    def transitions_at(
        self, x: RowsLike | None = None, *, sequence: Hashable = None
    ) -> "xr.DataArray":
        """The probability of each move at each row of predictors, in each posterior draw.

        What a state's moves lack of one is the probability of a state that was never visited.

        Args:
            x: rows of predictors in their own units, as `decode` takes them; or None without any.
            sequence: the id of the one whose offsets apply. By default they are 0.

        Returns:
            An array by `draw`, with the chains end to end, `row`, `from_state` and `to_state`.
        """
        import xarray as xr  # slow to import

        scaled, grid, rows = at_predictors.coordinates_of(self._stored, x)
        number = at_predictors.sequence_number(self._stored, sequence)
        moves = np.moveaxis(self._moves(scaled, grid, most=None, sequence=number), -1, 1)
        names = self._names.to_numpy()
        coords = {
            "draw": np.arange(len(moves)),
            "row": rows,
            "from_state": names,
            "to_state": names,
        }
        return xr.DataArray(moves, coords, tuple(coords), name="probability")

    def stationary(self, x: RowsLike | None = None, *, sequence: Hashable = None) -> "xr.DataArray":
        """The long-run share of each state, if the predictors stayed at each row of `x`.

        The chain is held to the states that were visited, so the shares sum to one.

        Args:
            x, sequence: as for `transitions_at`.

        Returns:
            An array by `draw`, `row` and `state`.
        """
        moves = self.transitions_at(x, sequence=sequence)
        shares = moves.isel(from_state=0, drop=True).rename(to_state="state").rename("share")
        return shares.copy(data=at_predictors.stationary_distribution(moves.values))

    def summary(self) -> pd.DataFrame:
        """A row for each state and parameter: the `response` that it belongs to, if only one, its
        median as the `estimate`, its interval from `low` to `high`, and its `r_hat`."""
        names, tables = self._stored.manifest["y_names"], []
        numbers = {("share", ""): self._by_chain(self._shares)} if self._has_paths else {}
        columns_of = self._stored.manifest.get("response_dims", {})
        coords = self._stored.group("posterior").coords
        for name, places, values in disagreement.state_entries(self._stored):
            own = [columns_of[dim][place] for dim, place in places.items() if dim in columns_of]
            rest = [
                str(coords[d].values[place]) for d, place in places.items() if d not in columns_of
            ]
            if len(own) == 2 and _repeats_or_is_one(self._stored.group("posterior")[name], *own):
                continue
            response = ", ".join(names[n] for n in dict.fromkeys(own)) or names[0] * (
                len(names) == 1
            )
            numbers[f"{name}[{', '.join(rest)}]" if rest else name, response] = values
        for (parameter, response), values in numbers.items():
            estimate, low, high = np.quantile(values, [0.5, *self._levels], axis=(0, 1))
            columns = {"parameter": parameter, "response": response, "estimate": estimate}
            columns |= {"low": low, "high": high, "r_hat": disagreement.r_hat(values)}
            tables.append(pd.DataFrame({"state": self._names, **columns}))
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    @property
    def _has_paths(self) -> bool:
        return "path" in self._stored.group("hidden")

    def __repr__(self) -> str:
        return f"<States: {len(self._names)} that recur across draws. See .table>"

    def _repr_html_(self) -> str:
        if not self._has_paths:  # the table needs the paths
            return titled_table(f"{len(self._names)} states", self.num_states.to_frame())
        title = (
            f"{len(self._names)} states that recur across draws. "
            f"Small states that come and go have {self.sliver_share:.1%} of the steps."
        )
        if unsettled := list(self.table.index[self.table["r_hat"] > disagreement.MAX_R_HAT]):
            title += f" The chains disagree about states {unsettled}."
        tables = [(title, self.table)]
        if "effect_level" in self._stored.group("hidden"):
            tables.append(("Does the predictor move the chain?", self.relevance.to_frame()))
        return "".join(titled_table(*table) for table in tables)

    @property
    def _factors(self) -> factors.Factors:
        manifest = self._stored.manifest
        return manifest.get("factors", {}) if manifest["predictors_are_x"] else {}

    @functools.cached_property
    def _columns(self) -> dict[str, list[int]]:
        """Where each predictor is among those of the sticks. A factor may have several places."""
        manifest, count = self._stored.manifest, self._stored.group("hidden").sizes.get("predictor")
        if not (count and manifest["predictors_are_x"]):
            return {f"predictor{i}": [i] for i in range(count or 0)}
        names = manifest["x_names"]
        return {
            name: [names.index(one) for one in factors.indicator_names(name, self._factors)]
            for name in factors.given_columns(names, self._factors)
        }

    def _varying(
        self, name: str, values: Any, learned: scaling.PredictorScaling
    ) -> tuple[np.ndarray, Float[np.ndarray, "points predictors"]]:
        """The values that one predictor takes, and all the predictors at each."""
        percentiles, columns = (
            np.asarray(learned.mean + learned.scale * learned.knots.T),
            self._columns[name],
        )
        usual = percentiles[50].copy()
        for own in (self._columns[factor] for factor in self._factors):
            shares = np.asarray(learned.mean)[own]
            usual[own] = np.argmax([1 - shares.sum(), *shares]) == 1 + np.arange(len(own))
        if (levels := self._factors.get(name)) is not None:
            points = np.atleast_1d(np.asarray(levels if values is None else values, object))
            coded = factors.level_numbers(name, levels, points)[:, None] == 1 + np.arange(
                len(columns)
            )
        else:
            low, high = percentiles[[1, 99], columns[0]]
            default = np.linspace(low, high, _CURVE_POINTS)
            points = default if values is None else np.atleast_1d(np.asarray(values, float))
            coded = points[:, None]
        raw = np.tile(usual, (len(points), 1))
        raw[:, columns] = coded
        return points, raw

    @functools.cached_property
    def _slot_shares(self) -> tuple[np.ndarray, Float[np.ndarray, "draws slots"]]:
        """Which draws have a path, and each slot's share of it."""
        chosen, paths = self._stored.paths("Telling how large each state is")
        slots = range(self._stored.group("hidden").sizes["slot"])
        return chosen, np.stack([(paths == slot).mean(1) for slot in slots], axis=1)

    @property
    def _shares(self) -> Float[np.ndarray, "draws states"]:
        return np.stack([(self._paths == state).mean(1) for state in self._numbers], axis=1)

    def _by_chain(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self._stored.group("posterior").sizes["chain"], -1, values.shape[1])

    @functools.cached_property
    def _paths(self) -> Int[np.ndarray, "draws time"]:
        chosen, paths = self._stored.paths("Telling when each state occurs")
        nearest = self._stored.flat("hidden", "nearest_state")[chosen]
        return np.take_along_axis(nearest, paths, axis=1)

    def _moves(
        self,
        x: Float[np.ndarray, "predictors points"],
        grid: Float[np.ndarray, "predictors grid"],
        most: int | None = _CURVE_DRAWS,
        sequence: np.ndarray | None = None,
    ) -> Float[np.ndarray, "draws states states points"]:
        stored = self._stored
        matches = [stored.flat("hidden", name) for name in ("nearest_state", "slot_of_state")]
        chosen = spread_over(len(matches[0]), min(len(matches[0]), most or len(matches[0])))
        draws, (nearest, source) = take((stored.draws(), matches), chosen)
        chains = fitted_draws(np.random.default_rng(0), draws.label, draws.sticks, draws.pooling)
        lumped, moves = LumpedChain(chains, stored.prior, grid), []
        counts_for = (nearest[..., None] == self._numbers).astype(float)
        for point in x.T:
            between = lumped.at(point[:, None], np.zeros(1, bool), sequence).between[0]
            moves.append(between[np.arange(len(chosen))[:, None], source, :-1] @ counts_for)
        return np.stack(moves, -1)


def _repeats_or_is_one(matrices: "xr.DataArray", row: int, column: int) -> bool:
    """The lower half of a symmetric matrix, or the diagonal of a correlation."""
    first = matrices.values[0, 0]
    if row == column:
        return np.allclose(first.diagonal(0, -2, -1), 1)
    return (
        row > column and first.shape[-1] == first.shape[-2] and np.allclose(first, first.mT, 1e-4)
    )


def _distribution(draws: Int[np.ndarray, " draws"], name: str) -> pd.Series:
    counts = pd.Series(draws, name=name).value_counts(normalize=True)
    return counts.sort_index().rename("probability")
