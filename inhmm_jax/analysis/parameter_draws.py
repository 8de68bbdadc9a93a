"""Many draws of everything but the path, as NumPy arrays."""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from inhmm_jax.analysis import compiled_model
from inhmm_jax.analysis.model_on_rows import ModelOnRows
from inhmm_jax.hmm import fitted_transitions, paths_ahead
from inhmm_jax.hmm.sticks import NO_LABEL
from inhmm_jax.numerics import hashing
from inhmm_jax.program.structure import STATE_NUMBER
from inhmm_jax.results.load import StoredFit

Tree = TypeVar("Tree")

_TABULATED_LABELS = 32


class ParameterDraws(NamedTuple):
    """Every array has the draws on its first axis."""

    chains: fitted_transitions.TransitionDraws
    shared: dict[str, Any]
    by_slot: dict[str, np.ndarray]  # an empty slot holds a copy of the first
    # the first gaps of a series, row by row, on the scale that the sites observe
    imputed: np.ndarray
    particle: Any  # which of many independent sets of parameters the unvisited states have
    tried: Any = None  # (draws, particles): which of those sets a filter holds
    by_label: Any = None  # the parameters of the first labels, once `tabulated`
    terms: Any = None  # likewise, their sticks; these alone do not lead with draws

    @property
    def size(self) -> int:
        return len(self.imputed)

    def without_imputed(self) -> "ParameterDraws":
        """The fit's own imputations have seen the later steps, so a filter must draw its own."""
        return self._replace(imputed=self.imputed[:, :0])

    def first_imputed(self, count: int) -> np.ndarray:
        if count > self.imputed.shape[1]:
            raise ValueError(
                "These rows depend on responses that the fit lacks, through a lag that is longer "
                "than its series. Fill those gaps, or use a shorter lag."
            )
        return self.imputed[:, :count]

    def with_gaps_before(self, series: ModelOnRows, row: int) -> "ParameterDraws":
        """With values for just those gaps that can feed `row`, or the rows after it."""
        count = int(series.is_gap[:row].sum()) if series.program.feeds_back else 0
        return self._replace(imputed=self.first_imputed(count))

    def reseeded(self, rng: np.random.Generator) -> "ParameterDraws":
        """The same draws, which take other paths from here on. Resampled copies need it."""
        noise = rng.integers(2**64, size=self.size, dtype=np.uint64)
        return self._replace(chains=self.chains._replace(noise=noise))

    def as_states(self) -> compiled_model.StateParameters:
        """With the slots on a second axis."""
        return compiled_model.StateParameters(self.shared, self.by_slot)

    def in_slots(self, draw: np.ndarray, slot: Any) -> compiled_model.StateParameters:
        by_slot = {name: value[draw, slot] for name, value in self.by_slot.items()}
        return compiled_model.StateParameters(take(self.shared, draw), by_slot)

    def at_labels(
        self, series: ModelOnRows, draw: Int[np.ndarray, " units"], label: Int[np.ndarray, " units"]
    ) -> compiled_model.StateParameters:
        """The parameters of these states. An unvisited one has the same whenever it is asked."""
        if self.by_label is None:
            return self._found_or_drawn(series, draw, label)
        own = take(self.by_label, (draw, label.clip(max=_TABULATED_LABELS - 1)))
        if (is_deep := label >= _TABULATED_LABELS).any():
            deep = self._found_or_drawn(series, draw[is_deep], label[is_deep])
            for name, value in deep.own.items():
                own[name][is_deep] = value
        return compiled_model.StateParameters(take(self.shared, draw), own)

    def tabulated(self, series: ModelOnRows) -> "ParameterDraws":
        """The same draws, from which many sequences can go on at less cost."""
        shape = (self.size, _TABULATED_LABELS)
        own = self.at_labels(series, *np.indices(shape).reshape(2, -1)).own
        return self._replace(
            by_label={name: one.reshape(*shape, *one.shape[1:]) for name, one in own.items()},
            terms=paths_ahead.tabulate(
                self.chains, series.prior, np.asarray(series.problem.steps.grid)
            ),
        )

    def unvisited(
        self, series: ModelOnRows, draw: np.ndarray, label: np.ndarray, particle: np.ndarray
    ) -> dict[str, np.ndarray]:
        """From the prior. Fixed states that a draw has not visited are dealt to its free labels."""
        if (states := series.program.fixed_states) is None:
            keys = hashing.key_data(self.chains.seed[draw], "state", label, particle).reshape(-1, 1)
            return compiled_model.from_prior(series, keys, take(self.shared, draw))
        each, is_visited = np.arange(states.size), self.chains.label != NO_LABEL
        held = self.by_slot[STATE_NUMBER][:, : is_visited.shape[1], None] == each
        is_taken = (held & is_visited[..., None]).any(1)
        order = (hashing.uniform(self.chains.seed[:, None], "state", each) + is_taken).argsort(1)
        rank = label - (is_visited[draw] & (self.chains.label[draw] < label[:, None])).sum(1)
        place = (rank + particle) % (~is_taken).sum(1).clip(1)[draw]
        return {STATE_NUMBER: order[draw, place].astype(np.int32)}

    def _found_or_drawn(
        self, series: ModelOnRows, draw: Int[np.ndarray, " units"], label: Int[np.ndarray, " units"]
    ) -> compiled_model.StateParameters:
        in_slot = self.chains.label[draw] == label[:, None]
        units, is_new = self.in_slots(draw, in_slot.argmax(1)), ~in_slot.any(1)
        if is_new.any():
            fresh = self.unvisited(series, draw[is_new], label[is_new], self.particle[draw[is_new]])
            for name, value in units.own.items():
                value[is_new] = fresh[name]
        return units


