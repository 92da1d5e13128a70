"""What each of JAX's primitives gives for one element of its result, in C++. The helpers are in prelude.h.

A rule takes an `Operation` and the element's index. So the same rule serves a small array, which the printer writes out
in full, and a large one, of which only the elements that are looked up are ever worked out.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from jaxpeb._engine.fused.values import Unprintable, Value, clipped, flat, literal, type_of


class Operation(NamedTuple):
    """An operation is one use of a primitive, with one of its results."""

    name: str
    params: dict[str, Any]
    x: Sequence[Value]  # These are its operands.
    out: Any  # This has the shape and type of the result.
    number: int  # This says which of the primitive's results it is.
    named: Callable[[Any, str], str]  # named(dtype, text) puts a value into a variable.


_ARITHMETIC = {"add": "+", "add_any": "+", "sub": "-", "mul": "*"}
_LOGIC = {"and": "&", "or": "|", "xor": "^", "eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_LIBRARY = "floor ceil sqrt rsqrt cbrt log log1p exp exp2 expm1 sin cos tan asin acos atan erf erfc"
_LIBRARY += " sinh cosh tanh asinh acosh atanh"
_ANY_TYPE = {name: f"{{}} {sign} {{}}" for name, sign in _LOGIC.items()} | {
    "min": "lesser({}, {})",
    "max": "greater({}, {})",
    "clamp": "lesser(greater({1}, {0}), {2})",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "lt_to": "rank({}) < rank({})",
    "le_to": "rank({}) <= rank({})",
}
FLOAT_FORMS = _ANY_TYPE | {name: f"{{}} {sign} {{}}" for name, sign in (_ARITHMETIC | {"div": "/"}).items()}
FLOAT_FORMS |= {name: f"{name}f({{}})" for name in _LIBRARY.split()} | {
    "neg": "-{}",
    "abs": "fabsf({})",
    "square": "{0} * {0}",
    "rem": "fmodf({}, {})",
    "pow": "powf({}, {})",
    "atan2": "atan2f({}, {})",
    "logistic": "1 / (1 + expf(-{}))",
    "is_finite": "fabsf({}) < as<float>(0x7f800000u)",
}
# A signed overflow is undefined in C++ and wraps round in JAX, so whole numbers are worked out without their sign.
WHOLE_FORMS = _ANY_TYPE | {name: f"(word){{}} {sign} (word){{}}" for name, sign in _ARITHMETIC.items()}
WHOLE_FORMS |= {name: f"{name}({{}}, {{}})" for name in ("shift_left", "shift_right_logical", "shift_right_arithmetic")}
WHOLE_FORMS |= {
    "neg": "-(word){}",
    "abs": "{0} < 0 ? -(word){0} : {0}",
    "square": "(word){0} * (word){0}",
    "div": "quotient({}, {})",
    "rem": "left_over({}, {})",
    "not": "inverted({})",
}
_FOLDS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}


def _applied(o: Operation, name: str, dtype: Any, *texts: str) -> str:
    forms = FLOAT_FORMS if dtype == np.float32 else WHOLE_FORMS
    if name not in forms:
        raise Unprintable(f"it uses JAX's primitive {name} on {dtype}")
    return o.named(o.out.dtype, forms[name].format(*texts))


def _folded(o: Operation, name: str, texts: Iterable[str]) -> str:
    if not (texts := list(texts)):
        raise Unprintable("it reduces an empty array")
    return reduce(partial(_applied, o, name, o.out.dtype), texts)


def _operands(o: Operation, k: Sequence[Any]) -> list[str]:
    return [x.element(*(0 if n == 1 else j for j, n in zip(k, x.shape, strict=False))) for x in o.x]


def _merged(outer: Iterable[Any], axes: Sequence[int], inner: Sequence[Any], rank: int) -> list[Any]:
    """Return an index that has `inner` on these axes, and `outer` on the others."""
    rest, given = iter(outer), dict(zip(axes, inner, strict=True))
    return [given[axis] if axis in given else next(rest) for axis in range(rank)]


def _elementwise(o: Operation, *k: Any) -> str:
    return _applied(o, o.name, o.x[0].dtype, *_operands(o, k))


def _integer_pow(o: Operation, *k: Any) -> str:
    (x,), n = _operands(o, k), o.params["y"]
    power = x if n else literal(1, o.out.dtype)
    for bit in f"{abs(n):b}"[1:]:
        power = _folded(o, "mul", [power, power, x] if bit == "1" else [power, power])
    return f"1 / {power}" if n < 0 else power


def _convert(o: Operation, *k: Any) -> str:
    (x,) = _operands(o, k)
    if o.x[0].dtype != np.float32 or o.out.dtype.kind not in "iu":
        return f"({type_of(o.out.dtype)}){x}"
    if o.out.dtype == np.uint32:
        return f"__float2uint_rz({x})"
    low, high = np.iinfo(o.out.dtype).min, np.iinfo(o.out.dtype).max
    return f"lesser(greater(__float2int_rz({x}), (int){low}ll), {high})"


def _bitcast(o: Operation, *k: Any) -> str:
    if o.x[0].shape != o.out.shape:
        raise Unprintable("it reads bits as a type of another size")
    return f"as<{type_of(o.out.dtype)}>({_operands(o, k)[0]})"


def _select(o: Operation, *k: Any) -> str:
    which, *cases = _operands(o, k)
    return "".join(f"{which} <= {n} ? {case} : " for n, case in enumerate(cases[:-1])) + cases[-1]


def _broadcast(o: Operation, *k: Any) -> str:
    return _operands(o, [k[axis] for axis in o.params["broadcast_dimensions"]])[0]


def _reshape(o: Operation, *k: Any) -> str:
    (x,), offset = o.x, flat(k, o.out.shape)
    order = o.params.get("dimensions") or range(len(x.shape))
    shape = [x.shape[axis] for axis in order]
    index = [offset // math.prod(shape[axis + 1 :]) % n for axis, n in enumerate(shape)]
    return x.element(*_merged((), order, index, len(shape)))


def _slice(o: Operation, *k: Any) -> str:
    steps = zip(k, o.params["strides"] or [1] * len(k), o.params["start_indices"], strict=True)
    return o.x[0].element(*(j * int(stride) + int(start) for j, stride, start in steps))


def _split(o: Operation, *k: Any) -> str:
    before = int(sum(o.params["sizes"][: o.number]))
    return o.x[0].element(*(j + before if axis == o.params["axis"] else j for axis, j in enumerate(k)))


def _chosen(offset: Any, sizes: Sequence[int], part: Callable[[int, Any], str]) -> str:
    """Several parts of these sizes lie in a row.

    Return part(number, offset within it) for the one that holds this offset.
    """
    ends = np.cumsum(sizes).tolist()
    spans = [(n, end - size, end) for n, (size, end) in enumerate(zip(sizes, ends, strict=True)) if size]
    if isinstance(offset, int):
        return next(part(n, offset - start) for n, start, end in spans if offset < end)
    texts = [(end, part(n, clipped(offset - start, end - start - 1))) for n, start, end in spans]
    return "".join(f"{offset} < {end} ? {text} : " for end, text in texts[:-1]) + texts[-1][1]


def _concatenate(o: Operation, *k: Any) -> str:
    axis = o.params["dimension"]
    return _chosen(k[axis], [x.shape[axis] for x in o.x], lambda n, j: o.x[n].element(*k[:axis], j, *k[axis + 1 :]))


def _stack(o: Operation, *k: Any) -> str:
    axis = o.params["axis"]
    return _chosen(k[axis], [1] * len(o.x), lambda n, _: o.x[n].element(*k[:axis], *k[axis + 1 :]))


def _pad(o: Operation, *k: Any) -> str:
    (x, padding), index, inside = o.x, [], ["true"]
    for j, n, (low, _, between) in zip(k, x.shape, np.array(o.params["padding_config"]).tolist(), strict=True):
        index.append(clipped((j - low) // (between + 1), n - 1))
        inside.append(f"{index[-1] * (between + 1) + low} == {j}")
    return f"{' && '.join(inside)} ? {x.element(*index)} : {padding.element()}"


def _starts(x: Value, sizes: Sequence[int], given: Sequence[Value]) -> list[Any]:
    return [clipped(start.element(), n - size) for start, n, size in zip(given, x.shape, sizes, strict=True)]


def _dynamic_slice(o: Operation, *k: Any) -> str:
    return o.x[0].element(*(start + j for start, j in zip(_starts(o.x[0], o.out.shape, o.x[1:]), k, strict=True)))


def _dynamic_update_slice(o: Operation, *k: Any) -> str:
    x, update, *given = o.x
    within = [j - start for j, start in zip(k, _starts(x, update.shape, given), strict=True)]
    index = [clipped(j, n - 1) for j, n in zip(within, update.shape, strict=True)]
    inside = " && ".join(["true", *map("{} == {}".format, index, within)])
    return f"{inside} ? {update.element(*index)} : {x.element(*k)}"


def _window(o: Operation, k: Sequence[Any], sizes: Sequence[int]) -> tuple[list[Any], str]:
    """Return where element k of a gather's result or a scatter's update lies in the operand, and if it is inside."""
    (x, indices), (within, dropped, indexed, batched, batches) = o.x[:2], o.params["dimension_numbers"]
    batch = [j for axis, j in enumerate(k) if axis not in within]
    index = _merged((k[axis] for axis in within), [*dropped, *batched], [0] * len((*dropped, *batched)), len(x.shape))
    inside = ["true"]
    for axis, batch_axis in zip(batched, batches, strict=True):
        index[axis] = batch[batch_axis]
    for column, axis in enumerate(indexed):
        start = clipped(given := indices.element(*batch, column), x.shape[axis] - sizes[axis])
        index[axis] = start + index[axis]
        inside.append(f"{start} == {given}")
    return index, "true" if o.params["mode"].name == "CLIP" else " && ".join(inside)


def _gather(o: Operation, *k: Any) -> str:
    index, inside = _window(o, k, o.params["slice_sizes"])
    if o.params["mode"].name != "FILL_OR_DROP":
        return o.x[0].element(*index)
    return f"{inside} ? {o.x[0].element(*index)} : {literal(o.params['fill_value'], o.out.dtype)}"


def _scatter(o: Operation, *k: Any) -> str:
    if o.params["update_consts"]:
        raise Unprintable(f"it uses JAX's primitive {o.name} with a function of its own")
    (x, _, updates), (within, dropped, _, batched, _) = o.x, o.params["dimension_numbers"]
    sizes = _merged((updates.shape[a] for a in within), [*dropped, *batched], [1] * len((*dropped, *batched)), len(k))
    value, how = x.element(*k), o.name[len("scatter-") :]
    for j in np.ndindex(updates.shape):
        index, inside = _window(o, j, sizes)
        new = _applied(o, how, x.dtype, value, updates.element(*j)) if how else updates.element(*j)
        value = o.named(x.dtype, f"{' && '.join([inside, *map('{} == {}'.format, index, k)])} ? {new} : {value}")
    return value


def _along(o: Operation, k: Sequence[Any]) -> list[str]:
    """Return the elements of the operand that a reduction combines into element k."""
    (x,), axes = o.x, o.params["axes"]
    return [x.element(*_merged(k, axes, j, len(x.shape))) for j in np.ndindex(*(x.shape[axis] for axis in axes))]


def _index_of_extreme(sign: str, o: Operation, *k: Any) -> str:
    (best, *others), offset = _along(o, k), "0"
    for n, x in enumerate(others, 1):
        better = o.named(np.dtype(bool), f"{x} {sign} {best} || ({x} != {x} && {best} == {best})")  # A NaN wins.
        best, offset = (
            o.named(o.x[0].dtype, f"{better} ? {x} : {best}"),
            o.named(o.out.dtype, f"{better} ? {n} : {offset}"),
        )
    return offset


def _cumulative(name: str, o: Operation, *k: Any) -> str:
    if not isinstance(last := k[axis := o.params["axis"]], int):
        raise Unprintable(f"it takes the {o.name} of a large array")
    indices = range(last, o.out.shape[axis]) if o.params["reverse"] else range(last + 1)
    return _folded(o, name, (o.x[0].element(*k[:axis], j, *k[axis + 1 :]) for j in indices))


def _dot(o: Operation, *k: Any) -> str:
    if any(x.dtype != o.out.dtype for x in o.x):
        raise Unprintable("it multiplies matrices into a result of another type")
    summed, batched = o.params["dimension_numbers"]
    batch, products = k[: len(batched[0])], []
    for j in np.ndindex(*(o.x[0].shape[axis] for axis in summed[0])):
        free = iter(k[len(batch) :])
        indices = [_merged(free, [*batched[n], *summed[n]], [*batch, *j], len(x.shape)) for n, x in enumerate(o.x)]
        products.append(_folded(o, "mul", (x.element(*index) for x, index in zip(o.x, indices, strict=True))))
    return _folded(o, "add", products)


def _reduction(name: str, o: Operation, *k: Any) -> str:
    return _folded(o, name, _along(o, k))


RULES: dict[str, Callable[..., str]] = {
    **dict.fromkeys(FLOAT_FORMS | WHOLE_FORMS, _elementwise),
    **{f"reduce_{a}": partial(_reduction, b) for a, b in (_FOLDS | {"and": "and", "or": "or"}).items()},
    **{f"cum{a}": partial(_cumulative, b) for a, b in _FOLDS.items()},
    **dict.fromkeys(("scatter", "scatter-add", "scatter-mul", "scatter-min", "scatter-max"), _scatter),
    "integer_pow": _integer_pow,
    "round": lambda o, *k: f"{'rintf' if int(o.params['rounding_method']) else 'roundf'}({_operands(o, k)[0]})",
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "select_n": _select,
    "iota": lambda o, *k: f"({type_of(o.out.dtype)}){k[o.params['dimension']]}",
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda o, *k: o.x[0].element(*_merged(k, a := o.params["dimensions"], [0] * len(a), len(k) + len(a))),
    "transpose": lambda o, *k: o.x[0].element(*_merged((), o.params["permutation"], k, len(k))),
    "rev": lambda o, *k: o.x[0].element(
        *(o.out.shape[axis] - 1 - j if axis in o.params["dimensions"] else j for axis, j in enumerate(k))
    ),
    "tile": lambda o, *k: o.x[0].element(*(j % n for j, n in zip(k, o.x[0].shape, strict=True))),
    "slice": _slice,
    "split": _split,
    "concatenate": _concatenate,
    "stack": _stack,
    "unstack": lambda o, *k: o.x[0].element(*_merged(k, [o.params["axis"]], [o.number], len(k) + 1)),
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "argmax": partial(_index_of_extreme, ">"),
    "argmin": partial(_index_of_extreme, "<"),
    "dot_general": _dot,
}
