"""Writing a fit as ArviZ's InferenceData. docs/format.md describes the result."""

import importlib
import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from inhmm_jax.data.encoding import as_text, encode_index, encode_label, id_coordinate
from inhmm_jax.hmm.prior import RANKS, record_of
from inhmm_jax.hmm.sticks import NO_LABEL
from inhmm_jax.importing import without_collection
from inhmm_jax.moves.hamiltonian import Tuning
from inhmm_jax.program.reading import Problem
from inhmm_jax.program.site_names import own_dim, stored_name
from inhmm_jax.program.structure import STATE_NUMBER, Site
from inhmm_jax.results import draws as kept
from inhmm_jax.results import stick_variables
from inhmm_jax.results.axis_labels import label_axes
from inhmm_jax.results.by_state import SAMPLE, match_states
from inhmm_jax.results.ranks import RankScaling

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 2
DIGEST = "data_digest"
SCALING_DIMS = {"mean": (), "scale": (), "knots": ("knot",), "grid": ("grid",)}

Fit = Any  # arviz.InferenceData under ArviZ 0.x, and xarray.DataTree under 1.x


def describe_model(problem: Problem) -> dict[str, object]:
    """What two models must share for the fit of one to serve the other, as plain JSON values."""
    program, by_rank = problem.program, isinstance(problem.learned.scaling, RankScaling)
    description = {
        "path": program.path_name,
        "prior": record_of(program.prior) | ({"scaling": RANKS} if by_rank else {}),
        "parameters": {site.name: _describe_site(site) for site in program.sites},
        "responses": {r.name: [r.family, r.columns] for r in program.responses},
    }
    return json.loads(json.dumps(description))


def _describe_site(site: Site) -> list[object]:
    shape = site.shape[site.per_sequence :]
    return [site.family, shape, site.per_state, *["sequence"] * site.per_sequence]


@without_collection()
def import_libraries() -> None:
    """What a result needs takes seconds to import, which can pass while the chains run."""
    dataset({"any": (("axis",), np.zeros(1))}, {})  # xarray imports Dask, if that is installed
    for name in ("arviz", "scipy.optimize", "scipy.stats"):
        importlib.import_module(name)


def assemble(groups: Mapping[str, Any], attrs: Mapping[str, Any]) -> Fit:
    import arviz
    import xarray as xr

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=dict(attrs), **groups)
    tree = xr.DataTree.from_dict(dict(groups))
    tree.attrs = dict(attrs)
    return tree


class FitParts(NamedTuple):
    """The chains of one series, side by side, and what was worked out from them."""

    kept: kept.Kept
    derived: dict[str, np.ndarray]  # with the chains end to end
    tunings: Sequence[Tuning | None]
    log_densities: Sequence[np.ndarray]
    identity: dict[str, np.ndarray]
    notices: Sequence[str]
    backends: Sequence[str]  # more than one, if a checkpoint was resumed on another


def build_fit(problem: Problem, finished: FitParts, settings: Mapping[str, Any]) -> Fit:
    draws, sketch, last_slots, last_path = finished.kept
    data, (loc, scale) = problem.data, problem.y_loc_and_scale
    shape, labels = draws.label.shape[:2], label_axes(problem)
    manifest = _manifest(problem, settings) | {
        "notices": finished.notices,
        "response_dims": labels.responses,
    }
    sites: dict[str, Any] = {site.name: site for site in problem.program.sites}
    sites |= {site.name: site for site in problem.program.derived}
    derived = {
        name: value.reshape(*shape, *value.shape[1:]) for name, value in finished.derived.items()
    }
    posterior, slots = {}, {}
    for name, value in (draws.shared | draws.by_slot | derived).items():
        site = sites[name]
        per_state, by_step = (
            site.slot_axis is not None,
            getattr(site, "time_axis", None) is not None,
        )
        inner = ["sequence"] * (site.sequence_axis is not None) + ["time"] * by_step
        posterior[name] = variable(name, value, (*SAMPLE, *["slot"] * per_state, *inner))
        if per_state or stored_name(name) in manifest.get("state_dims", ()):
            slots[name] = posterior[name]
    manifest["whole_sites"] = [stored_name(n) for n, v in slots.items() if v[1].dtype.kind == "i"]
    matched = match_states(
        data, sketch, draws.path, dataset(slots, {}), draws.label != NO_LABEL, manifest
    )
    posterior = {stored_name(n): one for n, one in posterior.items() if n != STATE_NUMBER}
    posterior |= matched.posterior | {"num_states": (SAMPLE, (draws.label != NO_LABEL).sum(2))}

    stats = dict(draws.stats)
    stats["log_emission"] = stats["log_emission"] - problem.log_jacobian
    if "diverging" in stats:
        stats["diverging"] = stats["diverging"] > 0

    sticks = stick_variables.to_variables(draws.sticks, draws.pooling, problem.program.prior)
    hidden = {name: ((*SAMPLE, *dims), value) for name, (dims, value) in sticks.items()} | {
        "label": ((*SAMPLE, "slot"), draws.label),
        **matched.hidden,
        "last_slot": (SAMPLE, sketch[..., -1]),
        "sequence_last_slot": ((*SAMPLE, "sequence"), last_slots),
    }
    times = encode_index(data.index)[0]
    coords: dict[str, Any] = {
        "time": times,
        "effect": stick_variables.EFFECTS,
        "move": stick_variables.MOVES,
        "x_column": as_text(data.x_names),
        "sequence": id_coordinate(data.sequence_ids),
    }
    coords |= {dim: as_text(names) for dim, names in labels.coords.items()}
    coords["state"] = matched.names
    if problem.predictors_are_x and "x" in data.given_names:
        coords["predictor"] = as_text(data.x_names)
    if settings["path_thinning"] is not None:
        hidden["path"] = (
            ("chain", "draw" if settings["path_thinning"] == 1 else "path_draw", "time"),
            draws.path[:, :: settings["path_thinning"] if draws.path.shape[1] == shape[1] else 1],
        )
        coords["path_draw"] = np.arange(0, shape[1], settings["path_thinning"])
    if draws.imputed is not None and draws.imputed.size:
        column = np.nonzero(np.isnan(data.y_columns))[1]
        hidden["imputed"] = ((*SAMPLE, "gap"), loc[column] + scale[column] * draws.imputed)

    groups: dict[str, Any] = {
        "posterior": posterior,
        "sample_stats": {name: (SAMPLE, value) for name, value in stats.items()},
        "hidden": hidden,
        "slots": slots,
        "observed_data": {
            r.name: variable(r.name, r.from_table(data.y_columns), ("time",))
            for r in problem.program.responses
        },
        "constant_data": _constant_variables(problem),
        "sampler_state": {
            "path": (("chain", "time"), last_path),
            "log_density": (("chain", "site"), np.array(finished.log_densities)),
        }
        | _tuning_variables(finished.tunings),
        "identity": {name: variable(name, value, ()) for name, value in finished.identity.items()}
        | {DIGEST: (("chain",), as_text([data.digest] * shape[0]))},
    }
    datasets = {name: dataset(variables, coords) for name, variables in groups.items()}
    # `arviz.concat` takes no variable without chains in these groups, but it takes coordinates.
    datasets["identity"] = datasets["identity"].set_coords(list(finished.identity))
    if data.known is not None:
        datasets["hidden"].coords["known_state"] = ("time", data.known)
        datasets["hidden"].coords["time"] = times
    datasets["hidden"].coords["sequence_end"] = ("sequence", data.sequence_ends)
    datasets["constant_data"].attrs["inhmm_manifest"] = json.dumps(manifest)
    ran_on = {"inhmm_backend": ", ".join(finished.backends)}
    datasets["sample_stats"].attrs |= ran_on
    return assemble(datasets, {"inhmm_format": FORMAT} | ran_on)


