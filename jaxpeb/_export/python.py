"""The exported file in Python. Each function stands alone, so that Numba can compile it."""

import math
from collections.abc import Iterator
from typing import ClassVar

from jaxpeb._export.functions import Function, functions, head
from jaxpeb._export.printer import NETWORKS, Printer
from jaxpeb._export.symbols import Symbol
from jaxpeb._formulas import network
from jaxpeb._physics.point import Point

_USE = """
The functions broadcast. For Numba, compile one with numba.njit(rate); its matrix products need SciPy."""


class Python(Printer):
    names: ClassVar = {"and": "&"}

    def number(self, x: float) -> str:
        return "np.inf" if x == math.inf else repr(float(x))

    def call(self, name: str, *arguments: str) -> str:
        return f"np.{name}({', '.join(arguments)})"

    def output(self, name: str, k: int) -> str:
        return f"{name}_outputs[:, {k}].copy().reshape(possible.shape)[()]"

    def _assignment(self, name: str, text: str) -> str:
        line = f"    {name} = {text}"
        return line if "\n" not in self.wrapped(line) else f"    {name} = (\n{self.wrapped(text, 8)}\n    )"

    def _network(self, x: Symbol) -> Iterator[str]:
        yield f"    hidden = np.empty((possible.size, {len(x.arguments)}))"
        for k, argument in enumerate(x.arguments):
            yield self._assignment(f"hidden[:, {k}]", f"np.asarray({self.expression(argument)}).ravel()")
        for k, _ in enumerate(layers := network.shipped(x.name)):
            inputs = f"({self.ramp('hidden')})" if k else "hidden"
            result = f"{x.name}_outputs" if k == len(layers) - 1 else "hidden"
            yield f"    {result} = {inputs} @ _{x.name.upper()}_WEIGHTS_{k} + _{x.name.upper()}_BIASES_{k}"

    def _function(self, f: Function) -> Iterator[str]:
        defaults = {name: f"={value}" for name, value in Point._field_defaults.items()}
        yield "\n\n" + self.wrapped(
            f"def {f.name}({', '.join(name + defaults.get(name, '') for name in f.arguments)}):", 0
        )
        yield from (f"    {name}_ = np.asarray({name}) * np.float64(1)" for name in f.arguments)
        yield self._assignment("possible", f"np.where({self.possible(f, '_')}, 1.0, np.nan)")
        yield from (f"    {name} = {name}_ * possible" for name in f.arguments)
        for x in f.body.assigned:
            yield from (
                self._network(x)
                if x.operation == "network"
                else [self._assignment(x.name, self.expression(x, defining=True))]
            )
        yield self._assignment("value", self.expression(f.body.result))
        yield "    return value"

    def lines(self) -> Iterator[str]:
        yield '"""' + "\n".join(head("")) + _USE + '\n"""\n\nimport numpy as np'
        for function in functions():
            yield from self._function(function)
        yield "\n"
        for name in NETWORKS:
            for k, (weights, biases) in enumerate(network.shipped(name)):
                yield f"_{name.upper()}_WEIGHTS_{k} = np.array(["
                yield from (self.wrapped(f"[{self.listed(row)}],") for row in weights)
                yield "])\n" + self.wrapped(f"_{name.upper()}_BIASES_{k} = np.array([{self.listed(biases)}])", 0)
