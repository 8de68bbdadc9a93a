"""Arrays of expressions, in place of arrays of numbers.

Each element has a *code*, which is a hash of its expression, and a *reach*: for each source, the
range of that source's elements that it was computed from. Indices and masks also have a value, by
which a gather or a `where` is followed exactly.
"""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt64

_FAR = 2**31 - 1


class Symbols(NamedTuple):
    value: Float[np.ndarray, "*shape"]  # NaN where it is not known
    code: UInt64[np.ndarray, "*shape"]  # 0 for a known zero, which so drops out of sums
    reach: Int[np.ndarray, "*shape ends"]  # both ends of each source's range, as maxima; 0 if none

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def rearranged(self, move: Callable[[np.ndarray], Any]) -> "Symbols":
        """What `move` makes of an array of this shape, if it only copies elements."""
        return take([self], move(np.arange(self.value.size).reshape(self.shape)))

    def spread_to(self, shape: Sequence[int]) -> "Symbols":
        value, code = (np.broadcast_to(field, shape) for field in self[:2])
        return Symbols(value, code, np.broadcast_to(self.reach, (*shape, self.reach.shape[-1])))

    def also_from(self, *others: "Symbols") -> "Symbols":
        reach = self.reach
        for other in others:
            reach = np.maximum(reach, other.reach)
        return self._replace(reach=reach)

    def span(self, source: int) -> tuple[Int[np.ndarray, "*shape"], Int[np.ndarray, "*shape"]]:
        """The first and last element of a source that each one uses. With none, first > last."""
        return _FAR - self.reach[..., 2 * source], self.reach[..., 2 * source + 1] - 1

    def uses(self, source: int) -> bool:
        return bool(self.reach[..., 2 * source].any())


def mix(code: Any, salt: Any) -> UInt64[np.ndarray, "..."]:
    with np.errstate(over="ignore"):
        salt = np.uint64(zlib.crc32(salt.encode())) if isinstance(salt, str) else salt
        code = (code ^ (code >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15) + salt
        code = (code ^ (code >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.asarray(code ^ (code >> np.uint64(32)))


def _code_of(value: np.ndarray) -> UInt64[np.ndarray, "..."]:
    with np.errstate(over="ignore"):  # rounded, so that two routes to one number agree
        bits = np.asarray(value, np.float32).view(np.uint32).astype(np.uint64)
    return np.where(value == 0, np.uint64(0), mix(bits, "number"))


def constant(value: Any, num_sources: int) -> Symbols:
    value = np.asarray(value)
    if value.dtype.kind == "c":
        parts = [constant(part, num_sources) for part in (value.real, value.imag)]
        return combine("complex", parts)
    value = value.astype(float)
    reach = np.broadcast_to(np.int32(0), (*value.shape, 2 * num_sources))
    return Symbols(value, _code_of(value), reach)


def unknown(name: str, shape: Sequence[int], num_sources: int) -> Symbols:
    """Distinct variables. Those of the first rows stay the same if more rows follow."""
    numbers = np.arange(np.prod(shape, dtype=int), dtype=np.uint64).reshape(shape)
    reach = np.broadcast_to(np.int32(0), (*shape, 2 * num_sources))
    return Symbols(np.full(shape, np.nan), mix(numbers, name), reach)


def from_source(symbols: Symbols, source: int, element: Int[np.ndarray, "..."]) -> Symbols:
    reach = symbols.reach.copy()
    reach[..., 2 * source], reach[..., 2 * source + 1] = _FAR - element, element + 1
    return symbols._replace(reach=reach)


def take(parts: Sequence[Symbols], numbers: Int[Any, "*shape"]) -> Symbols:
    """Elements by their number, counted through `parts` from end to end."""
    numbers, ends = np.asarray(numbers), parts[0].reach.shape[-1]
    value, code = (np.concatenate([part[field].ravel() for part in parts]) for field in (0, 1))
    reach = np.concatenate([part.reach.reshape(-1, ends) for part in parts])
    return Symbols(np.asarray(value[numbers]), np.asarray(code[numbers]), reach[numbers])


def choose(condition: np.ndarray | float, chosen: Symbols, other: Symbols) -> Symbols:
    return Symbols(
        np.where(condition, chosen.value, other.value),
        np.where(condition, chosen.code, other.code),
        np.where(np.asarray(condition)[..., None], chosen.reach, other.reach),
    )


def _with_values(symbols: Symbols, value: np.ndarray, is_known: np.ndarray) -> Symbols:
    value = np.where(is_known, value, np.nan)
    return Symbols(value, np.where(np.isnan(value), symbols.code, _code_of(value)), symbols.reach)


def combine(
    name: str, operands: Sequence[Symbols], evaluate: Callable[..., Any] | None = None
) -> Symbols:
    """An elementwise function. `evaluate` gives its value where those of all operands are known."""
    code, reach = mix(operands[0].code, name), operands[0].reach
    for operand in operands[1:]:
        code, reach = mix(code, operand.code), np.maximum(reach, operand.reach)
    result = Symbols(np.full(code.shape, np.nan), code, reach)
    if evaluate is None:
        return result
    is_known = np.ones(code.shape, bool)
    for operand in operands:
        is_known &= ~np.isnan(operand.value)
    if is_known.any():
        with np.errstate(all="ignore"):
            result = _with_values(result, evaluate(*(part.value for part in operands)), is_known)
    if name in ("mul", "and"):  # a known zero silences the other factor
        for operand in operands:
            if (is_zero := operand.value == 0).any():
                result = choose(is_zero, operand, result)
    return result


def pool(
    name: str,
    symbols: Symbols,
    axes: Sequence[int],
    evaluate: Callable[..., Any] | None = None,
    *,
    ordered: bool = False,
) -> Symbols:
    """One function of all the elements along `axes`, which are kept with size 1."""
    axes, code = tuple(axes), symbols.code
    if ordered:
        code = mix(code, places(symbols.shape, axes))
    code = mix(code.sum(axes, np.uint64, keepdims=True), name)
    reach = symbols.reach.max(axes, keepdims=True, initial=0)
    result = Symbols(np.full(code.shape, np.nan), code, reach)
    if (
        evaluate is None
        or not (is_known := ~np.isnan(symbols.value).any(axes, keepdims=True)).any()
    ):
        return result
    return _with_values(result, evaluate(symbols.value, axes, keepdims=True), is_known)


def accumulate(name: str, symbols: Symbols, axis: int, evaluate: Any = None) -> Symbols:
    """For each element, a function of it and of all before it along `axis`."""
    code = mix(symbols.code.cumsum(axis, np.uint64), name)
    result = Symbols(np.full(code.shape, np.nan), code, np.maximum.accumulate(symbols.reach, axis))
    if evaluate is None:
        return result
    value = evaluate.accumulate(symbols.value, axis)
    return _with_values(result, value, ~np.isnan(value))


def places(shape: Sequence[int], axes: Sequence[int]) -> UInt64[np.ndarray, "..."]:
    """Numbers that differ along `axes`, and broadcast along the others."""
    sizes = [size if axis in axes else 1 for axis, size in enumerate(shape)]
    return np.arange(np.prod(sizes, dtype=int), dtype=np.uint64).reshape(sizes)
