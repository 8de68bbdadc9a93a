"""Reading a fit back into arrays."""

import functools
import itertools
import json
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from inhmm_jax.data.encoding import decode_index, decode_label
from inhmm_jax.data.observations import Observations
from inhmm_jax.hmm.prior import StickPrior, from_record, has_ranks, respelt
from inhmm_jax.hmm.scaling import PredictorScaling
from inhmm_jax.program.padding import canonical, padded_length
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.reading import Learned, Problem, read_problem
from inhmm_jax.program.site_names import stored_name
from inhmm_jax.program.structure import GibbsFn
from inhmm_jax.results import stick_variables
from inhmm_jax.results.draws import Draws, pad_to
from inhmm_jax.results.joining import JOINED, rejoined
from inhmm_jax.results.ranks import RankScaling
from inhmm_jax.results.store import DIGEST, FORMAT, Fit, assemble, describe_model

if TYPE_CHECKING:  # xarray is slow to import, and a fit needs it only at its end
    import xarray as xr

ALL_ROWS = "responses"  # the group that has them, if `observed_data` has only the scored ones
_BY_DRAW = ("posterior", "sample_stats", "hidden", "slots")


def groups_of(idata: Fit) -> dict[str, "xr.Dataset"]:
    import xarray as xr

    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if not hasattr(idata, "groups") or not hasattr(idata, "attrs"):
        raise TypeError(f"Pass one result of inhmm.fit, and not a {type(idata).__name__}.")
    return {name: idata[name] for name in idata.groups()}


def _common_draws(groups: dict[str, "xr.Dataset"]) -> dict[str, np.ndarray]:
    """The chains and draws that all groups have, where a user has selected in some alone."""
    found = {}
    for dim in ("chain", "draw"):
        by_draw = [groups[name] for name in _BY_DRAW if name in groups]
        if any(dim not in group.indexes for group in by_draw):
            raise ValueError(
                "The fit has lost its chain or draw dimension. Select them with lists or slices."
            )
        indexes = [group.indexes[dim] for group in by_draw]
        if not all(indexes[0].equals(one) for one in indexes):
            shortest = min(indexes, key=len)
            found[dim] = shortest[np.all([shortest.isin(one) for one in indexes], 0)].to_numpy()
            if not len(found[dim]):
                raise ValueError(f"The fit's groups have no {dim} in common. Select alike in all.")
    return found


