"""What the package knows of each of NumPyro's distributions."""

from inhmm_jax.families.dispatch import *  # noqa: F403