def _manifest(problem: Problem, settings: Mapping[str, Any]) -> dict[str, Any]:
    data, states = problem.data, problem.program.fixed_states
    manifest = {
        "model": describe_model(problem),
        "settings": dict(settings),
        "gibbs_sites": [site.name for site in problem.program.sites if site.update == "user"],
        "angles": problem.program.angles,
        "index": encode_index(data.index)[1],
        "sequence_ids": [encode_label(label) for label in data.sequence_ids],
        "sequence_level": data.level,
        "first_steps": data.calendar_steps[data.position == 0].tolist(),
        "given_names": data.given_names,
        "x_names": data.x_names,
        "factors": data.factors,
        "fill_period": data.fill_period,
        "known_labels": [encode_label(label) for label in data.known_labels],
        "predictors_are_x": problem.predictors_are_x,
        "y_names": data.y_names,
        "y_is_pandas": data.y_is_pandas,
        "y_is_vector": data.y.ndim == 2,
        "covariates": list(data.covariates),
        "scalars": data.scalars,
        "learned": {
            name: isinstance(value, int) for name, value in problem.learned.constants.items()
        },
    }
    if states is not None:
        manifest["state_dims"] = {stored_name(n): own_dim(n, axis) for n, axis in states.axes}
        manifest["first_alike"] = states.first_alike
    return manifest


def variable(name: str, value: Any, leading: tuple[str, ...]) -> tuple[tuple[str, ...], np.ndarray]:
    trailing = tuple(own_dim(name, axis) for axis in range(np.ndim(value) - len(leading)))
    return leading + trailing, np.asarray(value)


def dataset(variables: Mapping[str, object], coords: Mapping[str, object]) -> "xr.Dataset":
    import xarray as xr

    named = {stored_name(name): value for name, value in variables.items()}
    group = xr.Dataset(named, attrs={"inference_library": "inhmm_jax", "inhmm_format": FORMAT})
    return group.assign_coords(
        {dim: coords.get(str(dim), np.arange(size)) for dim, size in group.sizes.items()}
    )


def _constant_variables(problem: Problem) -> dict[str, object]:
    data, learned = problem.data, problem.learned
    variables: dict[str, Any] = {"sequence": (("time",), data.sequence)}
    if data.x is not None:
        variables["x"] = (("time", "x_column")[: data.x.ndim], data.x)
    variables |= {name: variable(name, value, ("time",)) for name, value in data.covariates.items()}
    variables |= {name: variable(name, value, ()) for name, value in learned.constants.items()}
    if learned.scaling is not None:
        for field, value in learned.scaling._asdict().items():
            variables[f"predictor_{field}"] = (("predictor", *SCALING_DIMS[field]), value)
    return variables


def _tuning_variables(tunings: Sequence[Tuning | None]) -> dict[str, object]:
    tuned = [tuning for tuning in tunings if tuning is not None]
    if not tuned:
        return {}
    return {
        "curvature": variable("curvature", [tuning.curvature for tuning in tuned], ("chain",)),
        "step_size": (("chain",), np.exp([tuning.averaging.log_step_size_avg for tuning in tuned])),
    }
