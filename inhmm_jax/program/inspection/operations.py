"""What each of JAX's primitives does to symbols. Control flow is in `interpreter`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from inhmm_jax.program.inspection import copying
from inhmm_jax.program.inspection import symbols as sym
from inhmm_jax.program.inspection.symbols import Symbols

Equation = Any  # jax.extend.core.JaxprEqn
Rule = Callable[..., Any]

# Values are worked out only for what indices and masks are made of.
_EVALUATED: dict[str, Any] = {
    "abs": np.abs,
    "add": np.add,
    "and": lambda a, b: a.astype(int) & b.astype(int),
    "ceil": np.ceil,
    "clamp": lambda low, a, high: np.clip(a, low, high),
    "div": np.divide,
    "eq": np.equal,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.logical_not,
    "or": lambda a, b: a.astype(int) | b.astype(int),
    "pow": np.power,
    "rem": np.fmod,
    "sign": np.sign,
    "sub": np.subtract,
}
_ELEMENTWISE = frozenset(_EVALUATED) | frozenset(
    """acos acosh add_any asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt clz complex conj
    cos cosh digamma eq_to erf erf_inv erfc exp exp2 expm1 igamma igamma_grad_a igammac imag
    integer_pow is_finite le_to lgamma log log1p logistic lt_to nextafter polygamma
    population_count real reduce_precision regularized_incomplete_beta round rsqrt shift_left
    shift_right_arithmetic shift_right_logical sin sinh sqrt square tan tanh xor zeta""".split()  # noqa: SIM905
)
UNCHANGED = ("copy", "copy_p", "device_put", "name", "optimization_barrier", "stop_gradient")
_REDUCTIONS: dict[str, Any] = {
    "sum": np.sum,
    "max": np.max,
    "min": np.min,
    "and": np.all,
    "or": np.any,
}
_BY_MATRIX = ("cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "svd")


def shape_of(equation: Equation) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _elementwise(equation: Equation, *operands: Symbols) -> Symbols:
    name, kind = equation.primitive.name, np.dtype(equation.outvars[0].aval.dtype).kind
    evaluate = _EVALUATED.get(name)
    if name == "div" and kind in "iu":
        evaluate = lambda a, b: np.trunc(a / b)  # noqa: E731
    elif name == "not" and kind != "b":
        evaluate = None
    elif name == "integer_pow":
        name = f"power {equation.params['y']}"
    return sym.combine(name, operands, evaluate).spread_to(shape_of(equation))


def _convert(equation: Equation, operand: Symbols) -> Symbols:
    old, new = (np.dtype(v.aval.dtype).kind for v in (equation.invars[0], equation.outvars[0]))
    if new == "b" != old:
        return sym.combine("nonzero", [operand], lambda value: value != 0)
    return sym.combine("truncate", [operand], np.trunc) if old == "f" and new in "iu" else operand


def _select(equation: Equation, which: Symbols, *cases: Symbols) -> Symbols:
    result = sym.combine("select", [which, *cases])
    for number, case in enumerate(cases):
        if (is_chosen := which.value == number).any():
            result = sym.choose(is_chosen, case, result)
    return result.also_from(which)


def _numbered(operands: Sequence[Symbols]) -> list[np.ndarray]:
    firsts = np.cumsum([0, *(part.value.size for part in operands[:-1])])
    return [
        np.asarray(first + np.arange(part.value.size).reshape(part.shape), np.int32)
        for first, part in zip(firsts, operands, strict=True)
    ]


def _copy(equation: Equation, *operands: Symbols) -> list[Symbols]:
    try:
        moved = copying.COPIES[equation.primitive.name](*_numbered(operands), **equation.params)
    except TypeError:  # a parameter that a later JAX has added
        with jax.core.eval_context():
            moved = equation.primitive.bind(*_numbered(operands), **equation.params)
        moved = jax.tree.map(np.asarray, moved)
    results = moved if equation.primitive.multiple_results else [moved]
    return [sym.take(operands, numbers) for numbers in results]


def _reduce(equation: Equation, operand: Symbols) -> Symbols:
    name, axes = equation.primitive.name, equation.params["axes"]
    evaluate = _REDUCTIONS.get(name.removeprefix("reduce_")) if operand.value.size else None
    pooled = sym.pool(name, operand, axes, evaluate, ordered=name.startswith("arg"))
    return pooled.rearranged(lambda a: a.squeeze(axes))


def _accumulate(equation: Equation, operand: Symbols) -> Symbols:
    name, axis = equation.primitive.name, equation.params["axis"]
    flip = functools.partial(np.flip, axis=axis if equation.params["reverse"] else ())
    evaluate = {"cumsum": np.add, "cummax": np.maximum, "cummin": np.minimum}.get(name)
    return sym.accumulate(name, operand.rearranged(flip), axis, evaluate).rearranged(flip)


def _dot(equation: Equation, left: Symbols, right: Symbols) -> Symbols:
    summed, batch = equation.params["dimension_numbers"]

    def arranged(operand: Symbols, side: int) -> Symbols:
        """As (batch, the left's own axes, the right's own axes, summed)."""
        own = [i for i in range(len(operand.shape)) if i not in (*summed[side], *batch[side])]
        others = len(shape_of(equation)) - len(batch[side]) - len(own)
        at = len(batch[side]) + (len(own) if side == 0 else 0)
        order, gaps = (*batch[side], *own, *summed[side]), tuple(range(at, at + others))
        return operand.rearranged(lambda a: np.expand_dims(a.transpose(order), gaps))

    products = sym.combine("mul", [arranged(left, 0), arranged(right, 1)], np.multiply)
    axes = tuple(range(len(shape_of(equation)), len(products.shape)))
    return sym.pool("reduce_sum", products, axes, np.sum).rearranged(lambda a: a.squeeze(axes))


def _look_up(
    operand: Symbols, indices: Symbols, dimensions: Any, sizes: Any, shape: Any, fills: bool = False
) -> Symbols:
    """A gather. Where an index is not known, it may take anything along its axis."""
    batch_axes = tuple(range(len(indices.shape) - 1))
    is_open = np.isnan(indices.value).any(batch_axes)
    if is_open.any():
        axes = [
            axis for axis, open_ in zip(dimensions.start_index_map, is_open, strict=True) if open_
        ]
        pooled = sym.pool("any", operand, axes, ordered=True)
        operand = pooled.spread_to(operand.shape)
    known = np.where(is_open, 0, indices.value).astype(int)
    numbers, inside = copying.gathered(operand.shape, known, dimensions, sizes, shape)
    filler = sym.constant(np.nan, operand.reach.shape[-1] // 2)
    result = sym.take([operand, filler], np.where(inside | (not fills), numbers, -1))
    hidden = indices._replace(code=np.where(is_open, indices.code, np.uint64(0)))
    choice = sym.pool("index", hidden, [len(batch_axes)], ordered=True).rearranged(
        lambda a: np.expand_dims(a[..., 0], dimensions.offset_dims)
    )
    if not is_open.any():
        return result.also_from(choice)
    result = result._replace(code=sym.mix(result.code, sym.places(shape, dimensions.offset_dims)))
    return sym.combine("gather", [result, choice])


def _gather(equation: Equation, operand: Symbols, indices: Symbols) -> Symbols:
    dimensions, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    fills = equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    return _look_up(operand, indices, dimensions, sizes, shape_of(equation), fills)


def _dynamic_slice(equation: Equation, operand: Symbols, *starts: Symbols) -> Symbols:
    axes, shape = tuple(range(len(starts))), shape_of(equation)
    if not starts:
        return operand
    dimensions = lax.GatherDimensionNumbers(axes, (), axes)
    return _look_up(operand, sym.take(starts, axes), dimensions, shape, shape)


def _dynamic_update(_: Equation, operand: Symbols, update: Symbols, *starts: Symbols) -> Any:
    if any(np.isnan(start.value) for start in starts):
        return None
    numbers, new = _numbered([operand, update])
    firsts = np.clip([s.value for s in starts], 0, np.subtract(operand.shape, update.shape))
    numbers[tuple(map(slice, firsts.astype(int), firsts.astype(int) + update.shape))] = new
    return sym.take([operand, update], numbers).also_from(*starts)


def _scatter(equation: Equation, operand: Symbols, indices: Symbols, updates: Symbols) -> Symbols:
    """A scatter's targets are what the matching gather would read."""
    layout, name = equation.params["dimension_numbers"], equation.primitive.name
    dimensions = lax.GatherDimensionNumbers(
        layout.update_window_dims,
        layout.inserted_window_dims,
        layout.scatter_dims_to_operand_dims,
        layout.operand_batching_dims,
        layout.scatter_indices_batching_dims,
    )
    dropped = (*layout.inserted_window_dims, *layout.operand_batching_dims)
    windows = iter(updates.shape[axis] for axis in layout.update_window_dims)
    sizes = tuple(1 if axis in dropped else next(windows) for axis in range(len(operand.shape)))
    is_open = np.isnan(indices.value).any(tuple(range(len(indices.shape) - 1)))
    known = np.where(is_open, 0, indices.value).astype(int)
    targets, inside = copying.gathered(operand.shape, known, dimensions, sizes, updates.shape)
    inside |= equation.params["mode"] == lax.GatherScatterMode.CLIP
    choice = sym.pool("index", indices, [len(indices.shape) - 1], ordered=True).rearranged(
        lambda a: np.expand_dims(a[..., 0], layout.update_window_dims)
    )
    updates = sym.combine(name, [updates, choice]) if is_open.any() else updates.also_from(choice)

    size, targets = operand.value.size, targets[inside]
    code, reach = np.zeros(size, np.uint64), np.zeros((size, operand.reach.shape[-1]), np.int32)
    np.add.at(code, targets, updates.code[inside])
    np.maximum.at(reach, targets, updates.reach[inside])
    value, hits = np.full(size, np.nan), np.bincount(targets, minlength=size)
    value[targets] = np.where(hits[targets] == 1, updates.value[inside], np.nan)
    landed = Symbols(value, code, reach).rearranged(lambda a: a.reshape(operand.shape))
    if is_open.any():
        axes = np.array(layout.scatter_dims_to_operand_dims)[is_open].tolist()
        return _entangle(name, [sym.pool(name, landed, axes), operand], axes, operand.shape)
    if name != "scatter":
        landed = sym.combine(name, [operand, landed], np.add if name == "scatter-add" else None)
    return sym.choose(hits.reshape(operand.shape) > 0, landed, operand)


