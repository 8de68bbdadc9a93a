"""What the package knows of each of NumPyro's distributions.

Any distribution works without an entry here. One that has a `Family` in `table.py` gets what that
adds: faster draws, densities that keep their digits, exact marginals, or a conjugate update.
"""

from inhmm_jax.families import table  # noqa: F401  (it fills FAMILIES)
from inhmm_jax.families.base import FAMILIES, Family, Fn, elementwise, family_of, unwrap
from inhmm_jax.families.dispatch import (
    at_step,
    bounds_of,
    complete,
    draw,
    is_mass,
    is_out_of_bounds,
    log_density,
    log_likelihood,
)
from inhmm_jax.families.marginal import Column, Marginal

__all__ = [
    "FAMILIES",
    "Column",
    "Family",
    "Fn",
    "Marginal",
    "at_step",
    "bounds_of",
    "complete",
    "draw",
    "elementwise",
    "family_of",
    "is_mass",
    "is_out_of_bounds",
    "log_density",
    "log_likelihood",
    "unwrap",
]