class StoredFit:
    """A fit, from this process or from a file, under either line of ArviZ."""

    def __init__(self, idata: Fit) -> None:
        self.idata, self._selection = idata, dict[str, np.ndarray]()
        try:
            attrs = self.group("constant_data").attrs
            version = max(int(attrs["inhmm_format"]), int(idata.attrs.get("inhmm_format", 0)))
        except (KeyError, TypeError, AttributeError, IndexError, ValueError) as error:
            raise ValueError(
                "This is not a whole result of inhmm.fit. Pass what fit returned, one series "
                "of a batch, or a saved fit opened with arviz.from_netcdf."
            ) from error
        if version > FORMAT:
            raise ValueError(
                f"The fit has format {version}, and this release reads formats up to {FORMAT}. "
                "Upgrade inhmm-jax."
            )
        self.manifest: dict[str, Any] = json.loads(attrs["inhmm_manifest"])
        self._selection = _common_draws(groups_of(idata))
        if JOINED in attrs:
            self.idata = assemble(rejoined(self.groups(), self.observations()), idata.attrs)

    def group(self, name: str) -> "xr.Dataset":
        import xarray as xr

        node = self.idata[name]
        group = node.to_dataset() if isinstance(node, xr.DataTree) else node
        chosen = {dim: kept for dim, kept in self._selection.items() if dim in group.dims}
        return group.sel(chosen) if chosen and name in (*_BY_DRAW, "sampler_state") else group

    def groups(self) -> dict[str, "xr.Dataset"]:
        return {name: self.group(name) for name in groups_of(self.idata)}

    def responses(self) -> "xr.Dataset":
        return self.group(ALL_ROWS if ALL_ROWS in groups_of(self.idata) else "observed_data")

    @property
    def known_numbers(self) -> np.ndarray:
        """The number of each known state."""
        return np.array(self.manifest.get("known_numbers", range(len(self.known_labels))), int)

    @property
    def state_labels(self) -> tuple[Hashable, ...]:
        """The names that the first states have."""
        return tuple(map(decode_label, self.manifest.get("state_names", ()))) or self.known_labels

    @property
    def has_last_draws(self) -> bool:
        """Whether the draws still end where the chains stopped, after any selection by the user."""
        hidden = self.group("hidden")
        ends = np.ravel(hidden["draw"])[-1] == self.manifest["settings"]["num_samples"] - 1
        return (
            bool(ends)
            and "sampler_state" in self.groups()
            and hidden["chain"].equals(self.group("sampler_state")["chain"])
        )

    def paths(self, purpose: str) -> tuple[np.ndarray, np.ndarray]:
        """Which draws have a stored path, and those paths, with chains end to end."""
        hidden = self.group("hidden")
        if "path" not in hidden:
            raise ValueError(
                f"{purpose} needs the hidden paths, but the fit stored none. "
                "Fit again with path_thinning=1, or another whole number."
            )
        path = hidden["path"].rename({hidden["path"].dims[1]: "draw"})
        has_path = np.isin(hidden["draw"], path["draw"])
        paths = path.sel(draw=hidden["draw"].values[has_path]).values
        return np.tile(has_path, len(path)), paths.reshape(-1, paths.shape[-1])

    @property
    def prior(self) -> StickPrior:
        return from_record(self.manifest["model"]["prior"])

    @property
    def angles(self) -> list[str]:
        """The sites that are directions. Format 1 can tell only those with a circular prior."""
        parameters = self.manifest["model"]["parameters"].items()
        return self.manifest.get("angles", [n for n, spec in parameters if spec[0] == "VonMises"])

    @property
    def tells_sequences_apart(self) -> bool:
        parameters = self.manifest["model"]["parameters"].values()
        return self.prior.sequence_offsets or any("sequence" in spec[3:] for spec in parameters)

    @property
    def known_labels(self) -> tuple[Hashable, ...]:
        return tuple(map(decode_label, self.manifest.get("known_labels", ())))

    def observations(self) -> Observations:
        constants, observed = self.group("constant_data"), self.responses()
        y = np.empty((constants.sizes["time"], len(self.manifest["y_names"])))
        for name, (_, columns) in self.manifest["model"]["responses"].items():
            y[:, columns] = observed[stored_name(name)].values.reshape(len(y), -1)
        ids = self.manifest.get("sequence_ids", range(constants["sequence"].values[-1] + 1))
        ids, first_steps = tuple(map(decode_label, ids)), self.manifest.get("first_steps", ())
        return Observations(
            x=constants["x"].values if "x" in constants else None,
            y=y if self.manifest["y_is_vector"] else y[:, 0],
            covariates={name: constants[name].values for name in self.manifest["covariates"]},
            sequence=constants["sequence"].values,
            index=decode_index(constants["time"].values, self.manifest["index"]),
            x_names=tuple(self.manifest["x_names"]),
            y_names=tuple(self.manifest["y_names"]),
            sequence_ids=ids,
            given_names=self._given_names(),
            factors={k: tuple(v) for k, v in self.manifest.get("factors", {}).items()},
            fill_period=self.manifest.get("fill_period"),
            known=self.group("hidden")["known_state"].values if self.known_labels else None,
            known_labels=self.known_labels,
            state_labels=self.state_labels,
            y_is_pandas=self.manifest.get("y_is_pandas", "y" in self._given_names()),
            level=self.manifest.get("sequence_level"),
            scalars=self.manifest.get("scalars", {}),
            first_steps=dict(zip(ids, first_steps, strict=False)),
        )

    def _given_names(self) -> dict[str, tuple[str, ...]]:
        if "given_names" in self.manifest:
            return {key: tuple(names) for key, names in self.manifest["given_names"].items()}
        given = {}
        for key in "xy":  # an older fit has only the names, so those that were made up must be told
            names = self.manifest[f"{key}_names"]
            counted = [str(number) for number in range(len(names))]
            if names not in ([key], counted, [key + number for number in counted]):
                given[key] = tuple(names)
        return given

    def last_slots(self) -> np.ndarray:
        """Each draw's slot at the end of each sequence, or -1 where an older fit lacks it."""
        hidden = self.group("hidden")
        if "sequence_last_slot" in hidden:
            return self.flat("hidden", "sequence_last_slot")
        last, ends = self.flat("hidden", "last_slot"), self.observations().sequence_ends
        slots = np.full((len(last), len(ends)), -1, last.dtype)
        if "path" in hidden:
            has_path, paths = self.paths("Finding where a sequence ends")
            slots[has_path] = paths[:, ends]
        slots[:, -1] = last
        return slots

    def identity(self) -> dict[str, np.ndarray] | None:
        if "identity" not in self.groups():
            return None
        group = self.group("identity")
        names = set(group.variables) - {DIGEST, *group.dims}
        return {str(name): group[name].values for name in names}

    def learned(self) -> Learned:
        group, scaling = self.group("constant_data"), None
        if "predictor_grid" in group:
            kind = RankScaling if has_ranks(self.manifest["model"]["prior"]) else PredictorScaling
            scaling = kind(
                *(group[f"predictor_{field}"].values for field in PredictorScaling._fields)
            )
        constants = {}
        for name, is_whole in self.manifest["learned"].items():
            value = group[stored_name(name)].values
            constants[name] = value.item() if is_whole else value
        return Learned(constants, scaling)

    def problem(
        self, model: Model, data: Observations | None = None, gibbs_fn: GibbsFn | None = None
    ) -> Problem:
        """`model` on the training data, or on `data`, replaying what was learned in training."""
        problem = read_problem(
            model,
            self.observations() if data is None else data,
            learned=self.learned(),
            gibbs_fn=gibbs_fn,
            gibbs_sites=self.manifest["gibbs_sites"],
        )
        problem = problem.with_unset_from(self.prior)
        recorded = self.manifest["model"] | {"prior": respelt(self.manifest["model"]["prior"])}
        for part, given in describe_model(problem).items():
            if given != (stored := recorded[part]):
                if isinstance(given, dict):
                    same = [key for key in given if given[key] == stored.get(key)]
                    given, stored = (
                        {k: v for k, v in d.items() if k not in same} for d in (given, stored)
                    )
                raise ValueError(
                    f"The fit comes from another model: its {part} has {stored} where this model "
                    f"has {given}. Pass the model that was fitted, with the same arguments."
                )
        return problem

    def flat(self, group: str, name: str) -> np.ndarray:
        """A variable with its chains end to end."""
        value = self.group(group)[stored_name(name)]
        if value.dims[:1] != ("chain",) or value.ndim < 2:
            raise ValueError(
                "The fit has lost its chain or draw dimension. Select them with lists or slices."
            )
        return value.values.reshape(-1, *value.shape[2:])

    def draws(self) -> Draws:
        """The parameters and sticks, with chains end to end. `path` is the last step's slot."""
        parameters, hidden = self.manifest["model"]["parameters"], self.group("hidden")
        read, as_drawn = functools.partial(self.flat, "hidden"), self.group("slots")
        sticks, pooling = stick_variables.from_variables(read, hidden, self.prior)
        return Draws(
            shared={
                name: self.flat("slots" if stored_name(name) in as_drawn else "posterior", name)
                for name, spec in parameters.items()
                if not spec[2]
            },
            by_slot={
                name: self.flat("slots", name) for name, spec in parameters.items() if spec[2]
            },
            label=self.flat("hidden", "label"),
            sticks=sticks,
            pooling=pooling,
            path=self.flat("hidden", "last_slot"),
            imputed=self.flat("hidden", "imputed") if "imputed" in hidden else None,
            stats={},
        )

    def device_draws(self, problem: Problem) -> Draws:
        """`draws`, in the types and on the scale that the program computes in, and padded to sizes
        that many fits share."""
        draws = self.draws()
        (count, slots), sticks = draws.label.shape, draws.sticks.mean.shape[1]
        slots = next(24 * 2**n for n in itertools.count() if 24 * 2**n >= slots)
        sticks = next(128 * 4**n for n in itertools.count() if 128 * 4**n >= sticks)

        def widen(array: np.ndarray, size: int) -> np.ndarray:
            return pad_to(array, (count, size, *array.shape[2:]))

        wide = jax.tree.map(lambda field: widen(field, sticks), draws.sticks)
        alpha, slope = jax.tree.map(
            lambda field: pad_to(field, (count, sticks, slots + 1, *field.shape[3:])),
            (wide.alpha, wide.slope),
        )
        imputed = draws.imputed
        if imputed is not None:
            loc, scale = problem.y_loc_and_scale
            column = np.nonzero(np.isnan(self.observations().y_columns))[1]
            imputed = (imputed - loc[column]) / scale[column]
            imputed = widen(imputed, padded_length(len(column)))
        padded = draws._replace(
            by_slot={name: widen(value, slots) for name, value in draws.by_slot.items()},
            label=widen(draws.label, slots),
            sticks=wide._replace(alpha=alpha, slope=slope),
            imputed=imputed,
        )
        return canonical(padded)
