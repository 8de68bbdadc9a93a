"""Reading a model and its data into a `Problem`: all that the sampler needs."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from inhmm_jax.data.observations import Observations
from inhmm_jax.process.scaling import PredictorScaling
from inhmm_jax.process.sticks import Steps
from inhmm_jax.program import evaluate, families, padding, primitives, probing, responses, tracing
from inhmm_jax.program.recording import Recording, record
from inhmm_jax.program.structure import GibbsFn, Inputs, ModelError, Program, Site

RESERVED_NAMES = ("num_states", "chain", "draw", "time", "slot", "stick", "state")


@dataclasses.dataclass(frozen=True)
class Learned:
    """All that was learned from the training data."""

    constants: Mapping[str, Any]
    scaling: PredictorScaling | None


@dataclasses.dataclass(frozen=True)
class Problem:
    program: Program
    data: Observations
    learned: Learned
    inputs: Inputs
    steps: Steps
    predictors_are_x: bool  # the model passes x to `hidden_states` as it received it

    @property
    def y_loc_and_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """y as given is loc + scale times what the sites observe."""
        name, width = self.program.y_standardized_as, len(self.data.y_names)
        if name is None:
            return np.zeros(width), np.ones(width)
        constants = self.learned.constants
        return np.ravel(constants[f"{name}_loc"]), np.ravel(constants[f"{name}_scale"])

    @property
    def log_jacobian(self) -> float:
        """What to subtract from the sites' log likelihood to have that of y as given."""
        return float((~np.isnan(self.data.y_columns)).sum(0) @ np.log(self.y_loc_and_scale[1]))


def read_problem(
    model: primitives.Model,
    data: Observations,
    *,
    learned: Learned | None = None,
    gibbs_fn: GibbsFn | None = None,
    gibbs_sites: Sequence[str] = (),
    expect_gaps: bool = False,
) -> Problem:
    """With `learned`, the model replays those values and learns nothing from `data`.

    With `expect_gaps`, a series without gaps shares the compiled code of those that have some.
    """
    recording = record(model, data, None if learned is None else learned.constants)
    observed_sites, standardized_as = responses.match_responses(recording)
    y = padding.working_y(recording, standardized_as)
    has_partial_rows = responses.check_responses(recording, observed_sites, y)
    if learned is None:
        learned = Learned(recording.constants, padding.learn_predictor_scaling(recording))
    length = padding.padded_length(len(data))
    inputs = padding.canonical(padding.inputs_of(recording, y, length))
    program = Program(
        model=model,
        path_name=str(recording.path_name),
        prior=recording.prior,
        y_is_vector=data.y.ndim == 2,
        y_standardized_as=standardized_as,
        whole_numbers=tuple((k, v) for k, v in recording.constants.items() if isinstance(v, int)),
        responses=observed_sites,
        gibbs_fn=gibbs_fn,
    )
    program = _with_sites(program, recording, y, gibbs_sites)
    program = dataclasses.replace(program, fingerprint=_fingerprint(program, inputs))
    program = probing.probe(program, padding.inputs_of(recording, y, len(data)), data)
    program = dataclasses.replace(
        program,
        has_gaps=(expect_gaps or bool(np.isnan(y).any())) and program.feeds_back,
        has_partial_rows=has_partial_rows,
    )
    steps = padding.steps_of(recording, learned.scaling, length)
    return Problem(program, data, learned, inputs, steps, recording.predictors is data.x)


def _shapes(program: Program, inputs: Inputs, num_slots: int) -> dict[str, tuple[int, ...]]:
    def values(inputs: Inputs) -> dict[str, Any]:
        replay = tracing.Replay(program, inputs, jnp.zeros(len(inputs.y), jnp.int32), num_slots)
        return {name: site["value"] for name, site in replay.trace(tracing.placeholder).items()}

    try:
        return {name: value.shape for name, value in jax.eval_shape(values, inputs).items()}
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ModelError(
            "The model uses NumPy or Python logic on its data, which cannot be compiled. Use "
            "jax.numpy, or wrap a summary of the data as inhmm.learned(name, lambda: ...)."
        ) from error
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"The model fails when the number of steps or of states changes: {error}\n"
            "Pass every series that it needs through covariates=, and size nothing by hand."
        ) from error