def take(tree: Tree, draws: Any) -> Tree:
    """Some draws of an `ParameterDraws`, or of anything else whose arrays all lead with draws."""
    return jax.tree.map(lambda leaf: leaf[draws], tree)


def spread_over(total: int, count: int) -> Int[np.ndarray, " count"]:
    """Evenly spaced draws, which repeat if there are too few."""
    return (2 * np.arange(count) + 1) * total // (2 * count)


def posterior_draws(
    stored: StoredFit,
    series: ModelOnRows,
    rng: np.random.Generator,
    chosen: np.ndarray | slice = slice(None),
) -> ParameterDraws:
    """`imputed` is empty unless the fit has sampled its gaps."""
    draws = take(stored.draws(), chosen)
    count, occupied = len(draws.label), draws.label != NO_LABEL
    slots = np.where(occupied, np.arange(occupied.shape[1]), 0)
    imputed = np.zeros((count, 0))
    if draws.imputed is not None:
        loc, scale = series.problem.y_loc_and_scale
        column = np.nonzero(np.isnan(stored.observations().y_columns))[1]
        imputed = (draws.imputed - loc[column]) / scale[column]
    ensemble = ParameterDraws(
        fitted_transitions.fitted_draws(rng, draws.label, draws.sticks, draws.pooling),
        draws.shared,
        {name: value[np.arange(count)[:, None], slots] for name, value in draws.by_slot.items()},
        imputed,
        np.zeros(count, int),
    )
    return _with_new_sequences(series, ensemble)


def _with_new_sequences(series: ModelOnRows, draws: ParameterDraws) -> ParameterDraws:
    """With parameters for the sequences of `series` that the fit lacks."""
    program, values = series.program, draws.shared | draws.by_slot
    axes = {site.name: 1 + site.per_state for site in program.sites if site.per_sequence}
    counts = {values[name].shape[axis] for name, axis in axes.items()}
    if counts <= {program.num_sequences}:
        return draws
    numbers = np.arange(program.num_sequences)
    values |= {name: values[name].take(numbers, axis, mode="clip") for name, axis in axes.items()}
    shared, by_slot = (
        {name: values[name] for name in old} for old in (draws.shared, draws.by_slot)
    )
    shape = draws.chains.label.shape
    draw, slot = np.indices(shape).reshape(2, -1)
    units = draws._replace(shared=shared, by_slot=by_slot).in_slots(draw, slot)
    keys = (hashing.key_data(draws.chains.seed[draw], "sequence", n) for n in (0, 1 + slot))
    units = compiled_model.with_new_sequences(series, next(keys), next(keys), units, counts.pop())
    by_slot = {name: value.reshape(*shape, *value.shape[1:]) for name, value in units.own.items()}
    return draws._replace(shared=take(units.shared, slot == 0), by_slot=by_slot)


def prior_draws(series: ModelOnRows, rng: np.random.Generator, count: int) -> ParameterDraws:
    """Draws from the prior, which have visited no state."""
    if factors := [site.name for site in series.program.side_sites if site.is_factor]:
        raise ValueError(
            f"The factor {factors[0]!r} changes the prior into one that cannot be drawn from. For "
            "a prior check, write it as a distribution, or leave it out."
        )
    chains = fitted_transitions.draws_from_prior(
        rng, count, series.prior, len(series.problem.steps.x)
    )
    values = compiled_model.from_prior(series, hashing.key_data(chains.seed, "shared", 0), {})
    by_slot = {site.name: values.pop(site.name)[:, None] for site in series.program.state_sites}
    return ParameterDraws(chains, values, by_slot, np.zeros((count, 0)), np.zeros(count, int))
