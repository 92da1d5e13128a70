"""The network, on NumPy or JAX, and its file of weights (see docs/formats.md)."""

import json
import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb._physics.elementary import library
from jaxpeb._physics.params import Real

WEIGHTS = Path(__file__).with_name("weights.json")
FORMAT_VERSION = 1
SHORT = 200  # elements of an array that is worked out in float64
_BLOCK = 128  # elements in one product; for more, BLAS starts threads, which fight with those of a pool
_BLOCKS = 4  # so many stay in the cache


class Layer(NamedTuple):
    """outputs = inputs @ weights + biases."""

    weights: Real
    biases: Real


def _ramp(x: Real, out: np.ndarray | None = None) -> Real:
    """x + sqrt(x^2 + 1), between layers. NumPy does it several times faster than tanh."""
    root = x * x if out is None else np.square(x, out=out)
    root += 1
    root = np.sqrt(root, out=root) if isinstance(root, np.ndarray) else jnp.sqrt(root)
    root += x
    return root


def evaluate(layers: list[Layer], inputs: Real) -> Real:
    """The last axis is that of the inputs, and then of the outputs."""
    on_host = library(inputs, layers[0].weights) is np
    for number, (weights, biases) in enumerate(layers):
        inputs = _ramp(inputs) if number else inputs
        if on_host:
            inputs = inputs.dot(weights)
            inputs += biases
        else:
            inputs = jnp.dot(inputs, weights.astype(inputs.dtype), precision="highest")  # GPUs would round to ten bits
            inputs += jnp.broadcast_to(biases.astype(inputs.dtype), inputs.shape)
    return inputs


@cache
def shipped() -> list[Layer]:
    """The layers in the package."""
    document = json.loads(WEIGHTS.read_text(encoding="utf-8"))
    return [Layer(*(np.array(layer[name]) for name in Layer._fields)) for layer in document["layers"]]


@cache
def _matrices(dtype: type) -> list[np.ndarray]:
    """The shipped layers, for columns of inputs that end in a 1."""
    return [np.ascontiguousarray(np.vstack(layer).T, dtype) for layer in shipped()]


def _in_blocks(inputs: list[Real], size: int) -> np.ndarray:
    """`evaluate` for flat arrays, with the elements along the last axis, so that NumPy's inner loops are long."""
    dtype = np.float64 if size <= SHORT else np.float32
    *hidden, last = _matrices(dtype)
    blocks = min(-(-size // _BLOCK), _BLOCKS) or 1
    shape = (blocks, min(-(-size // blocks), _BLOCK) or 1)
    groups = -(-size // math.prod(shape))
    columns = np.empty((len(inputs) + 1, groups, *shape), dtype)
    columns[:, -1:] = columns[-1] = 1  # the last group may not be full
    for row, x in zip(columns.reshape(len(columns), -1), inputs, strict=False):
        row[:size] = x
    ramps, sums = np.ones((last.shape[1], *shape), dtype), np.empty((last.shape[1] - 1, *shape), dtype)
    both = np.empty((len(last), groups, *shape), dtype)
    for group in range(groups):
        given = columns[:, group]
        for matrix in hidden:
            np.matmul(matrix, given.swapaxes(0, 1), out=sums.swapaxes(0, 1))
            _ramp(sums, out=ramps[:-1])
            given = ramps
        np.matmul(last, given.swapaxes(0, 1), out=both[:, group].swapaxes(0, 1))
    return both.reshape(len(last), -1)[:, :size]


def outputs(inputs: list[Real]) -> tuple[Real, Real]:
    """Of the shipped network, for floats, flat NumPy arrays or JAX values. The first input has the full shape."""
    first = inputs[0]
    if library(first) is not np:
        both = evaluate(shipped(), jnp.stack(jnp.broadcast_arrays(*inputs), axis=-1))
        return both[..., 0], both[..., 1]
    if isinstance(first, float):
        return evaluate(shipped(), np.array(inputs)).tolist()
    return tuple(_in_blocks(inputs, len(first)))


def save(layers: list[Layer], about: str) -> None:
    """Write the package's file, a row of a matrix on each line."""

    def row(values: Real) -> str:
        return "[" + ", ".join(f"{x:.7g}" for x in values) + "]"

    blocks = ('{"weights": [\n' + ",\n".join(map(row, w)) + '],\n"biases": ' + row(b) + "}" for w, b in layers)
    head = f'{{"format_version": {FORMAT_VERSION},\n"about": {json.dumps(about)},\n"layers": [\n'
    WEIGHTS.write_text(head + ",\n".join(blocks) + "\n]}\n", encoding="utf-8")
    shipped.cache_clear()
    _matrices.cache_clear()