def _with_sites(
    program: Program, recording: Recording, y: np.ndarray, gibbs_sites: Sequence[str]
) -> Program:
    """Tell per-state, shared and per-step sites apart by how their shapes follow the sizes."""
    length = padding.padded_length(len(y) + 1)
    inputs, longer = (
        padding.canonical(padding.inputs_of(recording, y, n)) for n in (length, length + 1)
    )
    base = _shapes(program, inputs, 11)
    more_slots, more_steps = _shapes(program, inputs, 13), _shapes(program, longer, 11)
    sites, derived = [], []
    for name, site in recording.trace.items():
        if site["type"] == "plate" or site.get("is_observed"):
            continue
        axes = [axis for axis, size in enumerate(base[name]) if size != more_slots[name][axis]]
        shape = tuple(size for axis, size in enumerate(base[name]) if axis not in axes)
        in_plate = any(
            frame.name == primitives.STATE_PLATE for frame in site.get("cond_indep_stack", ())
        )
        if name in RESERVED_NAMES:
            raise ModelError(f"The site name {name!r} is used by the result. Rename the site.")
        if site["type"] == "deterministic":
            if base[name] == more_steps[name] and len(axes) <= 1:
                derived.append(Site(name, shape, axes[0] if axes else None, "derived"))
            continue
        update = _update_of(name, site, gibbs_sites)
        if base[name] != more_steps[name]:
            raise ModelError(
                f"Site {name!r} has a latent value for every step. If it is a response, pass "
                "obs=y; otherwise integrate it out, as StudentT does for a normal with a random "
                "variance."
            )
        if len(axes) != in_plate:
            raise ModelError(
                f"Site {name!r} takes its shape from the number of states. Declare it inside "
                "inhmm.state_plate(), with one value for each state and none for pairs of states."
            )
        family = type(families.unwrap(site["fn"])).__name__
        sites.append(Site(name, shape, axes[0] if axes else None, update, family))
    if unknown := set(gibbs_sites) - {site.name for site in sites}:
        raise ValueError(f"gibbs_sites names {sorted(unknown)}, which the model does not sample.")
    if not any(site.per_state for site in sites):
        raise ModelError(
            f"None of the sites {[site.name for site in sites]} is inside inhmm.state_plate(), so "
            "all states would be alike. Declare each state's parameters inside that plate."
        )
    return dataclasses.replace(program, sites=tuple(sites), derived=tuple(derived))


def _update_of(name: str, site: dict[str, Any], gibbs_sites: Sequence[str]) -> Any:
    if site["type"] != "sample":
        raise ModelError(f"Site {name!r} is a {site['type']}, with no prior. Use numpyro.sample.")
    if site["scale"] is not None or site["kwargs"].get("sample_shape"):
        raise ModelError(
            f"Site {name!r} is scaled or has a sample_shape. Use .expand(...).to_event()."
        )
    if name in gibbs_sites:
        return "user"
    if site["fn"].support.is_discrete:
        raise ModelError(
            f"Site {name!r} is a discrete latent variable, which gradients cannot move. "
            "Sum it out, or draw it yourself with gibbs_fn and gibbs_sites."
        )
    return "conjugate" if site["infer"].get(primitives.CONJUGATE) else "gradient"


def _fingerprint(program: Program, inputs: Inputs) -> str:
    """A digest of what the model computes. A closure or a global that changes, changes it."""

    def computation(params: dict[str, Any], path: Any, inputs: Inputs) -> Any:
        sites = {site.name: site for site in program.sites}
        replay = tracing.Replay(program, inputs, path, 11)
        trace = replay.trace(lambda name, _: evaluate.to_model_layout(sites[name], params[name]))
        return (
            evaluate.log_likelihoods(program, trace, inputs),
            evaluate.log_priors(program, trace),
            evaluate.values_of(program.derived, trace),
            replay.predictors,
        )

    params = jax.eval_shape(lambda inputs: evaluate.placeholders(program, inputs, 11), inputs)
    jaxpr = jax.make_jaxpr(computation)(params, np.zeros(len(inputs.y), np.int32), inputs)
    # Predictors are scaled on the host, so how they are scaled is not part of what is compiled.
    prior = dataclasses.replace(program.prior, scaling="clip", distance="mean")
    digest = hashlib.sha256(f"{prior} {jaxpr}".encode())
    for constant in jaxpr.consts:
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()
