"""Telling per-state, shared and per-step sites apart, by how their shapes follow the sizes."""

from collections.abc import Sequence
from typing import Any

import numpyro.distributions as dist

from inhmm_jax import families
from inhmm_jax.program import primitives
from inhmm_jax.program.effect_handlers import Trace
from inhmm_jax.program.inspection.traced import Traced
from inhmm_jax.program.structure import FIX_THE_NUMBER, STATE_NUMBER, Derived, ModelError, Site


def check_latent_sites(trace: Trace, gibbs_sites: Sequence[str]) -> None:
    latents = _latents(trace)
    for name, site in latents.items():
        if site["type"] != "sample":
            raise ModelError(
                f"Site {name!r} is a {site['type']}, with no prior. Use numpyro.sample."
            )
        if site["scale"] is not None or site["kwargs"].get("sample_shape"):
            raise ModelError(
                f"Site {name!r} is scaled or has a sample_shape. Use .expand(...).to_event()."
            )
        if isinstance(families.unwrap(site["fn"]), dist.MaskedDistribution):
            raise ModelError(
                f"Site {name!r} is masked, so its prior is not the distribution that it would be "
                "drawn from. Take the mask away, and give the site a proper prior."
            )
        if site["fn"].support.is_discrete and name not in (*gibbs_sites, STATE_NUMBER):
            raise ModelError(
                f"Site {name!r} is a discrete latent variable, which gradients cannot move. "
                "Sum it out, or draw it yourself with gibbs_fn and gibbs_sites."
            )
    if unknown := set(gibbs_sites) - set(latents):
        raise ValueError(f"gibbs_sites names {sorted(unknown)}, which the model does not sample.")


def updates_of(trace: Trace, gibbs_sites: Sequence[str]) -> dict[str, Any]:
    def update(name: str, site: dict[str, Any]) -> str:
        if name in gibbs_sites:
            return "user"
        if STATE_NUMBER in trace:  # the conjugate rules take states to be alike
            return "permutation" if name == STATE_NUMBER else "gradient"
        return "conjugate" if site["infer"].get(primitives.CONJUGATE) else "gradient"

    return {name: update(name, site) for name, site in _latents(trace).items()}


def latent_sites(
    trace: Trace,
    gibbs_sites: Sequence[str],
    base: Traced,
    longer: Traced,
    wider: Traced,
    crowded: Traced,
) -> tuple[Site, ...]:
    """`crowded` is `longer`, with more sequences if the model tells them apart."""
    sites = []
    for name, update in updates_of(trace, gibbs_sites).items():
        axes, frames = _axes_that_grow(name, base, wider), trace[name]["cond_indep_stack"]
        if base.shapes[name] != longer.shapes[name]:
            raise ModelError(
                f"Site {name!r} has a latent value for every step. If it is a response, pass "
                "obs=y; otherwise integrate it out, as StudentT does for a normal with a random "
                "variance."
            )
        # `handlers.scope` puts its prefix before a plate's name too.
        if STATE_NUMBER not in trace and len(axes) != any(
            frame.name.endswith(primitives.STATE_PLATE) and frame.size == base.num_slots
            for frame in frames
        ):
            raise ModelError(
                f"Site {name!r} takes its shape from the number of states. Declare it inside "
                "inhmm.state_plate(), with one value for each state and none for pairs of states."
            )
        own = _axes_that_grow(name, longer, crowded)
        if own and (
            len(own) > 1 or not any(one.name.endswith(primitives.SEQUENCE_PLATE) for one in frames)
        ):
            raise ModelError(
                f"Site {name!r} takes its shape from the number of sequences. Declare it inside "
                "inhmm.sequence_plate(), with one value for each sequence."
            )
        sizes = base.shapes[name]
        rest = [axis for axis in range(len(sizes)) if axis not in axes + own]
        shape = tuple(sizes[axis] for axis in own + rest)
        family = type(families.unwrap(trace[name]["fn"])).__name__
        sites.append(Site(name, shape, _first(axes), update, family, sequence_axis=_first(own)))
    if not any(site.per_state for site in sites):
        raise ModelError(
            f"None of the sites {[site.name for site in sites]} is inside inhmm.state_plate(), so "
            "all states would be alike. Declare each state's parameters inside that plate. Or "
            + FIX_THE_NUMBER
        )
    return tuple(sites)


def derived_sites(
    trace: Trace, base: Traced, longer: Traced, wider: Traced, crowded: Traced
) -> list[Derived]:
    """The deterministic sites that are arrays, with at most one value for each state."""
    found = []
    for name, site in trace.items():
        if site["type"] == "deterministic" and name in base.shapes:
            slots, times = (_axes_that_grow(name, base, other) for other in (wider, longer))
            if [wider.shapes[name][axis] for axis in slots] in ([], [wider.num_slots]):
                by_step = [longer.shapes[name][axis] for axis in times] == [len(longer.inputs.y)]
                own = _axes_that_grow(name, longer, crowded)
                sizes = [(base.shapes[name][axis], crowded.shapes[name][axis]) for axis in own]
                by_sequence = not times and sizes == [(base.num_sequences, crowded.num_sequences)]
                found.append(
                    Derived(
                        name,
                        _first(slots),
                        times[0] if by_step else None,
                        sequence_axis=own[0] if by_sequence else None,
                    )
                )
    return found


def _first(axes: list[int]) -> int | None:
    return axes[0] if axes else None


def _latents(trace: Trace) -> Trace:
    return {
        name: site
        for name, site in trace.items()
        if site["type"] not in ("plate", "deterministic", "param") and not site.get("is_observed")
    }


def _axes_that_grow(name: str, small: Traced, large: Traced) -> list[int]:
    sizes = zip(small.shapes[name], large.shapes[name], strict=True)
    return [axis for axis, (a, b) in enumerate(sizes) if a != b]
