"""The exported file in Python. Behind each function is one that stands alone, so that Numba can compile it."""

import pprint
from collections.abc import Iterator
from typing import Any, ClassVar

from jaxpeb._base.inputs.quantities import wanted_unit
from jaxpeb._surrogates.export.functions import DEFAULTS, Function, functions, growth_arguments
from jaxpeb._surrogates.export.head import head
from jaxpeb._surrogates.export.printer import LanguagePrinter
from jaxpeb._surrogates.formulas import network
from jaxpeb._surrogates.formulas.correction import Bumps
from jaxpeb._surrogates.formulas.evaluation import CHUNK
from jaxpeb._surrogates.formulas.symbols import Symbol

_USE = """
The functions broadcast, keep masks, and convert astropy's quantities. They refuse other units.
For Numba, compile one with numba.njit(rate, cache=True), which takes half a minute once; it needs SciPy."""
_UNITS = {name: wanted_unit(name) for name in (*growth_arguments("sigma"), "flux") if wanted_unit(name)}
_HELPERS = f'''
_UNITS = {pprint.pformat(_UNITS)}


def _as_numbers(name, x):
    """Return an array of floats without a unit. It is masked if x is."""
    listed = isinstance(x, (list, tuple)) or (getattr(x, "dtype", None) == object and np.ndim(x) > 0)
    if listed and not all(type(item) in (int, float) for item in x):
        items = [_as_numbers(name, item) for item in x]
        return np.ma.stack(items) if any(map(np.ma.isMaskedArray, items)) else np.stack(items)
    numbers, mask = x, getattr(x, "mask", None)
    for holder in (x, getattr(x, "data", None)):  # a DataArray or a masked array may hold a quantity
        for unit in (getattr(holder, "unit", None), getattr(holder, "units", None)):
            if unit is not None and str(unit) not in ("", "1", "dimensionless") and numbers is x:
                numbers = _converted(name, holder, unit)
    numbers = np.asarray(getattr(numbers, "unmasked", numbers), float)
    return np.ma.masked_array(numbers, mask) if isinstance(mask, (np.ndarray, np.bool_)) else numbers


def _converted(name, quantity, unit):
    wanted = _UNITS.get(name, "")
    for target in (wanted, "") if wanted == "rad" else (wanted,):
        try:
            return quantity.to(target).value
        except (AttributeError, TypeError, ValueError):
            continue
    advice = f"a plain number in {{wanted}}" if wanted else "a pure number"
    raise ValueError(f"{{name}} has the unit {{unit}}; give {{advice}}")


def _evaluated(function, given):
    """Evaluate a few thousand points at a time, which is quickest and takes little memory."""
    numbers = [_as_numbers(name, x) for name, x in given.items()]
    arrays = np.broadcast_arrays(*(np.ma.filled(x, np.nan) for x in numbers))
    with np.errstate(all="ignore"):
        if arrays[0].ndim == 0:
            value = function(*arrays)
        else:
            starts = range(0, max(arrays[0].size, 1), {CHUNK})
            parts = [function(*(x.flat[start : start + {CHUNK}] for x in arrays)) for start in starts]
            value = np.concatenate(parts).reshape(arrays[0].shape)
    if masks := [np.broadcast_to(x.mask, value.shape) for x in numbers if np.ma.isMaskedArray(x)]:
        return np.ma.masked_array(value, np.any(masks, axis=0))
    return value'''


