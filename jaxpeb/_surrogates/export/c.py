"""The exported file in C99, which is C++ too."""

from collections.abc import Iterator
from typing import Any, ClassVar

from jaxpeb._surrogates.export.functions import Function, functions
from jaxpeb._surrogates.export.head import head
from jaxpeb._surrogates.export.printer import LanguagePrinter, rows_at_once
from jaxpeb._surrogates.formulas import network
from jaxpeb._surrogates.formulas.correction import Bumps, Holes

_USE = [
    "",
    "Compile it with optimisation and without -ffast-math, link with -lm, and copy the declarations below.",
    "For CUDA, include it in your .cu file; a kernel can then call the functions too.",
    "Traps on invalid operations, division by zero and overflow may be on, but not that on underflow.",
]
_DECLARATIONS = """#ifdef __CUDACC__
#define JAXPEB_PUBLIC extern "C" __host__ __device__
#define JAXPEB_PRIVATE static __host__ __device__
#define JAXPEB_NETWORK static __host__ __device__ __noinline__
#else
#define JAXPEB_PUBLIC
#define JAXPEB_PRIVATE static
#define JAXPEB_NETWORK static

#ifdef __cplusplus
extern "C" {{
#endif
{}
#ifdef __cplusplus
}}
#endif

#endif
"""
_HELPERS = """
JAXPEB_PRIVATE double square(double x) { return x * x; }

JAXPEB_PRIVATE double cube(double x) { return x * x * x; }
"""
_ROLLED = "#ifdef __CUDA_ARCH__\n#pragma unroll 1\n#endif"  # Without this, nvcc takes minutes.
_NETWORK = "JAXPEB_NETWORK void {}_network(const double *inputs, double *outputs)"


class C(LanguagePrinter):
    names: ClassVar = {"and": "&&", "abs": "fabs", "maximum": "fmax", "minimum": "fmin"}
    infinity = "HUGE_VAL"

    def power(self, base: Any, exponent: int) -> str:
        return self.call({2: "square", 3: "cube"}[exponent], self.expression(base))

    def output(self, name: str, k: int) -> str:
        return f"{name}_outputs[{k}]"

    def _network(self, name: str) -> Iterator[str]:
        layers = network.shipped(name)
        yield f"\n{_NETWORK.format(name)} {{"
        for k, (weights, biases) in enumerate(layers):  # inside the function, where a CUDA kernel can read them
            yield f"    static const double weights_{k}[{len(weights)}][{len(biases)}] = {{"
            yield from (self.wrapped(f"{{{self.listed(row)}}},", 8) for row in weights)
            yield "    };\n" + self.wrapped(f"static const double biases_{k}[] = {{{self.listed(biases)}}};")
        yield f"    double {', '.join(f'hidden_{k}[{len(layer.biases)}]' for k, layer in enumerate(layers[:-1]))};"
        for k, (weights, biases) in enumerate(layers):
            given, sums = f"hidden_{k - 1}" if k else "inputs", f"hidden_{k}" if k < len(layers) - 1 else "outputs"
            each, stride = f"for (int j = 0; j < {len(biases)}; j++) {sums}[j]", rows_at_once(weights)
            terms = (f"{given}[i~+~{m}]~*~weights_{k}[i~+~{m}][j]" for m in range(stride))
            yield f"    {each} = biases_{k}[j];\n{_ROLLED}\n    for (int i = 0; i < {len(weights)}; i += {stride})"
            yield self.wrapped(f"{each} += {' + '.join(terms)};", 8)
            if sums != "outputs":
                yield f"    {each} = {self.ramp(f'{sums}[j]')};"
        yield "}"

    def _bumps(self, bumps: Bumps) -> Iterator[str]:
        (count, directions), (r, sharp, broad) = bumps.centres.shape, self.bump_terms(bumps, "distance2", "r")
        yield f"\n{_NETWORK.format('correction')} {{\n    static const double rows[{count}][{directions + 2}] = {{"
        yield from (self.wrapped(f"{{{self.listed(row)}}},", 8) for row in bumps.table)
        yield f"    }};\n    double value = 0, error = 0;\n{_ROLLED}\n    for (int j = 0; j < {count}; j++) {{"
        squares = " + ".join(f"square(inputs[{k}]~-~rows[j][{k + 2}])" for k in range(directions))
        yield self.wrapped(f"const double distance2 = {squares}, r = {r};", 8)
        yield f"        value += rows[j][0] * ({sharp});\n        error += rows[j][1] * ({broad});"
        yield "    }\n    outputs[0] = value;\n    outputs[1] = error;\n}"

    def _holes(self, holes: Holes) -> Iterator[str]:
        count, columns = holes.boxes.shape
        yield f"\n{_NETWORK.format('holes')} {{\n    static const double boxes[{count}][{columns}] = {{"
        yield from (self.wrapped(f"{{{self.listed(row)}}},", 8) for row in holes.boxes)
        yield f"    }};\n    double depth = 0;\n{_ROLLED}\n    for (int j = 0; j < {count}; j++) {{"
        yield f"        double distance = 0;\n        for (int k = 1; k < {columns}; k++) {{"
        yield "            const double offset = fabs(inputs[k - 1] - boxes[j][k]);"
        yield "            distance = offset > distance ? offset : distance;\n        }"
        yield "        if (boxes[j][0] - distance > depth) depth = boxes[j][0] - distance;"
        yield "    }\n    outputs[0] = depth;\n}"

    def _signature(self, f: Function, end: str) -> str:
        arguments = ", ".join(f"double~{name}" for name in f.arguments)
        return self.wrapped(f"{'int' if f.logical else 'double'} jaxpeb_{f.name}({arguments}){end}", 0)

    def _function(self, f: Function) -> Iterator[str]:
        yield "\nJAXPEB_PUBLIC\n" + self._signature(f, " {")
        # Comparing a NaN could stop the program.
        any_nan = " || ".join(f"isnan({name})" for name in f.arguments)
        for refused in (any_nan, *(f"!({check})" for check in self.checks(f))):
            yield self.wrapped(f"if ({refused}) return {0 if f.logical else 'NAN'};")
        for x in f.body.assigned:
            if x.operation == "network":
                yield f"    const double {x.name}_inputs[] = {{"
                yield from (self.wrapped(f"{self.expression(a)},", 8) for a in x.arguments)
                yield f"    }};\n    double {x.name}_outputs[{network.OUTPUTS}];"
                yield f"    {x.name}_network({x.name}_inputs, {x.name}_outputs);"
            else:
                yield self.wrapped(f"const double {x.name} = {self.expression(x, defining=True)};")
        yield self.wrapped(f"return {self.expression(f.body.result)};") + "\n}"

    def lines(self) -> Iterator[str]:
        exported = list(functions(self.correction))
        yield (
            "/*\n"
            + "\n".join(f" * {line}".rstrip() for line in head("jaxpeb_", self.correction) + _USE)
            + "\n */\n#include <math.h>\n"
        )
        yield _DECLARATIONS.format("\n".join(self._signature(f, ";") for f in exported))
        yield from (_NETWORK.format(name) + ";" for name in network.NAMES)
        if self.correction:
            yield _NETWORK.format("correction") + ";"
        if self.holes:
            yield _NETWORK.format("holes") + ";"
        yield _HELPERS.rstrip()
        for function in exported:
            yield from self._function(function)
        for name in network.NAMES:
            yield from self._network(name)
        if self.correction:
            yield from self._bumps(self.correction.bumps)
        if self.holes:
            yield from self._holes(self.holes)
