"""Checkpoints: the chains of one series in one NumPy archive. docs/format.md describes it."""

import contextlib
import dataclasses
import json
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState

from inhmm_jax import files
from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import from_record, has_ranks, learns_effects, respelt
from inhmm_jax.moves.hamiltonian import Tuning
from inhmm_jax.program.reading import Problem
from inhmm_jax.results import draws as kept
from inhmm_jax.results import identity
from inhmm_jax.results.ranks import with_ranks
from inhmm_jax.results.store import describe_model
from inhmm_jax.running.host_chain import Chain
from inhmm_jax.running.resuming import log_densities
from inhmm_jax.running.settings import Settings
from inhmm_jax.sweep.chain_state import NO_FAULT, ChainState

FORMAT = 2
_CURE = "It was left as it is. Move it away, or give checkpoint= another path."
_SIGNS_OF_DAMAGE = (
    OSError,
    EOFError,
    KeyError,
    TypeError,
    ValueError,
    NotImplementedError,
    zipfile.BadZipFile,
    zlib.error,
)


class CheckpointError(ValueError):
    """A checkpoint is damaged, newer than this release, or from another job."""


def write_archive(path: Path, job: dict[str, object], arrays: dict[str, np.ndarray | int]) -> None:
    header = np.array(json.dumps({"format": FORMAT, "job": job}))
    files.write({path: lambda file: np.savez(file, allow_pickle=False, header=header, **arrays)})


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            yield archive
    except _SIGNS_OF_DAMAGE as error:
        raise CheckpointError(
            f"{path} is damaged, or is not a checkpoint of this kind. {_CURE}"
        ) from error


def read_header(path: Path) -> dict[str, Any]:
    """With the prior that it recorded, if any, spelt as this release would."""
    with _opened(path) as archive:
        header = json.loads(archive["header"].item())
        is_newer, job = header["format"] > FORMAT, header.setdefault("job", {})
        if not is_newer and "model" in job:
            job["model"]["prior"] = respelt(job["model"]["prior"])
    if is_newer:
        raise CheckpointError(
            f"The checkpoint {path} has format {header['format']}, which is newer than this "
            f"release's {FORMAT}. It was left as it is. Upgrade inhmm-jax."
        )
    return header


def as_recorded(path: Path, problem: Problem) -> Problem:
    """With the checkpoint's prior where its own is unset, and no constant that it lacked."""
    model = read_header(path)["job"].get("model")
    with _opened(path) as archive:
        recorded = list(archive.get("optional_constants", ()))
        is_robust = archive.get("is_robust", False)
        leaves = {name.split("/", 1)[-1] for name in archive}
    if "state/sweep" in leaves:  # a batch imputes in all of its series if one has a gap
        expects_gaps = "state/y" in leaves or bool(np.isnan(problem.data.y).any())
        has_gaps = expects_gaps and problem.program.feeds_back
        program = dataclasses.replace(problem.program, has_gaps=has_gaps)
        problem = dataclasses.replace(problem, program=program)
    problem = problem if is_robust else problem.with_plain_scales()
    problem = problem.without_constants(set(problem.optional_constants).difference(recorded))
    if model is None:
        return problem
    problem = with_ranks(problem) if has_ranks(model["prior"]) else problem
    return problem.with_unset_from(from_record(model["prior"]))


def read_archive(path: Path, job: dict[str, Any] | None = None) -> dict[str, np.ndarray]:
    """The arrays, if the archive is whole and was written for `job`, if that is given."""
    stored = read_header(path)["job"]
    with _opened(path) as archive:
        arrays = dict(archive)
    for name, value in json.loads(json.dumps(job or {})).items():
        if stored.get(name) != value:
            detail = "" if name in ("data", "model") else f": {stored.get(name)!r}, not {value!r}"
            raise CheckpointError(
                f"The checkpoint {path} was made with different {name}{detail}. {_CURE}"
            )
    return arrays


