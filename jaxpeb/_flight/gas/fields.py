"""Fields on the nodes of a grid: completing them by symmetry, and interpolating in them."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.runtime.xla import entry, keep
from jaxpeb._flight.common.arithmetic import bracket

SLACK = 1e-3  # radians, by which angles that were typed or stored in float32 may be off

Spacing = Literal["even", "logarithmic", "any"]  # of the nodes along an axis


class Fields(NamedTuple):
    """Several on the same nodes. The first index of the values tells them apart."""

    axes: list[np.ndarray]
    values: np.ndarray

    def with_axis(self, k: int, nodes: np.ndarray, values: np.ndarray) -> "Fields":
        return Fields([nodes if j == k else axis for j, axis in enumerate(self.axes)], values)

    def mirrored(self, k: int, midplane: float, signs: Sequence[int]) -> "Fields":
        """With the other half added along axis k. A field whose sign is -1 is reversed there."""
        heights, step = self.axes[k] - midplane, np.diff(self.axes[k])
        slack = min(SLACK, 0.1 * step.min())
        if heights[0] < -slack and heights[-1] > slack:
            raise ValueError("the grid has cells on both sides of the midplane, so it cannot be mirrored")
        if abs(heights).min() > 1.5 * step.max():
            raise ValueError("a grid of one side of the disk must reach the midplane")
        off = abs(heights) > slack
        image = (self.values.compress(off, k + 1).T * signs).T
        order = np.argsort(heights := np.append(heights, -heights[off]))
        return self.with_axis(k, midplane + heights[order], np.append(self.values, image, k + 1).take(order, k + 1))

    def gap(self) -> float:
        """The angle that the last axis lacks of a circle, in its widest cells. It is about 1 for a whole one."""
        phi = self.axes[-1]
        if phi[-1] - phi[0] > 2 * math.pi + SLACK:
            raise ValueError("the grid's phi must go at most once round, in radians and without ghost cells")
        return (2 * math.pi - (phi[-1] - phi[0])) / np.diff(phi).max()

    def midplane(self) -> np.ndarray:
        """The first field of a run round the star, by radius and azimuth."""
        return self.values[0] if len(self.axes) == 2 else self.values[0, :, abs(self.axes[1] - np.pi / 2).argmin()]

    def round_the_circle(self) -> "Fields":
        """With an azimuth, the last axis, that overlaps -pi and pi."""
        once = self.axes[-1] < self.axes[-1][0] + 2 * math.pi - SLACK
        phi = (self.axes[-1][once] + math.pi) % (2 * math.pi) - math.pi
        order = np.argsort(phi)
        nodes = np.r_[phi.max() - 2 * math.pi, phi[order], phi.min() + 2 * math.pi]
        return self.with_axis(len(self.axes) - 1, nodes, self.values[..., np.r_[order[-1], order, order[0]]])

    def flattened(self, which: Sequence[int] = (0,), spacings: Sequence[Spacing] = ()) -> "FlatFields":
        return FlatFields(self.axes, [self.values[k].flatten() for k in which], spacings or ["any"] * len(self.axes))


def _located(nodes: np.ndarray, spacing: Spacing, x: Array) -> tuple[Array, Array]:
    """As `bracket`, which has to search."""
    if spacing == "any":
        return bracket(jnp.asarray(nodes), x)
    first, last, cells = float(nodes[0]), float(nodes[-1]), len(nodes) - 1
    if spacing == "logarithmic":
        first, last, x = math.log(first), math.log(last), jnp.log(x)
    index = (x - first) * (cells / (last - first))
    cell = jnp.clip(jnp.floor(index), 0, cells - 1)
    return cell.astype(jnp.int32), index - cell


def _held(share: Array) -> Array:
    """Between 0 and 1. On a node, `clip` would halve the derivative."""
    return jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))


class FlatFields(NamedTuple):
    """Fields as a pebble reads them."""

    axes: list[np.ndarray]
    fields: list[np.ndarray]
    spacings: Sequence[Spacing]

    def at(self, place: Sequence[Array], bounded: int) -> tuple[list[Array], Array]:
        """Linearly along each axis, and held beyond its ends; and whether the first `bounded` axes hold the place."""
        cells, shares = zip(*map(_located, self.axes, self.spacings, place), strict=True)
        inside = reduce(jnp.maximum, (abs(share - 0.5) for share in shares[:bounded]), jnp.zeros(())) <= 0.5
        strides = [math.prod(map(len, self.axes[k + 1 :])) for k in range(len(self.axes))]
        first, shares = keep((sum(map(jnp.multiply, cells, strides)), tuple(map(_held, shares))))

        def along(axis: int, field: Array, index: Any) -> Array:
            if axis == len(strides):
                return entry(field, index)
            low, high = (along(axis + 1, field, index + step) for step in (0, strides[axis]))
            return (1 - shares[axis]) * low + shares[axis] * high

        return keep([along(0, jnp.asarray(field), first) for field in self.fields]), inside
