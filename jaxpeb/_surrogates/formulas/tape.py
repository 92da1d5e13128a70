"""An equation as a table of its operations, and two loops that play it: forwards for the value, and backwards for the
gradient, by the chain rule. XLA then compiles each kind of operation once, however long the equation is.
"""

import operator
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.lazy import jax, jnp
from jaxpeb._surrogates.formulas import network
from jaxpeb._surrogates.formulas.symbols import Symbol, applied, numbered, operations

Kind = tuple[str, Any]  # an operation, with a network's name, an exponent or the number of operands

_WIDTH = 20  # A row has so many operations of one kind, with two operands each. A network has a row to itself.
_SIGNS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


class Tape(NamedTuple):
    """Values stand in slots: first the point, then the constants, and then the results of each row."""

    constants: list[float]
    kinds: list[Kind]
    rows: tuple[np.ndarray, ...]  # for each its kind, the slots of its operands, and the first slot of its results
    result: int  # its slot


def _parts(x: Symbol) -> tuple[Kind, tuple[Any, ...]]:
    """Split an operation into its kind and its operands."""
    if x.operation == "**":
        return ("**", x.arguments[1]), x.arguments[:1]
    return (x.operation, x.name if x.operation == "network" else len(x.arguments)), x.arguments


def _apply(kind: Kind, operands: Real) -> Real:
    """The results of a row. Its first axis runs along the row, and the others over the points."""
    (operation, detail), left, right = kind, operands[:_WIDTH], operands[_WIDTH:]
    if operation == "network":
        layers = network.shipped(detail)
        outputs = network.evaluate(layers, jnp.moveaxis(operands[: len(layers[0].weights)], 0, -1))
        return jnp.zeros_like(left).at[: outputs.shape[-1]].set(jnp.moveaxis(outputs, -1, 0))
    if operation == "**":
        return left**detail
    return (_SIGNS.get(operation) or getattr(jnp, operation))(*(left, right)[:detail])


@cache
def of(equation: Callable[..., tuple[Any, ...]], count: int, number: int) -> Tape:
    """The tape of one result of an equation of `count` numbers."""
    steps, remaining = operations(applied(equation, numbered(count))[number]), Counter[int]()
    for x in reversed(steps):
        for operand in x.arguments:
            remaining[id(operand)] = max(remaining[id(operand)], remaining[id(x)] + 1)
    # The operation with the longest way to go to the result comes first, which makes for the fewest rows.
    urgent = sorted(steps, key=lambda x: -remaining[id(x)])
    waiting = {id(x): _parts(x) for x in urgent if x.operation not in ("argument", "output")}
    constants = sorted({x for _, operands in waiting.values() for x in operands if not isinstance(x, Symbol)})
    kinds, rows = list(dict.fromkeys(kind for kind, _ in waiting.values())), list[tuple[Any, ...]]()
    slots = {id(x): x.arguments[0] for x in steps if x.operation == "argument"}

    def slot(x: Any) -> int | None:
        if not isinstance(x, Symbol):
            return count + constants.index(x)
        if x.operation == "output" and id(x.arguments[0]) in slots:
            return slots[id(x.arguments[0])] + x.arguments[1]
        return slots.get(id(x))

    while waiting:
        ready = {key: kind for key, (kind, operands) in waiting.items() if None not in map(slot, operands)}
        kind = next(iter(ready.values()))
        row = [key for key in ready if ready[key] == kind][: 1 if kind[0] == "network" else _WIDTH]
        operands = np.array([list(map(slot, waiting.pop(key)[1])) for key in row])
        if kind[0] != "network":  # a short row repeats itself
            operands = np.resize(operands, (_WIDTH, operands.shape[1])).T
        first = count + len(constants) + _WIDTH * len(rows)
        rows.append((kinds.index(kind), np.resize(operands, 2 * _WIDTH), first))
        slots |= {key: first + k for k, key in enumerate(row)}
    return Tape(constants, kinds, tuple(np.array(x, np.int32) for x in zip(*rows, strict=True)), slots[id(steps[-1])])


def value_and_gradient(tape: Tape, point: Real) -> tuple[Real, Real]:
    """Play the tape. The first axis of the point and of the gradient is that of the parameters."""
    functions = [partial(_apply, kind) for kind in tape.kinds]
    pullbacks = [lambda x, slopes, f=f: jax.vjp(f, x)[1](slopes)[0] for f in functions]

    def forwards(values: Real, row: tuple[Real, ...]) -> tuple[Real, None]:
        kind, operands, first = row
        results = jax.lax.switch(kind, functions, values.at[operands].get(mode="promise_in_bounds"))
        return jax.lax.dynamic_update_slice_in_dim(values, results, first, 0), None

    def backwards(slopes: Real, row: tuple[Real, ...]) -> tuple[Real, None]:
        """`slopes` has the derivative of the result with respect to each slot."""
        kind, operands, first = row
        of_results = jax.lax.dynamic_slice_in_dim(slopes, first, _WIDTH)
        of_operands = jax.lax.switch(kind, pullbacks, values.at[operands].get(mode="promise_in_bounds"), of_results)
        return slopes.at[operands].add(of_operands, mode="promise_in_bounds"), None

    constants = np.pad(tape.constants, (0, _WIDTH * len(tape.rows[0]))).astype(point.dtype)
    values = jnp.concatenate([point, jax.lax.broadcast_in_dim(constants, (len(constants), *point.shape[1:]), [0])])
    values, _ = jax.lax.scan(forwards, values, tape.rows)
    slopes, _ = jax.lax.scan(backwards, jnp.zeros_like(values).at[tape.result].set(1), tape.rows, reverse=True)
    return values[tape.result], slopes[: len(point)]
