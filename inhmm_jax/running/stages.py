"""How a run whose length is open goes on, until its chains agree. docs/convergence.md has the rule.

It looks only at R-hat and ESS, and treats all chains alike.
"""

import dataclasses

from inhmm_jax.results import draws as kept
from inhmm_jax.results.diagnostics import (
    Quantities,
    agree_well,
    has_effective_draws,
    needs_more_sweeps,
)
from inhmm_jax.running import settings as defaults
from inhmm_jax.running.settings import Settings

_MOST_THINNING = 256
_MOST_VALUES_BY_THINNING = 500_000  # so that the usual limit is minutes at any size
_LEAST_SHARE = 0.09  # of the effective draws; chains that never meet show about 0.07
_EXTENSION, _MOST_VALUES_EXTENDED = 8, 5000  # for a run that is on its way to agreeing


def next_stage(now: Settings, series: Quantities, size: int, *, is_fresh: bool) -> Settings | None:
    """None if the run ends here. A short run from a fresh start must agree better than others.

    `size` is the rows times the columns of y, which the cost of a sweep follows.
    """
    is_short = is_fresh and now.thinning < defaults.THINNING

    def agree(series: Quantities, share: float = 1.0) -> bool:
        return agree_well(series, share) if is_short else not needs_more_sweeps(series, share)

    if agree(series):
        return None
    if not now.may_stop_early:
        return now.longer()
    half = now.num_samples // 2
    # Once at each thinning, or a run could slide along until it agreed by chance.
    if now.num_warmup < half * now.thinning and agree(
        {name: values[:, half:] for name, values in series.items()}, 0.5
    ):
        return dataclasses.replace(now, num_warmup=now.num_warmup + half * now.thinning)
    most = min(max(_MOST_VALUES_BY_THINNING // size, defaults.THINNING), _MOST_THINNING)
    most = 1 << most.bit_length() - 1
    used = now.thinning * now.num_samples / (most * defaults.NUM_SAMPLES)
    if 2 * used > 1:
        used /= _EXTENSION if size <= _MOST_VALUES_EXTENDED else 1
        # Half will do, since an estimate of so few effective draws is very rough.
        if 2 * used > 1 or not has_effective_draws(series, max(used / 2, _LEAST_SHARE)):
            return None
    return dataclasses.replace(now, thinning=2 * now.thinning)


def still_kept(so_far: kept.Kept, now: Settings, then: Settings) -> list[kept.Kept]:
    """The draws of one stage that the next would have kept."""
    if not now.may_stop_early:
        return []
    if then.thinning > now.thinning:
        return [kept.every_second(so_far)]
    return [kept.without_first(so_far, (then.num_warmup - now.num_warmup) // now.thinning)]