def has_results(path: Path) -> bool:
    """Whether some chain has begun, and none has met a value that it cannot go on from."""
    arrays = read_archive(path)
    return not arrays.get("has_failed") and any(name.endswith("/state/sweep") for name in arrays)


def save(path: Path, chains: Sequence[Chain], requested: Settings) -> None:
    now = chains[0].settings
    arrays: dict[str, Any] = {
        "runs_longer": now.num_warmup != requested.num_warmup and not now.may_stop_early,
        "num_warmup": now.num_warmup,
        "thinning": now.thinning,
        "has_failed": any(isinstance(chain.error, FloatingPointError) for chain in chains),
        "may_stop_early": now.may_stop_early,
        "backends": np.array(sorted({name for chain in chains for name in chain.backends}), str),
        "is_robust": chains[0].problem.learned.is_robust,
        "optional_constants": np.array(chains[0].problem.optional_constants, str),
    }
    for number, chain in enumerate(chains):
        with chain.lock:
            state, tally, parts = chain.state, chain.tally, list(chain.parts)
        if state is not None and state.fault == NO_FAULT:
            tree = {"state": state, "tally": tally, "kept": kept.join(parts) if parts else None}
            if "identity/path" not in arrays:
                values = identity.identify(chain.problem, state.params, state.hidden.path)
                arrays |= {f"identity/{name}": value for name, value in values.items()}
            arrays |= {
                f"{number}/{_name(key)}": leaf for key, leaf in jax.tree.leaves_with_path(tree)
            }
    write_archive(path, _job(chains, requested), arrays)


def restore(path: Path, chains: Sequence[Chain], requested: Settings) -> None:
    arrays = read_archive(path, _job(chains, requested))
    values = {
        n.removeprefix("identity/"): v for n, v in arrays.items() if n.startswith("identity/")
    }
    if values:
        _check_model(path, identity.difference(values, chains[0].problem))
    thinning = int(arrays.get("thinning", requested.thinning))
    for number, chain in enumerate(chains):
        chain.settings = dataclasses.replace(requested, may_stop_early=False)
        if arrays.get("runs_longer"):
            chain.settings = requested.longer()
        elif arrays.get("may_stop_early") or thinning != requested.thinning:
            # An earlier release's last stage stays the last.
            goes_on = bool(arrays["may_stop_early"])
            chain.settings = dataclasses.replace(
                requested,
                num_warmup=int(arrays.get("num_warmup", requested.num_warmup)),
                thinning=thinning,
                may_run_longer=goes_on,
                may_stop_early=goes_on,
            )
        if f"{number}/state/sweep" not in arrays:
            continue
        _add_new_statistics(arrays, number, chain)
        _add_last_slots(arrays, f"{number}/kept", chain)
        template = _template(chain, has_draws=f"{number}/kept/sketch" in arrays)
        try:
            tree = jax.tree.map_with_path(
                lambda key, _, n=number: arrays[f"{n}/{_name(key)}"], template
            )
        except KeyError as error:
            raise CheckpointError(
                f"The checkpoint {path} was made with a different model. {_CURE}"
            ) from error
        if not values:
            tree["kept"] = _from_format_1(path, chain, tree, arrays[f"{number}/log_density"])
        chain.state, chain.tally = tree["state"], tree["tally"]
        chain.backends = frozenset(map(str, arrays.get("backends", ["jax"])))
        chain.parts = [] if tree["kept"] is None else [tree["kept"]]


def _check_model(path: Path, difference: str | None) -> None:
    if difference is not None:
        raise CheckpointError(
            f"The checkpoint {path} was made with a different model: this one {difference}. {_CURE}"
        )


