"""What the sampler knows of a model: a static description, and the arrays that it runs on."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.program.primitives import Model

# Values by site name. The first axis has any slots, and the next any sequences.
Params = dict[str, Array]
GibbsFn = Callable[..., dict[str, Any]]
STATE_NUMBER = "state_number"  # the site that says which of a fixed set of states a slot holds
FIX_THE_NUMBER = "fix the number of states, with hidden_states(..., StickPrior(num_sticks=))."


class ModelError(ValueError):
    """The model is outside the class that can be fitted."""


class Site(NamedTuple):
    name: str
    shape: tuple[int, ...]  # for one state, with any sequences first
    slot_axis: int | None  # where the model has the slots; None if the site is shared
    update: Literal["conjugate", "gradient", "user", "permutation"]
    family: str = ""
    dependents: tuple[str, ...] = ()  # the sites whose density a conjugate site enters
    sequence_axis: int | None = None  # where the model has the sequences
    by_column: bool = False  # the first axis has the responses, and each uses only its own entry

    @property
    def per_state(self) -> bool:
        return self.slot_axis is not None

    @property
    def per_sequence(self) -> bool:
        return self.sequence_axis is not None


class SideSite(NamedTuple):
    """A factor, or an observed site that is not a response."""

    name: str
    by_row: bool
    is_factor: bool  # it changes the prior, and is no likelihood of data
    informs: tuple[str, ...]


class Derived(NamedTuple):
    """A deterministic site. It is computed from the draws, once sampling is over."""

    name: str
    slot_axis: int | None
    time_axis: int | None
    uses_path: bool = False
    sees_padding: bool = False  # such as a sum over time
    sees_empty_slots: bool = False  # such as a maximum over states
    sequence_axis: int | None = None


def plate_axes(site: Site | Derived) -> list[int]:
    """Where the model has the slots, and then the sequences."""
    return [axis for axis in (site.slot_axis, site.sequence_axis) if axis is not None]


class Response(NamedTuple):
    name: str
    columns: tuple[int, ...]  # of y
    is_vector: bool
    is_discrete: bool
    family: str
    support: Literal["real", "positive", "bounded"] = "real"
    is_mixture: bool = False
    is_circular: bool = False
    has_masses: bool = False  # some values have a probability, and not a density

    def take(self, table: Shaped[Any, "time responses"]) -> Any:
        return table[:, list(self.columns)] if self.is_vector else table[:, self.columns[0]]

    def from_table(self, table: Float[np.ndarray, "... responses"]) -> np.ndarray:
        """Its own columns, as a user gets them."""
        own = table[..., list(self.columns) if self.is_vector else self.columns[0]]
        return as_counts(own) if self.is_discrete else own


def as_counts(values: Float[np.ndarray, "..."]) -> np.ndarray:
    """Integers, unless some are missing, or so large that a sum of them could overflow."""
    return (
        values.astype(np.int64)
        if ((abs(values) < 2**31) & (values == values.round())).all()
        else values
    )


class FixedStates(NamedTuple):
    """See `program.fixed_states`."""

    size: int
    axes: tuple[tuple[str, int], ...]  # the sites that have an entry for each state, and where
    first_alike: tuple[int, ...]  # for each state, the first that the model treats as it does it
    num_known: int  # the first states are those of `known_states`


class Inputs(NamedTuple):
    """The data, padded to a length that many series share."""

    x: Float[Array, "time *predictors"] | None
    y: Float[Array, "time responses"]  # as the sites observe it; finite, even where missing
    observed: Bool[Array, "time responses"]
    position: Int[Array, " time"]
    calendar_steps: Int[Array, " time"]
    covariates: dict[str, Array]
    learned: dict[str, Array]
    standardized: dict[str, Array]  # series that were standardised on the host, in float64
    sequence: Int[Array, " time"] | None = None  # if the model tells sequences apart
    is_given: Bool[Array, " time"] | None = None  # if the model conditions on its first rows
    active: Bool[Array, " time"] | None = None  # false in the padding

    @property
    def scored(self) -> Bool[Array, "time responses"]:
        """The cells that enter the likelihood."""
        return self.observed if self.is_given is None else self.observed & ~self.is_given[:, None]

    def by_row(self, change: Callable[[Any], Any]) -> "Inputs":
        """With `change` applied to every series."""
        return jax.tree.map(change, self._replace(learned={}))._replace(learned=self.learned)

    def first_rows(self, length: int) -> "Inputs":
        return self.by_row(lambda series: series[:length])


@dataclasses.dataclass(frozen=True)
class Program:
    """A model, read. Programs that compute the same are equal, so they share compiled code."""

    model: Model = dataclasses.field(compare=False)
    path_name: str
    prior: StickPrior = dataclasses.field(compare=False)  # its numbers are arguments
    y_is_vector: bool
    y_standardized_as: str | None
    whole_numbers: tuple[tuple[str, int], ...]  # learned values that may be shapes
    responses: tuple[Response, ...]
    sites: tuple[Site, ...] = ()
    side_sites: tuple[SideSite, ...] = ()
    derived: tuple[Derived, ...] = ()
    unstorable: tuple[str, ...] = ()  # deterministic sites that no fit can hold
    angles: tuple[str, ...] = ()  # the sites that are directions on a circle
    gibbs_fn: GibbsFn | None = dataclasses.field(default=None, compare=False)
    fingerprint: str = ""  # of all that the model and gibbs_fn compute
    occasion: object = None  # new at each reading of a model with callbacks, which may have changed
    memory: int = 0  # how many steps back an emission looks at y
    chained: bool = False  # a response depends on another of the same step
    broadcasts: bool = False  # a path of length 1 stands for a constant path
    num_sticks: int | None = None  # the prior's, which limits the states that a chain starts with
    fixed_states: FixedStates | None = None
    num_sequences: int = 0  # 0 unless each has parameters of its own
    has_gaps: bool = False
    has_partial_rows: bool = False  # a joint response is missing in part

    @property
    def feeds_back(self) -> bool:
        return self.memory > 0 or self.chained

    @property
    def imputes(self) -> bool:
        """Missing responses are part of the chain's state, since other responses depend on them."""
        return self.has_gaps and self.feeds_back

    @property
    def summarises_path(self) -> bool:
        return any(site.uses_path and site.time_axis is None for site in self.derived)

    @property
    def state_sites(self) -> tuple[Site, ...]:
        return tuple(site for site in self.sites if site.per_state)

    @property
    def sequence_sites(self) -> tuple[Site, ...]:
        """Those that the sampler moves."""
        return tuple(s for s in self.sites if s.update == "gradient" and s.per_sequence)

    def gradient_sites(self, *, per_state: bool) -> tuple[Site, ...]:
        """Those that all sequences have in common."""
        common = (s for s in self.sites if s.update == "gradient" and not s.per_sequence)
        return tuple(s for s in common if s.per_state == per_state)
