"""What depends on what. A model outside the class that the sampler is exact for is refused here."""

import math
from typing import NoReturn

import numpy as np

from inhmm_jax.program.inspection.expressions import PATH, RESPONSES, SERIES, Expressions
from inhmm_jax.program.inspection.symbols import Symbols
from inhmm_jax.program.structure import FIX_THE_NUMBER, STATE_NUMBER, Derived, ModelError, Site


def check_path(model: Expressions) -> None:
    responses = _response_names(model)
    if STATE_NUMBER in model.traced.shapes and not any(
        model.results["density", name].uses(PATH) for name in responses
    ):
        _refuse(model, "No response depends on the hidden path. Index its parameters with that.")
    for name, density in model.densities().items():
        first, last = density.span(PATH)
        if name == model.program.path_name and density.uses(PATH):
            _refuse(model, f"The predictors of {name!r} depend on that path. Build them from x.")
        if name not in responses and density.uses(PATH):
            _refuse(model, f"The prior of {name!r} depends on the hidden path. Only responses may.")
        if name in responses and ((first < model.times) | (last > model.times)).any():
            _refuse(
                model,
                f"Site {name!r} depends on the state of another step. An emission may use only "
                "its own step's state; earlier responses come from inhmm.lagged(y).",
            )


def check_observed_values(model: Expressions) -> None:
    for name in _response_names(model):
        mask, sources = model.results.get(("mask", name)), map(model.source_of, model.program.sites)
        if mask is not None and any(map(mask.uses, (PATH, *sources))):
            _refuse(
                model,
                f"The mask of {name!r} depends on a parameter or on the path, so it does not mark "
                "missing values. Write the site as a mixture.",
            )
        for site in model.program.sites:
            if model.results["value", name].uses(model.source_of(site)):
                _refuse(
                    model,
                    f"Site {name!r} observes something that depends on {site.name!r}. Observe y "
                    "itself, and move the parameter into the distribution.",
                )


