"""What stands in a batch's results for a series that could not be fitted."""

from collections.abc import Hashable
from typing import Any, NoReturn


class BatchWarning(UserWarning):
    """Some series of a batch could not be fitted."""


class FailedFit:
    """It is false, and using it as a fit raises an error that gives the reason.

    Attributes:
        name: the series' key or position in the batch.
        error: the exception that stopped it.
        previous: its fit before an update that failed, or else None.
    """

    def __init__(self, name: Hashable, error: BaseException, previous: Any = None) -> None:
        self.name, self.error, self.previous = name, error, previous

    def __bool__(self) -> bool:
        return False

    def __repr__(self) -> str:
        return f"FailedFit({self.name!r}: {self.error})"

    def __getitem__(self, group: Any) -> NoReturn:
        raise RuntimeError(f"Series {self.name!r} has no fit: {self.error}") from self.error

    def __getattr__(self, attribute: str) -> NoReturn:
        if attribute.startswith("_") or attribute in ("name", "error", "previous"):
            raise AttributeError(attribute)  # pickle and notebooks look for optional hooks
        self.__getitem__(attribute)