def _from_format_1(path: Path, chain: Chain, tree: Any, log_density: np.ndarray) -> Any:
    """The draws so far, if the model is the same, as far as that format can tell."""
    problem, so_far = chain.problem, tree["kept"]
    if not identity.totals_agree(log_density, log_densities(problem, tree["state"])):
        _check_model(path, identity.OTHER_DENSITIES)
    if so_far is None:
        return None
    last = jax.tree.map(lambda leaf: leaf[-1], so_far.draws._replace(path=None))
    if not identity.gives_log_path(problem, last, so_far.last_path, last.stats["log_path"]):
        _check_model(path, identity.OTHER_PREDICTORS)
    if chain.path_thinning == (every := chain.settings.path_thinning):
        return so_far
    paths = np.full((len(so_far.sketch), len(problem.data)), -1, so_far.sketch.dtype)
    if every is not None:
        paths[::every] = so_far.draws.path
    return so_far._replace(draws=so_far.draws._replace(path=paths))


def _add_new_statistics(arrays: dict[str, np.ndarray], number: int, chain: Chain) -> None:
    """A checkpoint from a release that lacked a move has no acceptance rates for it."""
    for name, counts in chain.tally.items():
        arrays.setdefault(f"{number}/tally/{name}", counts)
        if (known := arrays.get(f"{number}/kept/draws/stats/log_path")) is not None:
            arrays.setdefault(f"{number}/kept/draws/stats/{name}", np.full_like(known, np.nan))


def _add_last_slots(arrays: dict[str, np.ndarray], prefix: str, chain: Chain) -> None:
    """An older checkpoint has the ends of sequences only in its sketch and its stored paths."""
    if f"{prefix}/last_slots" in arrays or (sketch := arrays.get(f"{prefix}/sketch")) is None:
        return
    data, every = chain.problem.data, chain.settings.path_thinning
    ends, times = data.sequence_ends, kept.sketch_times(data)
    slots = np.where(np.isin(ends, times), sketch[:, np.searchsorted(times, ends)], -1)
    if every is not None:
        slots[::every] = arrays[f"{prefix}/draws/path"][:, ends]
    arrays[f"{prefix}/last_slots"] = slots


def _job(chains: Sequence[Chain], requested: Settings) -> dict[str, object]:
    problem = chains[0].problem
    return requested.fixed_by_checkpoint() | {
        "data": problem.data.digest,
        "model": describe_model(problem),
        "precision": problem.inputs.y.dtype.name,
    }


def _name(key: Any) -> str:
    return jax.tree_util.keystr(key, simple=True, separator="/")


def _template(chain: Chain, *, has_draws: bool) -> dict[str, object]:
    """The structure that `save` writes, with 0 for every array."""
    program = chain.problem.program

    def zeros(kind: Any) -> Any:
        return kind(*[0] * len(kind._fields))

    def by_name(*, per_state: bool) -> dict[str, object]:
        return {site.name: 0 for site in program.sites if site.per_state == per_state}

    imputed = 0 if program.imputes else None
    sticks = {"sticks": zeros(st.Sticks), "pooling": zeros(st.Pooling)}
    if not learns_effects(program.prior, len(chain.problem.steps.x)):
        sticks["sticks"] = sticks["sticks"]._replace(slope=None, slope_mean=None)
        sticks["pooling"] = sticks["pooling"]._replace(effects=None)
    if not program.prior.sequence_offsets:
        sticks["sticks"] = sticks["sticks"]._replace(offset=None)
        sticks["pooling"] = sticks["pooling"]._replace(offset_scale=None)
    tuning = zeros(Tuning)._replace(averaging=zeros(DualAveragingAdaptationState))
    state = zeros(ChainState)._replace(
        hidden=zeros(st.Hidden)._replace(**sticks),
        params={site.name: 0 for site in program.sites},
        y=imputed,
        tuning=tuning if program.gradient_sites(per_state=False) else None,
    )
    draws = zeros(kept.Draws)._replace(
        shared=by_name(per_state=False),
        by_slot=by_name(per_state=True),
        imputed=imputed,
        stats=dict.fromkeys([*chain.tally, "log_path", "log_emission"], 0),
        **sticks,
    )
    draws_so_far = zeros(kept.Kept)._replace(draws=draws) if has_draws else None
    return {"state": state, "tally": chain.tally, "kept": draws_so_far}
