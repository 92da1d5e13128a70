"""The exported file in Fortran 2008."""

from collections.abc import Iterator
from itertools import pairwise
from typing import ClassVar

import numpy as np

from jaxpeb._surrogates.export.functions import Function, functions
from jaxpeb._surrogates.export.head import head
from jaxpeb._surrogates.export.printer import LanguagePrinter, rows_at_once
from jaxpeb._surrogates.formulas import network
from jaxpeb._surrogates.formulas.correction import Bumps, Holes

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
        if (abs(x) < 0.5_dp) then
            log1p = 2.0_dp * atanh(x / (x + 2.0_dp))
        else
            log1p = log(1.0_dp + x)
        end if
    end function log1p"""
_DOUBLE = "integer, parameter :: dp = selected_real_kind(15)"
_ROWS = 8  # One statement holds so many rows of weights, as it may have only 255 lines.


class Fortran(LanguagePrinter):
    names: ClassVar = {"and": ".and.", "maximum": "max", "minimum": "min"}
    continued = " &"
    infinity = "huge(1.0_dp)"
    precision = "_dp"

    def output(self, name: str, k: int) -> str:
        return f"{name}_outputs({k + 1})"

    def _matrix(self, name: str, matrix: np.ndarray) -> Iterator[str]:
        """Declare a constant matrix. Its rows become Fortran's columns."""
        parts = {f"{name}_{row}": matrix[row : row + _ROWS].ravel() for row in range(0, len(matrix), _ROWS)}
        for part, values in parts.items():
            yield self.wrapped(f"real(dp), parameter :: {part}(*) = (/ {self.listed(values)} /)", 8)
        shape = f"{matrix.shape[1]}, {len(matrix)}"
        yield self.wrapped(
            f"real(dp), parameter :: {name}({shape}) = reshape((/ {', '.join(parts)} /), (/ {shape} /))", 8
        )

    def _bumps(self, bumps: Bumps) -> Iterator[str]:
        (count, directions), (r, sharp, broad) = bumps.centres.shape, self.bump_terms(bumps, "distance2", "r")
        yield "\n    pure recursive function correction_network(inputs) result(outputs)"
        yield f"        real(dp), intent(in) :: inputs({directions})"
        yield "        real(dp) :: outputs(2), distance2, r\n        integer :: j"
        yield from self._matrix("rows", bumps.table)
        yield f"        outputs = 0\n        do j = 1, {count}"
        yield f"            distance2 = sum((inputs - rows(3:, j))**2)\n            r = {r}"
        yield f"            outputs(1) = outputs(1) + rows(1, j) * ({sharp})"
        yield f"            outputs(2) = outputs(2) + rows(2, j) * ({broad})"
        yield "        end do\n    end function correction_network"

    def _holes(self, holes: Holes) -> Iterator[str]:
        count, columns = holes.boxes.shape
        yield "\n    pure recursive function holes_network(inputs) result(outputs)"
        yield f"        real(dp), intent(in) :: inputs({columns - 1})"
        yield "        real(dp) :: outputs(2)\n        integer :: j"
        yield from self._matrix("boxes", holes.boxes)
        yield f"        outputs = 0\n        do j = 1, {count}"
        yield "            outputs(1) = max(outputs(1), boxes(1, j) - maxval(abs(inputs - boxes(2:, j))))"
        yield "        end do\n    end function holes_network"

    def _network(self, name: str) -> Iterator[str]:
        layers = network.shipped(name)
        yield f"\n    pure recursive function {name}_network(inputs) result(outputs)"
        yield f"        real(dp), intent(in) :: inputs({len(layers[0].weights)})"
        arrays = [f"hidden_{k}" for k in range(len(layers) - 1)] + ["outputs"]
        sized = (f"{array}({len(layer.biases)})" for array, layer in zip(arrays, layers, strict=True))
        yield f"        real(dp) :: {', '.join(sized)}"
        yield "        integer :: i"
        for k, (weights, biases) in enumerate(layers):
            yield from self._matrix(f"weights_{k}", weights)
            yield self.wrapped(f"real(dp), parameter :: biases_{k}(*) = (/ {self.listed(biases)} /)", 8)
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
            f"{x.name}_outputs({network.OUTPUTS})" if x.operation == "network" else x.name for x in f.body.assigned
        ]
        if variables:
            yield self.wrapped(f"real(dp) :: {', '.join(variables)}", 8)
        yield f"        value = {'.false.' if f.logical else 'ieee_value(1.0_dp, ieee_quiet_nan)'}"
        yield self.wrapped(f"if (any(ieee_is_nan([{arguments}]))) return", 8)  # comparing one could stop the program
        yield from (self.wrapped(f"if (.not. ({check})) return", 8) for check in self.checks(f))
        for x in f.body.assigned:
            if x.operation == "network":
                yield self.wrapped(f"{x.name}_outputs = {x.name}_network([{self.listed(x.arguments)}])", 8)
            else:
                yield self.wrapped(f"{x.name} = {self.expression(x, defining=True)}", 8)
        yield self.wrapped(f"value = {self.expression(f.body.result)}", 8) + f"\n    end function one_{f.name}"

    def lines(self) -> Iterator[str]:
        exported = list(functions(self.correction))
        yield from (f"! {line}".rstrip() for line in head("jaxpeb_", self.correction) + _USE)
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
        if self.correction:
            yield from self._bumps(self.correction.bumps)
        if self.holes:
            yield from self._holes(self.holes)
        yield _HELPERS + "\nend module jaxpeb"