class Python(LanguagePrinter):
    names: ClassVar = {"and": "&"}
    infinity = "np.inf"

    def call(self, name: str, *arguments: str) -> str:
        return f"np.{name}({', '.join(arguments)})"

    def output(self, name: str, k: int) -> str:
        return f"{name}_outputs[:, {k}].copy().reshape(possible.shape)[()]"

    def _assignment(self, name: str, text: str) -> str:
        line = f"    {name} = {text}"
        return line if "\n" not in self.wrapped(line) else f"    {name} = (\n{self.wrapped(text, 8)}\n    )"

    def _layers(self, name: str, rows: str) -> Iterator[str]:
        for k, _ in enumerate(layers := network.shipped(name)):
            inputs = f"({self.ramp('hidden')})" if k else f"inputs{rows}"
            result = f"{name}_outputs{rows}" if k == len(layers) - 1 else "hidden"
            yield f"        {result} = {inputs} @ _{name.upper()}_WEIGHTS_{k} + _{name.upper()}_BIASES_{k}"

    def _bumps(self, bumps: Bumps, rows: str) -> Iterator[str]:
        r, sharp, broad = self.bump_terms(bumps, "hidden", "bump_r")
        yield f"        hidden = np.zeros((len(inputs{rows}), len(_ROWS)))"
        yield "        for k in range(inputs.shape[1]):"
        yield f"            hidden += (inputs{rows}[:, k : k + 1] - _ROWS[:, k + 2]) ** 2"
        yield f"        bump_r = {r}"
        for k, bump in enumerate((sharp, broad)):
            yield f"        correction_outputs{rows}[:, {k}] = ({bump}) @ _ROWS[:, {k}].copy()"

    def _holes(self, rows: str) -> Iterator[str]:
        yield f"        hidden = np.zeros((len(inputs{rows}), len(_BOXES)))"
        yield "        for k in range(inputs.shape[1]):"
        yield f"            hidden = np.maximum(hidden, np.abs(inputs{rows}[:, k : k + 1] - _BOXES[:, k + 1]))"
        yield "        for k in range(len(hidden)):  # Numba has no maximum along an axis"
        yield "            holes_outputs[start + k, 0] = np.maximum((_BOXES[:, 0] - hidden[k]).max(), 0.0)"

    def _network(self, x: Symbol) -> Iterator[str]:
        rows = f"[start : start + {network.ROWS}]"
        yield f"    inputs = np.empty((possible.size, {len(x.arguments)}))"
        for k, argument in enumerate(x.arguments):
            yield self._assignment(f"inputs[:, {k}]", f"np.asarray({self.expression(argument)}).ravel()")
        yield f"    {x.name}_outputs = np.empty((possible.size, {network.OUTPUTS}))"
        yield f"    for start in range(0, possible.size, {network.ROWS}):  # too few for BLAS to start threads"
        if self.correction and x.name == "correction":
            yield from self._bumps(self.correction.bumps, rows)
        elif x.name == "holes":
            yield from self._holes(rows)
        else:
            yield from self._layers(x.name, rows)

    def _matrix(self, name: str, matrix: Any) -> Iterator[str]:
        yield from (f"{name} = np.array([", *(self.wrapped(f"[{self.listed(row)}],") for row in matrix), "])")

    def _function(self, f: Function) -> Iterator[str]:
        defaults = {name: f"={value}" for name, value in DEFAULTS.items()}
        arguments = ", ".join(name + defaults.get(name, "") for name in f.arguments)
        yield "\n\n" + self.wrapped(f"def {f.name}({arguments}):", 0) + f"\n    return _evaluated(_{f.name}, locals())"
        yield "\n\n" + self.wrapped(f"def _{f.name}({arguments}):", 0)
        yield from (f"    {name} = np.asarray({name}) * np.float64(1)" for name in f.arguments)
        for check in self.checks(f):
            yield self._assignment("possible", f"np.where({check}, 1.0, np.nan)")
            yield from (f"    {name} = {name} * possible" for name in f.arguments)
        for x in f.body.assigned:
            yield from (
                self._network(x)
                if x.operation == "network"
                else [self._assignment(x.name, self.expression(x, defining=True))]
            )
        yield self._assignment("value", self.expression(f.body.result))
        yield "    return value\n\n"
        yield f'{f.name}.__numba__, {f.name}.bare = "bare", _{f.name}  # which Numba compiles in its place'

    def lines(self) -> Iterator[str]:
        yield '"""' + "\n".join(head("", self.correction)) + _USE + '\n"""\n\nimport numpy as np\n' + _HELPERS
        for function in functions(self.correction):
            yield from self._function(function)
        yield "\n"
        for name in network.NAMES:
            for k, (weights, biases) in enumerate(network.shipped(name)):
                yield from self._matrix(f"_{name.upper()}_WEIGHTS_{k}", weights)
                yield self.wrapped(f"_{name.upper()}_BIASES_{k} = np.array([{self.listed(biases)}])", 0)
        if self.correction:
            yield from self._matrix("_ROWS", self.correction.bumps.table)
        if self.holes:
            yield from self._matrix("_BOXES", self.holes.boxes)
