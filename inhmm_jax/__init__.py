"""Infinite hidden Markov models whose transitions follow observed predictors."""

import lazy_loader

from inhmm_jax.importing import without_collection as _without_collection

__version__ = "0.2.0"

# The public names stand in __init__.pyi. They load on first use, so that the command line answers
# before JAX has been imported.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _without_collection()(_load)
