"""One result for each series of a batch."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import pandas as pd

from inhmm_jax.results.failure import BatchWarning, FailedFit

Result = TypeVar("Result")


class Unread(NamedTuple):
    """A result that is still in its file."""

    read: Callable[[], Any]


class BySeries(Generic[Result]):
    """It indexes, iterates and unpacks as a dict by key; or, if the series came in a list, as one.

    A series that failed has a `FailedFit`, and no rows in a long table.

    Attributes:
        level: what a long table calls the series.
    """

    def __init__(
        self, results: Mapping[Hashable, Any], level: Hashable = "series", is_list: bool = False
    ) -> None:
        self._results, self.level, self.is_list = dict(results), level, is_list

    @property
    def failures(self) -> dict[Hashable, FailedFit]:
        return {key: one for key, one in self._results.items() if isinstance(one, FailedFit)}

    def __getitem__(self, key: Any) -> Any:
        if self.is_list and isinstance(key, slice):
            return [self[number] for number in range(len(self))[key]]
        key = range(len(self))[key] if self.is_list else key
        if isinstance(result := self._results[key], Unread):
            result = self._results[key] = result.read()
        return result

    def __setitem__(self, key: Any, result: Result) -> None:
        self._results[range(len(self))[key] if self.is_list else key] = result

    def pop(self, key: Any = -1) -> Any:
        result = self[key]
        del self[key]
        return result

    def __delitem__(self, key: Any) -> None:
        del self._results[range(len(self))[key] if self.is_list else key]
        if self.is_list:
            self._results = dict(enumerate(self._results.values()))

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values() if self.is_list else self._results)

    def __reversed__(self) -> Iterator[Any]:
        return reversed(list(self))

    def keys(self) -> Any:
        return self._results.keys()

    def values(self) -> list[Any]:
        return [self[key] for key in self._results]

    def items(self) -> list[tuple[Any, Any]]:
        return list(zip(self._results, self.values(), strict=True))

    def get(self, key: Hashable, default: Any = None) -> Any:
        return self[key] if key in self._results else default

    def __repr__(self) -> str:
        return f"<{self._title}>"

    @property
    def _title(self) -> str:
        failed = f", of which {len(self.failures)} failed" * bool(self.failures)
        return f"{type(self).__name__} of {len(self)} series{failed}"

    def _long(self, table_of: Callable[[Result], Any]) -> Any:
        """The tables of the series that have one, under a first level for the series."""
        parts = {key: table_of(one) for key, one in self.items() if not isinstance(one, FailedFit)}
        table = pd.concat(parts.values())
        keys = pd.Index(list(parts), name=self.level, tupleize_cols=False)
        levels = map(table.index.get_level_values, range(table.index.nlevels))
        each = keys.repeat([len(part) for part in parts.values()])
        return table.set_axis(pd.MultiIndex.from_arrays([each, *levels]))


def report_failures(results: Mapping[Hashable, Any], earlier: Any = ()) -> None:
    """Warn of the series that have failed since `earlier`, or raise if none is left."""
    failed = [one for one in results.values() if isinstance(one, FailedFit)]
    new = [one for one in failed if one.name not in earlier]
    if new and len(failed) == len(results):
        new[0].error.add_note(
            f"This is the error of series {new[0].name!r}; all {len(new)} failed."
        )
        raise new[0].error
    if new:
        reasons = "".join(f"\n  {one.name!r}: {one.error}" for one in new)
        message = f"{len(new)} of {len(results)} series failed, and gave a FailedFit:{reasons}"
        warnings.warn(message, BatchWarning, stacklevel=4)
