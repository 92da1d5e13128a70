"""Printing expressions: what the three languages share."""

import math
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
    """Count the rows of weights that one pass over a layer's sums takes. A few save a third of a call's time."""
    return max(count for count in range(1, 5) if len(weights) % count == 0)


class LanguagePrinter:
    """This prints what the languages share, and a subclass for each language prints the rest."""

    names: ClassVar[dict[str, str]] = {}  # The language spells these operations its own way.
    infinity = ""
    precision = ""  # This follows every finite number.
    continued = ""  # This ends a line that goes on.

    def __init__(self, correction: Correction | None = None) -> None:
        self.correction = correction
        self.holes = correction.holes if correction else None

    def bump_terms(self, bumps: Bumps, distance2: str, r: str) -> tuple[str, str, str]:
        """The distance `r` that the first bump takes, and the two bumps."""
        given = Symbol("argument", distance2)
        return (
            self.expression(scaled_distance(given)),
            self.expression(matern_of(Symbol("argument", r))),
            self.expression(bumps.broad(given)),
        )

    def number(self, x: float) -> str:
        if math.isinf(x):
            return self.infinity if x > 0 else f"-{self.infinity}"
        return repr(float(x)) + self.precision

    def call(self, name: str, *arguments: str) -> str:
        return f"{self.names.get(name, name)}({', '.join(arguments)})"

    def power(self, base: Any, exponent: int) -> str:
        return f"{self.expression(base, 5)}**{exponent}"

    def output(self, name: str, k: int) -> str:
        raise NotImplementedError

    def expression(self, x: Any, binding: int = 0, defining: bool = False) -> str:
        """Print an expression, in brackets if it binds less tightly than `binding`."""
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
            # Comparisons get brackets beside "and", because Python's & binds more tightly than they do.
            inner = _BINDING["+"] if x.operation == "and" else own
            left, right = self.expression(x.arguments[0], inner), self.expression(x.arguments[1], inner + 1)
            text = f"{left} {self.names.get(x.operation, x.operation)} {right}"
        return f"({text})" if own < binding else text

    def wrapped(self, text: str, indent: int = 4) -> str:
        """Break a statement into lines. A ~ stands for a space at which no line may end."""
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

    def checks(self, function: Function) -> list[str]:
        """Print the conditions for possible input, which have to be tested one after the other."""
        return [f" {self.names['and']} ".join(map(self.expression, group)) for group in function.checks()]

    def ramp(self, x: str) -> str:
        return self.expression(network.ramp(Symbol("argument", x)))
