"""Symbols that record what the package's equations do to them, under the equations' own names."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple

from jaxpeb._base.inputs.watching import watching
from jaxpeb._base.physics import elementary
from jaxpeb._base.physics.point import Point
from jaxpeb._surrogates.formulas import network

_NAMELESS = "t"  # The variables of values without a name are t_1, t_2 and so on.


class _Library:
    """What `elementary` calls in place of NumPy."""

    def __getattr__(self, name: str) -> Callable[..., "Symbol"]:
        return lambda *arguments: Symbol(name, *arguments)

    def network(self, name: str, inputs: list[Any]) -> tuple["Symbol", ...]:
        call = Symbol("network", *inputs)
        call.name = name
        return tuple(Symbol("output", call, k) for k in range(network.OUTPUTS))


def _operator(sign: str, reflected: bool = False) -> Callable[["Symbol", Any], "Symbol"]:
    return lambda a, b: Symbol(sign, b, a) if reflected else Symbol(sign, a, b)


class Symbol:
    """An operation on symbols and numbers."""

    library = _Library()

    def __init__(self, operation: str, *arguments: Any) -> None:
        self.operation, self.arguments, self.name = operation, arguments, ""

    __add__, __sub__, __mul__, __truediv__, __pow__ = map(_operator, ("+", "-", "*", "/", "**"))
    __hash__ = object.__hash__
    __eq__ = _operator("==")  # type: ignore[assignment]
    __lt__, __le__, __gt__, __ge__, __and__ = map(_operator, ("<", "<=", ">", ">=", "and"))
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_operator(sign, True) for sign in "+-*/")

    def __neg__(self) -> "Symbol":
        return Symbol("negative", self)

    def __abs__(self) -> "Symbol":
        return Symbol("abs", self)

    def __bool__(self) -> bool:
        raise TypeError("an equation that is exported cannot branch on a value")


def applied(equation: Callable[..., Any], values: Any) -> Any:
    """Call equation(point, *more) with the numbers of a point followed by any more."""
    return equation(Point(*values[: len(Point._fields)]), *values[len(Point._fields) :])


def numbered(count: int) -> list[Symbol]:
    """Make `count` symbols that stand for arguments, numbered from 0."""
    return [Symbol("argument", k) for k in range(count)]


def _named_in(name: str, value: Any) -> Iterator[tuple[str, Symbol]]:
    if isinstance(value, Symbol):
        yield name, value
    elif isinstance(value, tuple) and hasattr(value, "_fields"):
        for field, part in zip(value._fields, value, strict=True):
            yield from _named_in(field if len(name) == 1 else f"{name}_{field}", part)


def recorded(function: Callable[..., Symbol], *arguments: Any) -> Symbol:
    """Call the function, and name each symbol after the outermost local variable that held it."""

    def name_locals(frame: FrameType) -> None:
        if frame.f_globals["__name__"] not in (__name__, elementary.__name__):
            own = frame.f_code.co_varnames[frame.f_code.co_argcount :] + frame.f_code.co_cellvars
            for variable in own:
                for name, symbol in _named_in(variable, frame.f_locals.get(variable)):
                    if symbol.operation not in ("argument", "network") and name != "_":
                        symbol.name = name

    with watching("return", name_locals):
        return function(*arguments)


class Listing(NamedTuple):
    """A calculation as a list of assignments, and then its result."""

    assigned: list[Symbol]
    result: Symbol


def operations(result: Symbol) -> list[Symbol]:
    """List all operations that lead to the result, each after its operands. Equal ones become one."""
    unique: dict[tuple[Any, ...], Symbol] = {}
    merged: dict[int, Symbol] = {}

    def merge(x: Any) -> Any:
        if isinstance(x, Symbol) and id(x) not in merged:
            arguments = tuple(map(merge, x.arguments))
            key = (x.operation, *(("symbol", id(a)) if isinstance(a, Symbol) else a for a in arguments))
            twin = merged[id(x)] = unique.setdefault(key, Symbol(x.operation, *arguments))
            twin.name = twin.name or x.name
        return merged[id(x)] if isinstance(x, Symbol) else x

    merge(result)
    return list(unique.values())


def _free_name(stem: str, taken: set[str]) -> str:
    """Number the stem if it is taken. Values without a name of their own are always numbered."""
    if stem == _NAMELESS:
        return next(name for k in itertools.count(1) if (name := f"{stem}_{k}") not in taken)
    if stem in taken:
        return next(name for k in itertools.count(2) if (name := f"{stem}_{k}") not in taken)
    return stem


def listing(result: Symbol, taken: set[str]) -> Listing:
    """A value gets a variable, not among `taken`, if it has a name or is used twice."""
    steps = operations(result)
    uses = Counter(id(a) for x in steps for a in x.arguments if isinstance(a, Symbol))
    assigned, names = list[Symbol](), set(taken)
    for x in steps:
        if x.operation in ("argument", "network"):
            if x.operation == "network":
                assigned.append(x)
        elif (x.name or uses[id(x)] > 1) and x.operation != "output":
            x.name = _free_name((x.name or _NAMELESS).lower(), names)
            names.add(x.name)
            assigned.append(x)
        else:
            x.name = ""
    return Listing(assigned, steps[-1])
