"""A JAX function of one lane, printed as C++ statements: its variables, calls, branches and loops."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxpeb._base.runtime.xla import KEEP
from jaxpeb._engine.fused.parameters import check_parameters
from jaxpeb._engine.fused.primitives import RULES, Operation
from jaxpeb._engine.fused.values import Index, Unprintable, Value, check_index, flat, literal, type_of

_SMALL = 64  # An array of up to this many numbers has a variable for each.
_MOST_NAMES = 40_000  # A longer function would take minutes to compile.
_IDENTITIES = ("optimization_barrier", "stop_gradient", "copy")
_CONTROL = ("cond", "while", "scan")
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def _only_divides(jaxpr: Any) -> bool:
    """Tell whether this is still all of `keep`. A gradient splits it into other functions of the same name."""
    if len(jaxpr.invars) != 1 or not jaxpr.eqns:
        return False
    last = jaxpr.eqns[-1]
    return last.primitive.name == "div" and last.invars[0] is jaxpr.invars[0] and last.outvars == jaxpr.outvars


class Printer:
    """A printer collects the `lines` of C++ of one function."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._count = itertools.count()

    def _new_name(self) -> str:
        if (number := next(self._count)) > _MOST_NAMES:
            raise Unprintable(f"it takes more than {_MOST_NAMES:,} operations")
        return f"v{number}"

    def _variable(self, dtype: Any, text: str) -> str:
        self.lines.append(f"{type_of(dtype)} {(name := self._new_name())} = {text};")
        return name

    def named(self, dtype: Any, text: str) -> str:
        """Return a variable that holds this value."""
        return text if text.isidentifier() else self._variable(dtype, text)

    def _listed(self, aval: Any, texts: Sequence[str]) -> Value:
        def element(*k: Any) -> str:
            if not texts:
                raise Unprintable("it reads from an empty array")
            if isinstance(index := flat(k, aval.shape), int):
                return texts[index]
            self.lines.append(f"const {type_of(aval.dtype)} {(table := self._new_name())}[] = {{{', '.join(texts)}}};")
            return self._variable(aval.dtype, f"{table}[{index}]")

        return Value(aval.shape, aval.dtype, element)

    def array(self, aval: Any, element: Callable[..., str]) -> Value:
        """Make an array of the shape and type of `aval`.

        The elements of a large one are worked out only where they are used.
        """

        def named(*k: Any) -> str:
            check_index(k, aval.shape)
            return self.named(aval.dtype, element(*k))

        lazy = Value(aval.shape, aval.dtype, named)
        return lazy if math.prod(aval.shape) > _SMALL else self._listed(aval, elements(lazy))

    def _constant(self, aval: Any, numbers: Any) -> Value:
        if math.prod(aval.shape) > _SMALL**2:
            raise Unprintable("a function under jit closes over a large array")
        return self._listed(aval, [literal(x, aval.dtype) for x in np.ravel(numbers)])

    def call(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        """Print a jaxpr, and give its results."""
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        constants = [self._constant(name.aval, x) for name, x in zip(jaxpr.constvars, consts, strict=True)]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def values(atoms: Any) -> list[Value]:
            return [self._constant(x.aval, x.val) if isinstance(x, Literal) else known[x] for x in atoms]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self._equation(equation, values(equation.invars)), strict=True))
        return values(jaxpr.outvars)

    def _equation(self, equation: Any, x: list[Value]) -> Sequence[Value]:
        name, params, avals = equation.primitive.name, equation.params, [out.aval for out in equation.outvars]
        # Newer JAX keeps some functions, such as searchsorted, whole until it compiles.
        if name == "call_hi_primitive":
            expanded = jax.make_jaxpr(partial(equation.primitive.to_lojax, **params))
            return self.call(expanded(*(atom.aval for atom in equation.invars)), x)
        if name == "one_minus_square":  # Newer JAX has this in the derivatives of tanh, asin and their like.
            return self.call(jax.make_jaxpr(lambda y: (1 - y) * (1 + y))(equation.invars[0].aval), x)
        if name not in (*_IDENTITIES, *_CALLS, *_CONTROL, *RULES):
            raise Unprintable(f"it uses JAX's primitive {name}")
        check_parameters(name, params)
        if name in _IDENTITIES or (params.get("name") == KEEP and _only_divides(params["jaxpr"].jaxpr)):
            return x
        if name in _CALLS:
            return self.call(params[_CALLS[name]], x)
        if name in _CONTROL:
            return getattr(self, f"_{name}")(params, x, avals)
        operations = (Operation(name, params, x, aval, number, self.named) for number, aval in enumerate(avals))
        return [self.array(o.out, partial(RULES[name], o)) for o in operations]

    def _copy(self, x: Value) -> Value:
        """Copy an array into variables of its own, which may be assigned to."""
        return self._listed(x, [self._variable(x.dtype, text) for text in elements(x)])

    def _zeros(self, aval: Any) -> Value:
        return self._copy(Value(aval.shape, aval.dtype, lambda *_: "0"))

    def _assign(self, variables: Sequence[Value], values: Sequence[Value]) -> None:
        copies = list(map(self._copy, values))  # A value may be one of the variables.
        for variable, copy in zip(variables, copies, strict=True):
            self.lines += map("{} = {};".format, elements(variable), elements(copy))

    def _cond(self, params: Any, x: list[Value], avals: Any) -> list[Value]:
        results, chosen = list(map(self._zeros, avals)), x[0].element()
        for number, branch in enumerate(branches := params["branches"]):
            if number > 0:
                self.lines.append("} else")
            self.lines.append(f"if ({chosen} == {number}) {{" if number < len(branches) - 1 else "{")
            self._assign(results, self.call(branch, x[1:]))
        self.lines.append("}")
        return results

    def _while(self, params: Any, x: list[Value], avals: Any) -> list[Value]:
        """Print a loop.

        Under `vmap` its condition has a value for each member, and it goes on until all have finished.
        """
        tested, first = params["cond_nconsts"], len(x) - len(avals)
        state = list(map(self._copy, x[first:]))
        self.lines.append("ROLLED for (;;) {")
        going = self._copy(self.call(params["cond_jaxpr"], x[:tested] + state)[0])
        self.lines.append(f"if (!({' || '.join(['false', *elements(going)])})) break;")
        after = self.call(params["body_jaxpr"], x[tested:first] + state)
        self._assign(state, [_where_going(going, new, old) for new, old in zip(after, state, strict=True)])
        self.lines.append("}")
        return state

    def _scan(self, params: Any, x: list[Value], avals: Any) -> list[Value]:
        """Print a scan. What is scanned over, and what is collected, has one axis more outside the loop than inside."""
        body, length = params["jaxpr"], params["length"]
        carried = sum(outer.shape == inner.shape for outer, inner in zip(avals, body.out_avals, strict=True))
        whole = sum(outer.shape == inner.shape for outer, inner in zip(x, body.in_avals, strict=True))
        state, collected = list(map(self._copy, x[whole - carried : whole])), list(map(self._zeros, avals[carried:]))
        turn = Index(self._new_name())
        self.lines.append(f"ROLLED for (int {turn} = 0; {turn} < {length}; {turn}++) {{")
        index = length - 1 - turn if params["reverse"] else turn
        rows = [self.array(a, partial(v.element, index)) for a, v in zip(body.in_avals[whole:], x[whole:], strict=True)]
        results = self.call(body, x[: whole - carried] + state + rows)
        for stack, row in zip(collected, results[carried:], strict=True):
            for k in np.ndindex(stack.shape):
                self.lines.append(f"if ({index} == {k[0]}) {stack.element(*k)} = {row.element(*k[1:])};")
        self._assign(state, results[:carried])
        self.lines.append("}")
        return state + collected


def _where_going(going: Value, new: Value, old: Value) -> Value:
    """A member of a loop that has finished keeps its value. The members are on the first axes."""
    members = len(going.shape)
    if new.shape[:members] != going.shape:
        raise Unprintable(f"it has a loop with a condition of the shape {going.shape} for a value of {new.shape}")
    if not members:
        return new
    return new._replace(element=lambda *k: f"{going.element(*k[:members])} ? {new.element(*k)} : {old.element(*k)}")


def elements(x: Value) -> list[str]:
    """Return the C++ of all elements of an array, in the order of memory."""
    return [x.element(*k) for k in np.ndindex(x.shape)]
