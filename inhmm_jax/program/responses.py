"""Matching a model's observed sites to the columns of y, and checking y against their families."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float
from numpyro.distributions import constraints

from inhmm_jax import families
from inhmm_jax.data.observations import Observations
from inhmm_jax.program.recording import Recording
from inhmm_jax.program.structure import ModelError, Program, Response

_COARSEST = 0.02  # rounding error, over the usual change from one row to the next


def match_responses(recording: Recording) -> tuple[tuple[Response, ...], str | None]:
    """The sites that observe y, and the name under which it was standardised if they see that."""
    sites = recording.observed_sites()
    if not sites:
        raise ModelError("The model observes nothing. Pass obs=y to the site of the response.")
    for name, values in recording.standardized_y.items():
        with contextlib.suppress(ModelError):
            return _match(sites, values.reshape(len(values), -1)), name
    return _match(sites, recording.data.y_columns), None


def _match(sites: dict[str, Any], y: Float[np.ndarray, "time responses"]) -> tuple[Response, ...]:
    """Any other site is a side site, unless columns are left over."""
    unclaimed, responses, faults = list(range(y.shape[1])), [], []
    for name, site in sites.items():
        try:
            _check_shape(name, site, len(y))
            columns = _columns_of(name, np.asarray(site["value"]), y, unclaimed)
        except ModelError as fault:
            faults.append(fault)
            continue
        unclaimed = [column for column in unclaimed if column not in columns]
        fn = families.unwrap(site["fn"])
        kind = (fn.support.is_discrete, type(fn).__name__, _extent(fn.support))
        family = families.family_of(fn)
        traits = (family.is_mixture, family.is_circular(fn), family.has_masses or kind[0])
        responses.append(Response(name, columns, np.ndim(site["value"]) == 2, *kind, *traits))
    if unclaimed and faults:
        raise faults[-1]
    if unclaimed:
        raise ModelError(
            f"No site observes column {unclaimed[0]} of y. Observe it, or leave it out."
        )
    for name in sites.keys() - {response.name for response in responses}:
        if np.isnan(np.asarray(sites[name]["value"], float)).any():
            raise ValueError(
                f"Site {name!r} observes NaN, which only y may hold. Drop those values."
            )
    return tuple(responses)


def _check_shape(name: str, site: dict[str, Any], length: int) -> None:
    fn, shape = families.unwrap(site["fn"]), np.shape(site["value"])
    if isinstance(fn, dist.Unit) or site["scale"] is not None:
        raise ModelError(
            f"Site {name!r} is a factor, or is scaled, so y could not be simulated from it. Write "
            "it as a distribution with obs=y; for a density of your own, subclass Distribution."
        )
    sizes = zip(fn.shape()[::-1], shape[::-1], strict=False)
    fits = len(fn.shape()) <= len(shape) and all(size in (1, wanted) for size, wanted in sizes)
    if shape[:1] != (length,) or len(shape) > 2 or fn.event_dim >= len(shape) or not fits:
        raise ModelError(
            f"Site {name!r} has a distribution of shape {fn.shape()} and observes shape {shape}. "
            f"Both need one row for each of the {length} steps: index state parameters with the "
            "hidden path, and give y the shape that the model expects."
        )


def _columns_of(
    name: str, value: np.ndarray, y: Float[np.ndarray, "time responses"], unclaimed: list[int]
) -> tuple[int, ...]:
    rounded, columns = y.astype(value.dtype if value.dtype.kind == "f" else float), list[int]()
    for seen in value.astype(rounded.dtype).reshape(len(y), -1).T:
        free = (c for c in unclaimed if c not in columns)
        same = [c for c in free if ((seen == rounded[:, c]) | np.isnan(y[:, c])).all()]
        if not same:
            raise ModelError(
                f"Site {name!r} observes something other than its own columns of y, so it "
                "could not be forecast on y's scale. Transform y before fitting, use a "
                "transformed distribution such as LogNormal, or use inhmm.standardize."
            )
        columns.append(min(same, key=lambda c: (np.isnan(seen) != np.isnan(y[:, c])).sum()))
    return tuple(columns)


def without_masked(
    data: Observations, recording: Recording, responses: tuple[Response, ...]
) -> Observations:
    """With NaN in the cells that a site's mask leaves out. It is `data` if they have it already."""
    if not any("mask" in recording.trace[response.name] for response in responses):
        return data
    y = data.y_columns.copy()
    for response in responses:
        site = recording.trace[response.name]
        counts = np.broadcast_to(site.get("mask", True), np.shape(site["value"]))[: len(y)]
        y[:, response.columns] = np.where(
            counts.reshape(len(y), -1), y[:, response.columns], np.nan
        )
    if np.array_equal(y, data.y_columns, equal_nan=True):
        return data
    return dataclasses.replace(data, y=y.reshape(data.y.shape))


