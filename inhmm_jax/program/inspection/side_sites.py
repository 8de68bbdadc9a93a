"""Factors, and observed sites that are not responses. They may inform the shared parameters."""

import numpy as np

from inhmm_jax.program.effect_handlers import Trace
from inhmm_jax.program.inspection.dependence import begins
from inhmm_jax.program.inspection.expressions import PATH, RESPONSES, SERIES, Expressions
from inhmm_jax.program.inspection.symbols import Symbols
from inhmm_jax.program.structure import ModelError, SideSite


def side_sites(
    trace: Trace, model: Expressions, longer: Expressions, renumbered: Expressions
) -> tuple[SideSite, ...]:
    """Those that depend on a parameter. One that the sampler could not take exactly is refused."""
    found, sites = [], model.program.sites
    for name in (name for kind, name in model.results if kind == "side"):
        terms, more = (one.results["side", name] for one in (model, longer))
        if more.uses(PATH) or more.uses(RESPONSES):
            raise ModelError(
                f"Site {name!r} depends on y or on the hidden path, but does not observe columns "
                "of y as they are, so it could not be forecast. Give y a column for it, and write "
                "it as a distribution with obs=. For a density of your own, subclass Distribution; "
                "for a change of variables, transform y before fitting."
            )
        if not (used := [site for site in sites if more.uses(model.source_of(site))]):
            continue
        if trace[name]["scale"] is not None or "mask" in trace[name]:
            raise ModelError(f"Site {name!r} is masked or scaled. Pass only the data that count.")
        is_by_state = renumbered.results["side", name].shape != terms.shape
        if is_by_state or any(site.per_state or site.per_sequence for site in used):
            raise ModelError(
                f"Site {name!r} adds to the density of each state or sequence, so a new one could "
                "not be drawn from its prior. Write that into the prior's distribution; or for "
                "states, fix their number with StickPrior(num_sticks=)."
            )
        by_row = terms.shape != more.shape
        if not begins(more, terms) or (by_row and not _follows_rows(terms, more, longer)):
            raise ModelError(
                f"Site {name!r} changes when rows are appended to the series. Leave it a term for "
                "each row, with no sum, and wrap summaries of the data in inhmm.learned."
            )
        value = model.results.get(("value", name))
        is_factor = value is None or any(value.uses(model.source_of(site)) for site in used)
        found.append(SideSite(name, by_row, is_factor, tuple(site.name for site in used)))
    return tuple(found)


def _follows_rows(terms: Symbols, more: Symbols, longer: Expressions) -> bool:
    if more.shape != (len(longer.times), *terms.shape[1:]):
        return False
    return bool(np.all(longer.times >= more.span(SERIES)[1].T))
