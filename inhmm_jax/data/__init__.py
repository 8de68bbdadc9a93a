"""Users' arrays and their times, checked; features; and data sets. Nothing here needs JAX."""

import lazy_loader

# `inhmm.datasets` and `inhmm.features` are looked up here, as attributes.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, ["datasets", "features"])
