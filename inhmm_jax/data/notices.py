"""Warnings about a user's data."""

import inspect
import unicodedata
import warnings
from collections.abc import Callable

Warn = Callable[[str], None]


def warn(message: str) -> None:
    """Warn at the line that called this package, however deep in it the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("inhmm_jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def printable(text: object) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    hidden = ("Cc", "Cf", "Cs")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in str(text))