def dependents_of(model: Expressions, site: Site) -> tuple[str, ...]:
    program, source = model.program, model.source_of(site)
    found = {name: one for name, one in model.densities().items() if one.uses(source)}
    if program.path_name in found:
        _refuse(
            model,
            f"The predictors of {program.path_name!r} depend on the parameter {site.name!r}. "
            "They must be computed from x and covariates alone.",
        )
    own = {other.name: np.arange(model.traced.num_slots) for other in program.state_sites}
    own |= dict.fromkeys(_response_names(model), model.path)
    for name, density in found.items() if site.per_state else ():
        first, last = (end.T // math.prod(site.shape) for end in density.span(source))
        if name not in own or ((first < own[name]) | (last > own[name])).any():
            _refuse(
                model,
                f"Site {name!r} depends on {site.name!r} of other states than its own. There are "
                "infinitely many states: tie them together through a shared parameter.",
            )
    return tuple(sorted(set(found) - {site.name}))


def check_states_are_exchangeable(model: Expressions, renumbered: Expressions) -> None:
    after = renumbered.densities()
    for name, density in model.densities().items():
        if begins(after[name], density):
            continue
        for site in model.program.sites:
            ends = [one.span(model.source_of(site))[0] for one in (density, after[name])]
            if not site.per_state and not np.array_equal(
                ends[0], ends[1][: len(density.code)] if density.shape else ends[1]
            ):
                _refuse(
                    model,
                    f"Site {site.name!r} is indexed by the hidden path but declared outside "
                    "inhmm.state_plate(). Move it inside, and drop its fixed number of states. Or "
                    + FIX_THE_NUMBER,
                )
        _refuse(
            model,
            f"Site {name!r} depends on how the states are numbered, or on the size of their plate. "
            "Use the hidden path only to index parameters from inhmm.state_plate(). Or "
            + FIX_THE_NUMBER,
        )


def find_memory(model: Expressions) -> tuple[int, bool]:
    """How many steps back a response looks, and whether one uses another of its own step."""
    responses, memory, chained = _response_names(model), 0, False
    for name, density in model.densities().items():
        if not density.uses(RESPONSES):
            continue
        if name == model.program.path_name:
            _refuse(model, f"The predictors of {name!r} depend on y. Build them from x alone.")
        if name not in responses:
            _refuse(
                model,
                f"The prior of {name!r} depends on y. Wrap the summary of y that it uses as "
                "inhmm.learned(name, lambda: ...), which fixes it at its training value.",
            )
        first, last = density.span(RESPONSES)
        ahead = last - model.times * len(responses)
        if (ahead >= len(responses)).any():
            _refuse(
                model,
                f"Site {name!r} depends on a later response. Take earlier ones with "
                "inhmm.lagged(y), and wrap summaries of all of y in inhmm.learned.",
            )
        if (ahead >= responses.index(name)).any():
            _refuse(
                model,
                f"Site {name!r} depends on its own value, or on a later response of the same "
                "step. It may use only the responses that are sampled before it.",
            )
        memory = max(memory, int((model.times - first // len(responses)).max()))
        chained |= bool((ahead >= 0).any())
    return memory, chained


def with_columns_marked(model: Expressions, sites: tuple[Site, ...]) -> tuple[Site, ...]:
    """With `by_column` set on the parameters of a state that gradients move."""
    length, width = model.traced.inputs.y.shape
    candidates = [
        site
        for site in sites
        if site.update == "gradient" and site.per_state and not site.per_sequence
        if 1 < width <= length and site.shape[:1] == (width,)
        if model.by_state("density", site).shape[1:2] == (width,)
    ]
    if not candidates:
        return sites
    column = model.times % width
    one_each = Expressions(
        model.program, model.traced, model.path, observed=column[:, None] == np.arange(width)
    )

    def is_by_column(site: Site) -> bool:
        size, own = math.prod(site.shape[1:]), model.path * width + column
        spans = (
            one_each.results["density", name].span(model.source_of(site))
            for name in _response_names(model)
        )
        return all(((a > b) | ((a // size == own) & (b // size == own))).all() for a, b in spans)

    return tuple(s._replace(by_column=s in candidates and is_by_column(s)) for s in sites)


def check_sequences_are_apart(model: Expressions, start: int) -> None:
    """In `model`, a second sequence begins at row `start`."""
    responses = _response_names(model)
    for name in responses:
        first, _ = model.results["density", name].span(RESPONSES)
        if (first[start:] < start * len(responses)).any():
            _refuse(
                model,
                f"Site {name!r} depends on the responses of another sequence. Take earlier "
                "responses with inhmm.lagged(y), which restarts with each sequence.",
            )


def check_sequences_are_exchangeable(model: Expressions, delayed: Expressions, delay: int) -> None:
    """`delayed` has the same sequence as `model`, after another, and among more."""
    sites, after = {site.name: site for site in model.program.sites}, delayed.densities()
    for name, density in model.densities().items():
        code, moved = density.code, after[name].code
        if name not in sites:
            moved = moved[delay:]
        elif sites[name].per_sequence:
            axis = int(sites[name].per_state)
            code, moved = code.take(0, axis), moved.take(1, axis)
        if not np.array_equal(code, moved):
            _refuse(
                model,
                f"Site {name!r} depends on the other sequences, or on a sequence's place among "
                "them. Use what inhmm.sequence_plate() yields only to index its sites, tie "
                "sequences together through a shared parameter, and count or shift rows with "
                "inhmm.step_numbers and inhmm.lagged.",
            )


def check_length_is_irrelevant(model: Expressions, longer: Expressions) -> None:
    """Padding and forecasting append rows, which must leave earlier rows as they were."""
    after, by_step = longer.densities(), (*_response_names(model), model.program.path_name)
    for name, density in model.densities().items():
        looks_ahead = name in by_step and (longer.times < after[name].span(SERIES)[1].T).any()
        if looks_ahead or not begins(after[name], density):
            _refuse(
                model,
                f"Site {name!r} changes when rows are appended to the series, so a forecast would "
                "change the past. Wrap each summary of the data, such as its mean, its range or "
                "its length, as inhmm.learned(name, lambda: ...), or use inhmm.standardize. To "
                "use later rows of a predictor, shift it before fitting.",
            )


def describe_derived(
    site: Derived, model: Expressions, longer: Expressions, renumbered: Expressions
) -> Derived:
    value, appended = (one.results["value", site.name] for one in (model, longer))
    is_causal = value.shape == appended.shape
    if site.time_axis is not None:
        lasts = [appended.span(source)[1] for source in (PATH, SERIES)]
        lasts.append(appended.span(RESPONSES)[1] // len(model.program.responses))
        is_causal = not (np.moveaxis(np.max(lasts, 0), site.time_axis, -1) > longer.times).any()
    return site._replace(
        uses_path=appended.uses(PATH),
        sees_padding=not (is_causal and begins(appended, value)),
        sees_empty_slots=not begins(*(one.by_state("value", site) for one in (renumbered, model))),
    )


def begins(whole: Symbols, part: Symbols) -> bool:
    return np.array_equal(whole.code[tuple(map(slice, part.shape))], part.code)


def _response_names(model: Expressions) -> list[str]:
    return [response.name for response in model.program.responses]


def _refuse(model: Expressions, reason: str) -> NoReturn:
    if model.not_followed:
        reason += (
            f" The model also uses {sorted(model.not_followed)}, whose every result is taken to "
            "depend on all of its input. Write that part with other operations, or compute it "
            "beforehand and pass it in covariates=."
        )
    raise ModelError(reason)
