"""The exported file in Fortran 2008."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import ClassVar

from jaxpeb._export.functions import Function, functions, head
from jaxpeb._export.printer import Printer, rows_at_once
from jaxpeb._formulas import network

_USE = [
    "",
    "All are pure and elemental, in real(real64). Compile with optimisation, and without -ffast-math.",
    "Traps on invalid operations, division by zero and overflow may be on, but not that on underflow.",
    "For Python: python -m numpy.f2py -c jaxpeb.f90 -m pebbles --backend meson",
]
# Fortran lacks these. tanh and atanh keep the digits of small arguments.
_HELPERS = """
    elemental real(dp) function cbrt(x)
        real(dp), intent(in) :: x
        cbrt = x**(1.0_dp / 3.0_dp)
    end function cbrt

    elemental real(dp) function expm1(x)
        real(dp), intent(in) :: x
        expm1 = tanh(x / 2.0_dp) * (exp(x) + 1.0_dp)
    end function expm1

    elemental real(dp) function log1p(x)
        real(dp), intent(in) :: x
        log1p = 2.0_dp * atanh(x / (x + 2.0_dp))
    end function log1p"""
_DOUBLE = "integer, parameter :: dp = selected_real_kind(15)"
_ROWS = 8  # of weights in one statement, which may have only 255 lines


class Fortran(Printer):
    names: ClassVar = {"and": ".and.", "maximum": "max", "minimum": "min"}
    continued = " &"

    def number(self, x: float) -> str:
        return "huge(1.0_dp)" if x == math.inf else f"{float(x)!r}_dp"

    def output(self, name: str, k: int) -> str:
        return f"{name}_outputs({k + 1})"

    def _weights(self, name: str) -> Iterator[str]:
        for k, (weights, biases) in enumerate(network.shipped(name)):
            parts = {f"rows_{k}_{row}": weights[row : row + _ROWS].ravel() for row in range(0, len(weights), _ROWS)}
            for part, values in (parts | {f"biases_{k}": biases}).items():
                yield self.wrapped(f"real(dp), parameter :: {part}(*) = (/ {self.listed(values)} /)", 8)
            shape = f"{len(biases)}, {len(weights)}"
            matrix = f"reshape((/ {', '.join(parts)} /), (/ {shape} /))"
            yield self.wrapped(f"real(dp), parameter :: weights_{k}({shape}) = {matrix}", 8)

    def _network(self, name: str) -> Iterator[str]:
        layers = network.shipped(name)
        yield f"\n    pure recursive function {name}_network(inputs) result(outputs)"
        yield f"        real(dp), intent(in) :: inputs({len(layers[0].weights)})"
        arrays = [f"hidden_{k}" for k in range(len(layers) - 1)] + ["outputs"]
        sized = (f"{array}({len(layer.biases)})" for array, layer in zip(arrays, layers, strict=True))
        yield f"        real(dp) :: {', '.join(sized)}"
        yield "        integer :: i"
        yield from self._weights(name)
        for k, (given, sums) in enumerate(pairwise(["inputs", *arrays])):
            stride = rows_at_once(layers[k].weights)
            terms = (f"{given}(i~+~{m})~*~weights_{k}(:,~i~+~{m})" for m in range(stride))
            yield f"        {sums} = biases_{k}\n        do i = 1, {len(layers[k].weights)}, {stride}"
            yield self.wrapped(f"{sums} = {sums} + ({' + '.join(terms)})", 12) + "\n        end do"
            if sums != "outputs":
                yield f"        {sums} = {self.ramp(sums)}"
        yield f"    end function {name}_network"

    def _function(self, f: Function) -> Iterator[str]:
        arguments, kind = ", ".join(f.arguments), "logical" if f.logical else "real(dp)"
        yield "\n" + self.wrapped(f"pure elemental function jaxpeb_{f.name}({arguments}) result(value)")
        yield f"        {_DOUBLE}"  # f2py does not see the module's, and would take it for single precision
        yield self.wrapped(f"real(dp), intent(in) :: {arguments}", 8) + f"\n        {kind} :: value"
        yield self.wrapped(f"value = one_{f.name}({arguments})", 8) + f"\n    end function jaxpeb_{f.name}"
        # Under -fno-automatic only a recursive function may have variables, and an elemental one cannot be that.
        yield "\n" + self.wrapped(f"pure recursive {kind} function one_{f.name}({arguments}) result(value)")
        yield self.wrapped(f"real(dp), intent(in) :: {arguments}", 8)
        variables = [
            f"{x.name}_outputs({len(network.shipped(x.name)[-1].biases)})" if x.operation == "network" else x.name
            for x in f.body.assigned
        ]
        yield from [self.wrapped(f"real(dp) :: {', '.join(variables)}", 8)] * bool(variables)
        yield f"        value = {'.false.' if f.logical else 'ieee_value(1.0_dp, ieee_quiet_nan)'}"
        yield self.wrapped(f"if (any(ieee_is_nan([{arguments}]))) return", 8)  # comparing one could stop the program
        yield self.wrapped(f"if (.not. ({self.possible(f)})) return", 8)
        for x in f.body.assigned:
            if x.operation == "network":
                yield self.wrapped(f"{x.name}_outputs = {x.name}_network([{self.listed(x.arguments)}])", 8)
            else:
                yield self.wrapped(f"{x.name} = {self.expression(x, defining=True)}", 8)
        yield self.wrapped(f"value = {self.expression(f.body.result)}", 8) + f"\n    end function one_{f.name}"

    def lines(self) -> Iterator[str]:
        exported = list(functions())
        yield from (f"! {line}".rstrip() for line in head("jaxpeb_") + _USE)
        yield "module jaxpeb"
        yield "    use, intrinsic :: ieee_arithmetic, only: ieee_is_nan, ieee_quiet_nan, ieee_value"
        yield "    implicit none\n    private"
        yield self.wrapped(f"public :: {', '.join(f'jaxpeb_{f.name}' for f in exported)}")
        yield f"    {_DOUBLE}"
        yield "\ncontains"
        for function in exported:
            yield from self._function(function)
        for name in network.NAMES:
            yield from self._network(name)
        yield _HELPERS + "\nend module jaxpeb"
