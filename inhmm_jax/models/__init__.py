"""Ready-made models. Each function returns a NumPyro model, written as a user would write it."""

from inhmm_jax.models.case_counts import surveillance
from inhmm_jax.models.generic import switching
from inhmm_jax.models.paper import ihmmp1, ihmmp2, inhmm1, inhmm2, standardized
from inhmm_jax.models.tracks import movement

__all__ = [
    "ihmmp1",
    "ihmmp2",
    "inhmm1",
    "inhmm2",
    "movement",
    "standardized",
    "surveillance",
    "switching",
]
