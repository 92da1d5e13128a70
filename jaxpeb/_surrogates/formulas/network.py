"""The emulator's networks, on NumPy or JAX, and their file of weights (see docs/formats.md)."""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpeb._base.physics.elementary import library, log, sqrt
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.lazy import jnp

WEIGHTS = Path(__file__).with_name("weights.json")
FORMAT_VERSION = 3
NAMES = ("settling", "surface", "epsilon")
OUTPUTS = 2  # Each network has so many.
# So many rows are multiplied at a time. BLAS starts threads for more, which on a busy machine wait for each other.
ROWS = 64


class Ratio(NamedTuple):
    """An input of a network: ln(a / b) times `scale`, levelling off at ln(least) and at its negative."""

    a: Real  # at least 0
    b: Real  # above 0
    least: Real = 1e-3
    scale: Real = 1.0  # at most 3

    def value(self) -> Real:
        total = self.a + self.b
        value = log((self.a / total + self.least) / (self.b / total + self.least))
        return value if isinstance(self.scale, float) and self.scale == 1 else self.scale * value


def stacked(ratios: list[Ratio]) -> Real:
    """Stack the ratios' values along a last axis. As one vector, JAX compiles them quicker."""
    xp = library(*(x for ratio in ratios for x in ratio))
    if xp is np:
        return np.stack(np.broadcast_arrays(*(ratio.value() for ratio in ratios)), axis=-1)
    shape = np.broadcast_shapes(*(np.shape(x) for ratio in ratios for x in ratio))
    parts = Ratio(*zip(*ratios, strict=True))
    varying = parts.a, parts.b, parts.scale
    a, b, scale = (jnp.stack([jnp.broadcast_to(x, shape) for x in part], axis=-1) for part in varying)
    return Ratio(a, b, jnp.broadcast_to(np.array(parts.least, a.dtype), a.shape), scale).value()


class DenseLayer(NamedTuple):
    """A fully connected layer of a network, whose outputs are inputs @ weights + biases."""

    weights: Real
    biases: Real


def ramp(x: Real) -> Real:
    """The activation between layers is smooth, and quicker than tanh."""
    return x + sqrt(x * x + 1)


def _times(inputs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if inputs.ndim != 2 or len(inputs) <= ROWS:
        return inputs.dot(weights)
    whole = len(inputs) // ROWS * ROWS
    blocks = inputs[:whole].reshape(-1, ROWS, len(weights)) @ weights
    return np.concatenate([blocks.reshape(whole, -1), inputs[whole:] @ weights])


def evaluate(layers: list[DenseLayer], inputs: Real) -> Real:
    """Run a network. The last axis is that of the inputs, and then of the outputs."""
    on_host = library(inputs, layers[0].weights) is np
    for number, (weights, biases) in enumerate(layers):
        inputs = ramp(inputs) if number else inputs
        if on_host:
            inputs = _times(inputs, weights) + biases
        else:
            inputs = jnp.dot(inputs, weights.astype(inputs.dtype), precision="highest")  # GPUs would round to ten bits
            inputs += jnp.broadcast_to(biases.astype(inputs.dtype), inputs.shape)
    return inputs


@cache
def document() -> dict:
    """Read the package's file of weights."""
    return json.loads(WEIGHTS.read_text(encoding="utf-8"))


@cache
def shipped(name: str) -> list[DenseLayer]:
    """The layers of the shipped network of this name."""
    return [
        DenseLayer(*(np.array(layer[part]) for part in DenseLayer._fields)) for layer in document()["networks"][name]
    ]


def outputs(name: str, ratios: list[Ratio]) -> tuple[Real, ...]:
    """The outputs of a shipped network, for inputs that broadcast."""
    numbers = [x for ratio in ratios for x in ratio]
    if all(isinstance(x, float) for x in numbers):
        return tuple(evaluate(shipped(name), np.array([ratio.value() for ratio in ratios])).tolist())
    if hasattr(xp := library(*numbers), "network"):  # symbols
        return xp.network(name, [ratio.value() for ratio in ratios])
    found = evaluate(shipped(name), stacked(ratios))
    return tuple(found[..., k] for k in range(found.shape[-1]))


def save(networks: dict[str, list[DenseLayer]], about: str) -> None:
    """Write the package's file, a row of a matrix on each line."""
    if not all(np.isfinite(x).all() for layers in networks.values() for layer in layers for x in layer):
        raise ValueError("some weights are not finite, so the fit has diverged; the file is left as it was")

    def row(values: Real) -> str:
        return "[" + ", ".join(f"{x:.7g}" for x in values) + "]"

    def block(layer: DenseLayer) -> str:
        return '{"weights": [\n' + ",\n".join(map(row, layer.weights)) + '],\n"biases": ' + row(layer.biases) + "}"

    parts = (f'"{name}": [\n' + ",\n".join(map(block, layers)) + "\n]" for name, layers in networks.items())
    head = f'{{"format_version": {FORMAT_VERSION},\n"about": {json.dumps(about)},\n"networks": {{\n'
    WEIGHTS.write_text(head + ",\n".join(parts) + "}}\n", encoding="utf-8")
    document.cache_clear()
    shipped.cache_clear()
