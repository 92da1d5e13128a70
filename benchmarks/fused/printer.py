"""A JAX function of single numbers, printed as C++ that serves NVRTC and g++ alike."""

import itertools
from typing import NamedTuple

import numpy as np
from jax.extend.core import Literal

TYPES = {"float32": "float", "int32": "int", "bool": "bool"} | dict.fromkeys(("uint32", "uint16", "uint8"), "word")
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
_INFIX |= {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_FORMS = {name: f"{{}} {sign} {{}}" for name, sign in _INFIX.items()}
_FORMS |= {name: f"{name}f({{}})" for name in ("floor", "sqrt", "rsqrt", "log", "exp", "cbrt", "asin")}
_FORMS |= {
    "neg": "-{}",
    "pow": "powf({}, {})",
    "abs": "magnitude({})",
    "square": "{0} * {0}",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "min": "lesser({}, {})",
    "max": "greater({}, {})",
    "select_n": "{0} ? {2} : {1}",
    "shift_left": "(word){} << {}",
    "shift_right_logical": "(word){} >> {}",
    "shift_right_arithmetic": "(int){} >> {}",
    "convert_element_type": "{}",  # by the assignment
}
_RESHAPING = ("squeeze", "broadcast_in_dim", "reshape", "optimization_barrier")
_KEEP = "_divide_by_one"  # the identity by which `keep` guides XLA


class Memory(NamedTuple):
    """An array that is only looked up: `form` is the C++ for an element, with a {} for each index."""

    form: str


def _literal(value, dtype):
    x = np.asarray(value, dtype)
    if dtype == np.float32:
        return f"({float(x).hex()}f)" if np.isfinite(x) else f"as<float>({x.view(np.uint32)}u)"
    return f"({TYPES[dtype.name]})({int(x)}ll)"


def _power(x, n):
    """By squaring, which rounds as XLA does."""
    if n < 0:
        return f"1 / {_power(x, -n)}"
    return x if n == 1 else f"({_power(x, n // 2)} * {_power(x, n // 2)}{f' * {x}' * (n % 2)})"


class Printer:
    """Collects `lines`. A value is the name of a variable, a literal, or a `Memory`."""

    def __init__(self):
        self.lines, self._names = [], (f"v{k}" for k in itertools.count())

    def variable(self, aval, text="0"):
        if aval.size != 1:
            raise NotImplementedError(f"only single numbers can be printed, not {aval} = {text}")
        self.lines.append(f"{TYPES[aval.dtype.name]} {(name := next(self._names))} = {text};")
        return name

    def call(self, closed, arguments):
        """Print a jaxpr, and give its results."""
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.invars, arguments, strict=True))

        def values(atoms):
            return [_literal(x.val, x.aval.dtype) if isinstance(x, Literal) else known[x] for x in atoms]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self._equation(equation, values(equation.invars)), strict=True))
        return values(jaxpr.outvars)

    def _assign(self, avals, names, values):
        copies = list(map(self.variable, avals, values))  # a value may be one of the names
        self.lines += [f"{name} = {copy};" for name, copy in zip(names, copies, strict=True)]

    def _branch(self, avals, branches, chosen, arguments):
        results = list(map(self.variable, avals))
        for opening, branch in zip((f"if (!{chosen}) {{", "} else {"), branches, strict=True):
            self.lines.append(opening)
            self._assign(avals, results, self.call(branch, arguments))
        self.lines.append("}")
        return results

    def _loop(self, avals, start, head, going, body, constants):
        state = list(map(self.variable, avals, start))
        self.lines += ["ROLLED", f"{head} {{"]
        self.lines.append(f"if (!{going(state)}) break;")
        self._assign(avals, state, self.call(body, constants + state))
        self.lines.append("}")
        return state

    def _equation(self, equation, x):
        name, p, avals = equation.primitive.name, equation.params, [out.aval for out in equation.outvars]
        if name in _RESHAPING or p.get("name") == _KEEP:
            return x[: len(avals)]
        if name in ("jit", "closed_call", "custom_jvp_call"):
            return self.call(p["jaxpr"] if name == "jit" else p["call_jaxpr"], x)
        if name == "cond":
            return self._branch(avals, p["branches"], x[0], x[1:])
        if name == "while":
            tested, fixed, start = x[: p["cond_nconsts"]], x[p["cond_nconsts"] : -len(avals)], x[-len(avals) :]
            going = lambda state: self.call(p["cond_jaxpr"], tested + state)[0]  # noqa: E731
            return self._loop(avals, start, "for (;;)", going, p["body_jaxpr"], fixed)
        if name == "scan":  # of a `fori_loop`, so over no array
            head, going = "for (int turn = 0;; turn++)", lambda _: f"(turn < {p['length']})"
            return self._loop(avals, x[-len(avals) :], head, going, p["jaxpr"], x[: -len(avals)])
        if name == "slice":  # one row
            return [Memory(x[0].form.format(p["start_indices"][0], "{}"))]
        return [self.variable(avals[0], _expression(equation, x))]


def _expression(equation, x):
    name, p, kind = equation.primitive.name, equation.params, TYPES[equation.outvars[0].aval.dtype.name]
    if name in ("gather", "dynamic_slice"):  # clipped, so that even a pebble that is not finite stays in the table
        return x[0].form.format(f"lesser(greater((int){x[1]}, 0), {equation.invars[0].aval.size - 1})")
    if name == "integer_pow":
        return _power(x[0], p["y"])
    if name == "bitcast_convert_type":
        return f"as<{kind}>({x[0]})"
    if name == "round":
        return f"{'rintf' if int(p['rounding_method']) else 'roundf'}({x[0]})"
    if name == "not":
        return f"{'!' if kind == 'bool' else '~'}{x[0]}"
    if name not in _FORMS:
        raise NotImplementedError(f"the fused round cannot print JAX's primitive {name}")
    return _FORMS[name].format(*x)