def check_may_mask(program: Program) -> None:
    if program.feeds_back:
        raise ModelError(
            "A mask hides values of y that other responses still regress on. If they are missing, "
            "set them to NaN. If they are only not to be scored, use inhmm.condition_on_first."
        )


def _extent(support: constraints.Constraint) -> Any:
    support = families.elementwise(support)
    if support is constraints.real:
        return "real"
    is_half_line = hasattr(support, "lower_bound") and not hasattr(support, "upper_bound")
    return "positive" if is_half_line else "bounded"


def check_responses(
    recording: Recording, responses: tuple[Response, ...], y: Float[np.ndarray, "time responses"]
) -> bool:
    """Refuse values outside a site's support. Returns whether a joint response is partly NaN."""
    data, has_partial_rows = recording.data, False
    for response in responses:
        fn, value = families.unwrap(recording.trace[response.name]["fn"]), response.take(y)
        missing = np.isnan(value)
        outside = (~missing & _outside(fn.support, value)).reshape(len(y), -1).any(1)
        if outside.any():
            row = int(outside.argmax())
            raise ValueError(
                f"y is {response.take(data.y_columns)[row]} at {data.describe_row(row)}, outside "
                f"the support of {response.name!r}, a {response.family}. Correct the value, mark "
                "it as missing with NaN, or choose another family."
            )
        if fn.event_shape and (partial := missing.any(1) & ~missing.all(1)).any():
            if not families.family_of(fn).allows_gaps:
                raise ValueError(
                    f"y is missing in part at {data.describe_row(int(partial.argmax()))}, but part "
                    f"of {response.name!r}, a {response.family}, cannot be left out. Set the whole "
                    "row to NaN."
                )
            has_partial_rows = True
    return has_partial_rows


def check_precision(
    recording: Recording,
    y: Float[np.ndarray, "time responses"],
    training: Float[np.ndarray, "rows responses"],
) -> None:
    """Refuse responses whose squares would overflow, or whose differences would be rounded away."""
    data, kind = recording.data, np.finfo(jax.dtypes.canonicalize_dtype(float))
    for column, (values, known) in enumerate(zip(y.T, training.T, strict=True)):
        if not len(known := known[~np.isnan(known)].astype(float)):
            continue
        centre, changes = np.median(known), np.abs(np.diff(known))
        distances = np.abs(known - centre)
        usual = np.quantile(distances[distances > 0], 0.5, method="lower") if changes.any() else 0
        reach = min(
            float(kind.max) ** (1 / 3) * max(usual, abs(centre), 1), float(kind.max) ** 0.45
        )
        if (is_huge := np.abs(values - centre) > reach).any():
            row = int(is_huge.argmax())
            raise ValueError(
                f"y is {data.y_columns[row, column]:.3g} at {data.describe_row(row)}, too far out "
                f"for {kind.dtype}. If it stands for a missing value, set it to NaN. Otherwise "
                "transform y, or give it in larger units."
            )
        rounding = np.nanmedian(np.abs(known.astype(kind.dtype) - known))
        if changes.any() and rounding > _COARSEST * np.median(changes[changes > 0]):
            raise ValueError(
                f"y lies around {centre:.9g}, where {kind.dtype} cannot tell its values apart. "
                "Subtract an offset, observe inhmm.standardize('y', y), or call numpyro.enable_x64."
            )


def _outside(
    support: constraints.Constraint, value: Float[np.ndarray, "time *columns"]
) -> Bool[np.ndarray, "time *columns"]:
    support = families.elementwise(support)
    outside = np.zeros(value.shape, bool)
    if support.is_discrete:
        outside |= value != np.round(value)
    if support is constraints.boolean:
        return outside | (value < 0) | (value > 1)
    if support is constraints.simplex:
        return (value <= 0) | (np.abs(value.sum(-1, keepdims=True) - 1) > 1e-4)
    if isinstance(support, constraints.multinomial):
        total = value.sum(-1)
        return (
            outside | (value < 0) | (np.isfinite(total) & (total != support.upper_bound))[:, None]
        )
    is_open = type(support) in (constraints.greater_than, type(constraints.positive))
    for side, beyond in (("lower", np.less_equal if is_open else np.less), ("upper", np.greater)):
        bound = getattr(support, f"{side}_bound", None)
        # A continuous bound held by JAX may be a parameter; the likelihood enforces those.
        if bound is not None and (support.is_discrete or not isinstance(bound, jax.Array)):
            outside |= beyond(value, np.asarray(bound))
    return outside
