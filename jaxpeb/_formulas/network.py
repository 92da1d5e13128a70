"""The emulator's two networks, on NumPy or JAX, and their file of weights (see docs/formats.md)."""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpeb._physics.elementary import library, sqrt
from jaxpeb._physics.point import Real
from jaxpeb._runtime.lazy import jnp

WEIGHTS = Path(__file__).with_name("weights.json")
FORMAT_VERSION = 2


class Layer(NamedTuple):
    """outputs = inputs @ weights + biases."""

    weights: Real
    biases: Real


def ramp(x: Real) -> Real:
    """Between layers. It is smooth, and quicker than tanh."""
    return x + sqrt(x * x + 1)


def evaluate(layers: list[Layer], inputs: Real) -> Real:
    """The last axis is that of the inputs, and then of the outputs."""
    on_host = library(inputs, layers[0].weights) is np
    for number, (weights, biases) in enumerate(layers):
        inputs = ramp(inputs) if number else inputs
        if on_host:
            inputs = inputs.dot(weights) + biases
        else:
            inputs = jnp.dot(inputs, weights.astype(inputs.dtype), precision="highest")  # GPUs would round to ten bits
            inputs += jnp.broadcast_to(biases.astype(inputs.dtype), inputs.shape)
    return inputs


@cache
def document() -> dict:
    """The package's file."""
    return json.loads(WEIGHTS.read_text(encoding="utf-8"))


@cache
def shipped(name: str) -> list[Layer]:
    """The layers of one of its networks."""
    return [Layer(*(np.array(layer[part]) for part in Layer._fields)) for layer in document()["networks"][name]]


def outputs(name: str, inputs: list[Real]) -> tuple[Real, ...]:
    """Of a shipped network, for inputs that broadcast."""
    if all(isinstance(x, float) for x in inputs):
        return tuple(evaluate(shipped(name), np.array(inputs)).tolist())
    if hasattr(xp := library(*inputs), "network"):  # symbols
        return xp.network(name, inputs)
    found = evaluate(shipped(name), xp.stack(xp.broadcast_arrays(*inputs), axis=-1))
    return tuple(found[..., k] for k in range(found.shape[-1]))


def save(networks: dict[str, list[Layer]], about: str) -> None:
    """Write the package's file, a row of a matrix on each line."""
    if not all(np.isfinite(x).all() for layers in networks.values() for layer in layers for x in layer):
        raise ValueError("some weights are not finite, so the fit has diverged; the file is left as it was")

    def row(values: Real) -> str:
        return "[" + ", ".join(f"{x:.7g}" for x in values) + "]"

    def block(layer: Layer) -> str:
        return '{"weights": [\n' + ",\n".join(map(row, layer.weights)) + '],\n"biases": ' + row(layer.biases) + "}"

    parts = (f'"{name}": [\n' + ",\n".join(map(block, layers)) + "\n]" for name, layers in networks.items())
    head = f'{{"format_version": {FORMAT_VERSION},\n"about": {json.dumps(about)},\n"networks": {{\n'
    WEIGHTS.write_text(head + ",\n".join(parts) + "}}\n", encoding="utf-8")
    document.cache_clear()
    shipped.cache_clear()
