"""The network, on NumPy or JAX, and its file of weights (see docs/formats.md)."""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpeb._physics.elementary import library, sqrt
from jaxpeb._physics.point import Real
from jaxpeb._runtime.lazy import jnp

WEIGHTS = Path(__file__).with_name("weights.json")
FORMAT_VERSION = 1


class Layer(NamedTuple):
    """outputs = inputs @ weights + biases."""

    weights: Real
    biases: Real


def evaluate(layers: list[Layer], inputs: Real) -> Real:
    """The last axis is that of the inputs, and then of the outputs."""
    on_host = library(inputs, layers[0].weights) is np
    for number, (weights, biases) in enumerate(layers):
        inputs = inputs + sqrt(inputs * inputs + 1) if number else inputs  # a smooth ramp, quicker than tanh
        if on_host:
            inputs = inputs.dot(weights) + biases
        else:
            inputs = jnp.dot(inputs, weights.astype(inputs.dtype), precision="highest")  # GPUs would round to ten bits
            inputs += jnp.broadcast_to(biases.astype(inputs.dtype), inputs.shape)
    return inputs


@cache
def shipped() -> list[Layer]:
    """The layers in the package."""
    document = json.loads(WEIGHTS.read_text(encoding="utf-8"))
    return [Layer(*(np.array(layer[name]) for name in Layer._fields)) for layer in document["layers"]]


def outputs(inputs: list[Real]) -> tuple[Real, Real]:
    """Of the shipped network. The first input has the full shape."""
    if isinstance(inputs[0], float):
        return evaluate(shipped(), np.array(inputs)).tolist()
    xp = library(inputs[0])
    both = evaluate(shipped(), xp.stack(xp.broadcast_arrays(*inputs), axis=-1))
    return both[..., 0], both[..., 1]


def save(layers: list[Layer], about: str) -> None:
    """Write the package's file, a row of a matrix on each line."""

    def row(values: Real) -> str:
        return "[" + ", ".join(f"{x:.7g}" for x in values) + "]"

    blocks = ('{"weights": [\n' + ",\n".join(map(row, w)) + '],\n"biases": ' + row(b) + "}" for w, b in layers)
    head = f'{{"format_version": {FORMAT_VERSION},\n"about": {json.dumps(about)},\n"layers": [\n'
    WEIGHTS.write_text(head + ",\n".join(blocks) + "\n]}\n", encoding="utf-8")
    shipped.cache_clear()