def _windows(
    operand: Symbols, padding: Any, dilation: Sequence[int], sizes: Sequence[int], **steps: Any
) -> Symbols:
    """Each window of `operand`, along as many new last axes as it has."""
    config = [(*ends, spacing - 1) for ends, spacing in zip(padding, dilation, strict=True)]
    padded = copying.pad(_numbered([operand])[0], np.array(-1), padding_config=config)
    spans = [(size - 1) * gap + 1 for size, gap in zip(sizes, steps["gaps"], strict=True)]
    windows = np.lib.stride_tricks.sliding_window_view(padded, spans)
    chosen = tuple(slice(None, None, step) for step in (*steps["strides"], *steps["gaps"]))
    return sym.take([operand, sym.constant(0, operand.reach.shape[-1] // 2)], windows[chosen])


def _reduce_window(equation: Equation, operand: Symbols) -> Symbols:
    given, rank = equation.params, len(operand.shape)
    windows = _windows(
        operand,
        *(given[name] for name in ("padding", "base_dilation", "window_dimensions")),
        strides=given["window_strides"],
        gaps=given["window_dilation"],
    )
    pooled = sym.pool(equation.primitive.name, windows, range(rank, 2 * rank))
    return pooled.rearranged(lambda a: a.reshape(shape_of(equation)))


def _convolve(equation: Equation, signal: Symbols, kernel: Symbols) -> Any:
    given = equation.params
    if given["feature_group_count"] * given["batch_group_count"] > 1:
        return None
    signal_axes, kernel_axes, result_axes = given["dimension_numbers"]
    signal = signal.rearranged(lambda a: a.transpose(signal_axes))
    kernel, rank = kernel.rearranged(lambda a: a.transpose(kernel_axes)), len(signal.shape)
    windows = _windows(
        signal,
        [(0, 0), (0, 0), *given["padding"]],
        (1, 1, *given["lhs_dilation"]),
        (1, *kernel.shape[1:]),
        strides=(1, 1, *given["window_strides"]),
        gaps=(1, 1, *given["rhs_dilation"]),
    )
    kernel = kernel.rearranged(lambda a: np.expand_dims(a, (0, *range(2, rank + 1))))
    summed = sym.pool(
        "reduce_sum", sym.combine("mul", [windows, kernel], np.multiply), range(rank, 2 * rank)
    )
    return summed.rearranged(lambda a: a.reshape(a.shape[:rank]).transpose(np.argsort(result_axes)))


def _entangle(
    name: str, operands: Sequence[Symbols], axes: Sequence[int], shape: Sequence[int]
) -> Symbols:
    """A result whose elements along `axes` are each their own function of the operands."""
    result = sym.combine(name, operands).spread_to(shape)
    return result._replace(code=sym.mix(result.code, sym.places(shape, axes)))


def _sort(equation: Equation, *operands: Symbols) -> list[Symbols]:
    axes = [equation.params["dimension"]]
    pooled = [sym.pool("sort", operand, axes) for operand in operands]
    return [_entangle(f"sort {n}", pooled, axes, one.shape) for n, one in enumerate(operands)]


def _triangular_solve(equation: Equation, matrix: Symbols, sides: Symbols) -> Symbols:
    rank = len(matrix.shape)
    axes = [rank - 2 if equation.params["left_side"] else rank - 1]
    parts = [
        sym.pool("matrix", matrix, [rank - 2, rank - 1], ordered=True),
        sym.pool("side", sides, axes, ordered=True),
    ]
    return _entangle("solve", parts, axes, sides.shape)


def tangle(equation: Equation, operands: Sequence[Symbols], batch_rank: int) -> list[Symbols]:
    """Results that may use every element of every operand, apart from `batch_rank` leading axes."""
    name, results = equation.primitive.name, []
    pooled = [
        sym.pool(name, one, range(batch_rank, len(one.shape)), ordered=True) for one in operands
    ]
    for number, variable in enumerate(equation.outvars):
        shape = variable.aval.shape
        sizes = shape[:batch_rank] + (1,) * (len(shape) - batch_rank)
        parts = [one.rearranged(lambda a, sizes=sizes: a.reshape(sizes)) for one in pooled]  # type: ignore[misc]
        results.append(_entangle(f"{name} {number}", parts, range(batch_rank, len(shape)), shape))
    return results


def by_trial(equation: Equation, *operands: Symbols) -> Any:
    """For foreign code and unknown primitives: a trial tells if elements, or rows, stay apart."""
    types = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    shape = shape_of(equation) if equation.outvars else ()
    if not operands or not shape or equation.effects or not all(map(_is_numeric, types)):
        return None
    for rank in dict.fromkeys([len(shape), 1]):
        lead, count = shape[:rank], len(operands)
        is_shared = [math.prod(one.shape) == 1 for one in types[:count]] + [False] * len(types)
        own = [one for one, shared in zip(types, is_shared, strict=False) if not shared]
        if all(one.shape[:rank] == lead for one in own) and _keeps_apart(equation, lead):
            spread = [
                one.rearranged(lambda a: a.reshape(())).spread_to(lead) if shared else one
                for one, shared in zip(operands, is_shared, strict=False)
            ]
            return tangle(equation, spread, rank)
    return None


def _is_numeric(aval: Any) -> bool:
    return isinstance(getattr(aval, "dtype", None), np.dtype) and aval.dtype.kind in "biuf"


def _keeps_apart(equation: Equation, lead: tuple[int, ...]) -> bool:
    rng, place = np.random.default_rng(0), np.arange(math.prod(lead)).reshape(lead)

    def trial(aval: Any) -> np.ndarray:
        values = rng.uniform(1, 9, aval.shape) / (10 if aval.dtype.kind == "f" else 1)
        return np.asarray(values).astype(aval.dtype)

    def results(arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        with jax.core.eval_context():
            found = equation.primitive.bind(*arguments, **equation.params)
        return [np.asarray(one) for one in jax.tree.leaves(found)]

    base = [trial(variable.aval) for variable in equation.invars]
    before, at_random = results(base), rng.random(lead) < 0.5
    for kept in (place % 2 == 0, place % 2 == 1, place < place.size // 2, place == 0, at_random):
        changed = [a if a.size == 1 else np.where(kept.T, a.T, trial(a).T).T for a in base]
        for a, b in zip(before, results(changed), strict=True):
            if not np.array_equal(a[kept], b[kept], equal_nan=True):
                return False
    return True


def _last_axes(count: Callable[[Equation], int]) -> Rule:
    return lambda equation, *parts: tangle(equation, parts, len(parts[0].shape) - count(equation))


# A rule may return None. Failing a trial too, every result is taken to use every operand whole.
RULES: dict[str, Rule] = {
    **dict.fromkeys(_ELEMENTWISE, _elementwise),
    **dict.fromkeys(copying.COPIES, _copy),
    **dict.fromkeys(UNCHANGED, lambda _, *operands: list(operands)),
    **dict.fromkeys(_BY_MATRIX, _last_axes(lambda _: 2)),
    **dict.fromkeys(["lu_pivots_to_permutation", "top_k"], _last_axes(lambda _: 1)),
    **{f"reduce_{name}": _reduce for name in (*_REDUCTIONS, "prod", "xor")},
    **{f"cum{name}": _accumulate for name in ("sum", "prod", "max", "min", "logsumexp")},
    **{f"reduce_window_{name}": _reduce_window for name in ("sum", "max", "min")},
    **{f"scatter{name}": _scatter for name in ("", "-add", "-sub", "-mul", "-max", "-min")},
    "argmax": _reduce,
    "argmin": _reduce,
    "bitcast_convert_type": lambda equation, operand: (
        sym.combine("bits", [operand]) if operand.shape == shape_of(equation) else None
    ),
    "conv_general_dilated": _convolve,
    "convert_element_type": _convert,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "fft": _last_axes(lambda equation: len(equation.params["fft_lengths"])),
    "gather": _gather,
    "select_n": _select,
    "sort": _sort,
    "triangular_solve": _triangular_solve,
}
