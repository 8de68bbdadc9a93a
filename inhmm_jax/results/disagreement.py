"""What the chains of a fit disagree about, in the terms of its states and predictors."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from numpyro.diagnostics import split_gelman_rubin

from inhmm_jax.data.known_states import state_names
from inhmm_jax.program.site_names import UNIDENTIFIED, UNORDERED, stored_name
from inhmm_jax.program.structure import STATE_NUMBER
from inhmm_jax.results.angles import around_mean
from inhmm_jax.results.load import StoredFit

MAX_SPREAD = 0.5  # among the chains' probabilities of one thing; beyond it they conclude otherwise
MAX_R_HAT = 1.1  # looser than a fit's, since this is the worst of many
_MANY_STATES = 10  # small ones included


def state_entries(
    stored: StoredFit,
) -> Iterator[tuple[str, dict[str, int], Float[np.ndarray, "chains draws states"]]]:
    """Each number that a state has: its site, and its place along each of that site's own axes."""
    angles, posterior = [stored_name(name) for name in stored.angles], stored.group("posterior")
    for name in map(str, stored.group("slots")):
        if name == STATE_NUMBER or name.startswith((UNORDERED, UNIDENTIFIED)):
            continue
        if {"time", "sequence"} & set(dims := tuple(map(str, posterior[name].dims))):
            continue
        values = posterior[name].values
        values = around_mean(values, axis=(0, 1)) if name in angles else values
        for position in np.ndindex(values.shape[3:]):
            yield name, dict(zip(dims[3:], position, strict=True)), values[:, :, :, *position]


def r_hat(values: Float[np.ndarray, "chains draws states"]) -> Float[np.ndarray, " states"]:
    """Split and rank-normalised; NaN for a constant, or for too few chains or draws."""
    from scipy import special, stats  # slow to import

    chains, draws, count = values.shape
    if chains < 2 or draws < 4:
        return np.full(count, np.nan)
    scores = special.ndtri(
        (stats.rankdata(values.reshape(-1, count), axis=0) - 0.5) / (chains * draws)
    )
    return split_gelman_rubin(scores.reshape(values.shape))


def subjects(stored: StoredFit) -> list[str]:
    """Each with what every chain makes of it."""
    found, counts = [], _num_states(stored)
    if np.ptp(counts) > MAX_SPREAD:
        found.append(f"the number of states (by chain, {_listing(counts, '.1f')})")
    worst = [
        (np.nan_to_num(r_hat(values)), name, places, values)
        for name, places, values in state_entries(stored)
    ]
    if worst and (top := max(worst, key=lambda one: one[0].max()))[0].max() > MAX_R_HAT:
        r_hats, site, places, values = top
        state, coords = r_hats.argmax(), stored.group("posterior").coords
        name = state_names(stored.state_labels, len(r_hats))[state]
        labels = [str(coords[dim].values[place]) for dim, place in places.items()]
        entry = f"{site}[{', '.join(labels)}]" if labels else site
        medians = _listing(np.median(values[..., state], 1), ".3g")
        found.append(f"{entry} in state {name} (by chain, {medians})")
    if "effect_level" in (hidden := stored.group("hidden")):
        is_on = (hidden["effect_level"].values > 0).any(2).mean(1)
        are_x = stored.manifest["predictors_are_x"]
        for place in np.flatnonzero(np.ptp(is_on, axis=0) > MAX_SPREAD)[:3]:
            name = stored.manifest["x_names"][place] if are_x else f"predictor{place}"
            found.append(f"whether {name} matters (by chain, {_listing(is_on[:, place], '.2f')})")
    return found


def likeliest_cure(stored: StoredFit) -> str | None:
    """If it is not to run longer."""
    counts, responses = _num_states(stored), stored.manifest["model"]["responses"].values()
    fixed = f"prior=inhmm.StickPrior(num_sticks={max(2, min(round(counts.min()), 5))})"
    are_joint = any("Multivariate" in family for family, _ in responses)
    if counts.mean() >= _MANY_STATES and len(stored.manifest["y_names"]) > 1 and not are_joint:
        return (
            "So many states are likely to stand in for dependence among the responses. Put that "
            'in the emissions, as switching("multivariate_normal") does, '
            f"or cap the states with {fixed}."
        )
    if counts.mean() >= _MANY_STATES or np.ptp(counts) > 1:
        return (
            "The states are likely to stand in for what the emissions lack: lags for a smooth "
            f"series, or Student's t for outliers. Add that, or cap the states with {fixed}."
        )
    return None


def _num_states(stored: StoredFit) -> Float[np.ndarray, " chains"]:
    return stored.group("posterior")["num_states"].values.mean(1)


def _listing(values: np.ndarray, form: str) -> str:
    return ", ".join(format(value, form) for value in values)
