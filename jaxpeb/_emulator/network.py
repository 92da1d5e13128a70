"""The network, on NumPy or JAX, and its file of weights (see docs/formats.md)."""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb._physics.elementary import library
from jaxpeb._physics.params import Real

WEIGHTS = Path(__file__).with_name("weights.json")
FORMAT_VERSION = 1
SHORT = 400  # elements of an array that is worked out in float64
_BLOCK = 64  # rows; for more, BLAS starts threads, which fight with those of a pool
_BLOCKS = 8  # so many stay in the cache


class Layer(NamedTuple):
    """outputs = inputs @ weights + biases."""

    weights: Real
    biases: Real


def evaluate(layers: list[Layer], inputs: Real) -> Real:
    """The last axis is that of the inputs, and then of the outputs.

    Between layers comes x + sqrt(x^2 + 1): a smooth ramp, which NumPy does several times faster than tanh.
    """
    on_host = library(inputs, layers[0].weights) is np
    for number, (weights, biases) in enumerate(layers, 1):
        if on_host:
            inputs = inputs.dot(weights) if inputs.ndim < 3 else inputs @ weights  # whichever is quicker
            inputs += biases
        else:
            inputs = jnp.dot(inputs, weights.astype(inputs.dtype), precision="highest")  # GPUs would round to ten bits
            inputs += jnp.broadcast_to(biases.astype(inputs.dtype), inputs.shape)
        if number < len(layers):
            root = inputs * inputs
            root += 1
            inputs += np.sqrt(root, out=root) if on_host else jnp.sqrt(root)
    return inputs


@cache
def shipped(dtype: type = np.float64) -> list[Layer]:
    """The layers in the package."""
    document = json.loads(WEIGHTS.read_text(encoding="utf-8"))
    return [Layer(*(np.array(layer[name], dtype) for name in Layer._fields)) for layer in document["layers"]]


def outputs(inputs: list[Real]) -> tuple[Real, Real]:
    """Of the shipped network, for floats, flat NumPy arrays or JAX values. The first input has the full shape."""
    first = inputs[0]
    if library(first) is not np:
        both = evaluate(shipped(), jnp.stack(jnp.broadcast_arrays(*inputs), axis=-1))
        return both[..., 0], both[..., 1]
    if isinstance(first, float):
        return evaluate(shipped(), np.array(inputs)).tolist()
    size, dtype = len(first), np.float64 if len(first) <= SHORT else np.float32
    columns = np.zeros((len(inputs), size + -size % _BLOCK), dtype)
    for column, x in zip(columns, inputs, strict=True):
        column[:size] = x
    blocks = columns.T.reshape(-1, _BLOCK, len(inputs))
    both = np.empty((len(blocks), _BLOCK, 2))
    for start in range(0, len(blocks), _BLOCKS):
        both[start : start + _BLOCKS] = evaluate(shipped(dtype), blocks[start : start + _BLOCKS])
    return both[..., 0].ravel()[:size], both[..., 1].ravel()[:size]


def save(layers: list[Layer], about: str) -> None:
    """Write the package's file, a row of a matrix on each line."""

    def row(values: Real) -> str:
        return "[" + ", ".join(f"{x:.7g}" for x in values) + "]"

    blocks = ('{"weights": [\n' + ",\n".join(map(row, w)) + '],\n"biases": ' + row(b) + "}" for w, b in layers)
    head = f'{{"format_version": {FORMAT_VERSION},\n"about": {json.dumps(about)},\n"layers": [\n'
    WEIGHTS.write_text(head + ",\n".join(blocks) + "\n]}\n", encoding="utf-8")
    shipped.cache_clear()
