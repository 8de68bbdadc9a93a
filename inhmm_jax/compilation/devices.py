"""The device on which JAX runs what is not placed."""

import contextlib
from typing import Any

import jax


def cpu() -> jax.Device | None:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return None


def default_platform() -> str:
    chosen = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(chosen, "platform", chosen)


def on_device(device: jax.Device | None) -> contextlib.AbstractContextManager[Any]:
    """It sets nothing where that changes nothing, since the setting is part of a program's key."""
    current = jax.config.values["jax_default_device"] or jax.local_devices()[0]
    return contextlib.nullcontext() if device in (None, current) else jax.default_device(device)
