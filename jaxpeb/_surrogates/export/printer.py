"""Printing expressions: what the three languages share."""

import textwrap
from collections.abc import Iterable
from typing import Any, ClassVar

from jaxpeb._surrogates.export.functions import Function
from jaxpeb._surrogates.formulas import network
from jaxpeb._surrogates.formulas.correction import Bumps, Correction, matern_of, scaled_distance
from jaxpeb._surrogates.formulas.symbols import Symbol

_WIDTH = 110
_BINDING = {"and": 0, "==": 1, "<": 1, "<=": 1, ">": 1, ">=": 1, "+": 2, "-": 2, "negative": 2, "*": 3, "/": 3, "**": 4}


def rows_at_once(weights: Any) -> int:
    """Of a layer's weights, in one pass over its sums. A few take a third off the time of a call."""
    return max(count for count in range(1, 5) if len(weights) % count == 0)


class Printer:
    """What the languages share. A subclass gives the rest."""

    names: ClassVar[dict[str, str]] = {}  # of the operations that the language spells its own way
    continued = ""  # ends a line that goes on

    def __init__(self, correction: Correction | None = None) -> None:
        self.correction = correction

    def bump_terms(self, bumps: Bumps, distance2: str, r: str) -> tuple[str, str, str]:
        """The distance `r` that the first bump takes, and the two bumps."""
        given = Symbol("argument", distance2)
        return (
            self.expression(scaled_distance(given)),
            self.expression(matern_of(Symbol("argument", r))),
            self.expression(bumps.broad(given)),
        )

    def number(self, x: float) -> str:
        return repr(float(x))

    def call(self, name: str, *arguments: str) -> str:
        return f"{self.names.get(name, name)}({', '.join(arguments)})"

    def power(self, base: Any, exponent: int) -> str:
        return f"{self.expression(base, 5)}**{exponent}"

    def output(self, name: str, k: int) -> str:
        raise NotImplementedError

    def expression(self, x: Any, binding: int = 0, defining: bool = False) -> str:
        """In brackets if it binds less tightly than `binding`."""
        if not isinstance(x, Symbol):
            return f"({self.number(x)})" if x < 0 and binding else self.number(x)
        if x.operation == "argument":
            return x.arguments[0]
        if x.operation == "output":
            return self.output(x.arguments[0].name, x.arguments[1])
        if x.name and not defining:
            return x.name
        if (own := _BINDING.get(x.operation)) is None:
            return self.call(x.operation, *map(self.expression, x.arguments))
        if x.operation == "negative":
            text = f"-{self.expression(x.arguments[0], own + 1)}"
        elif x.operation == "**":
            text = self.power(*x.arguments)
        else:
            left, right = (self.expression(a, own + k + 2 * (own == 0)) for k, a in enumerate(x.arguments))
            text = f"{left} {self.names.get(x.operation, x.operation)} {right}"
        return f"({text})" if own < binding else text

    def wrapped(self, text: str, indent: int = 4) -> str:
        """In lines. A ~ is a space at which none ends."""
        lines = textwrap.wrap(
            text,
            _WIDTH,
            initial_indent=" " * indent,
            subsequent_indent=" " * (indent + 4),
            break_long_words=False,
            break_on_hyphens=False,
        )
        return f"{self.continued}\n".join(lines).replace("~", " ")

    def listed(self, values: Iterable[Any]) -> str:
        return ", ".join(map(self.expression, values))

    def possible(self, function: Function, suffix: str = "") -> str:
        return f" {self.names['and']} ".join(self.expression(x) for x in function.conditions(suffix))

    def ramp(self, x: str) -> str:
        return self.expression(network.ramp(Symbol("argument", x)))
