"""The record of a few pebbles' paths."""

from typing import Any, NamedTuple, Self

import jax
from jax import Array

_MORE = ("v_x", "v_y", "v_z", "weight")


class _Released(NamedTuple):
    t: Array
    x: Array
    y: Array
    z: Array
    radius: Array
    azimuth: Array
    hit: Array
    unresolved: Array


class Trajectories(_Released):
    """Paths with shape (n, steps), NaN after a pebble's end, and how each ended.

    It is a named tuple of the first eight. The velocities and the weights are attributes only.

    Attributes:
        t: time since launch.
        x: outward from the planet.
        y: along its orbit.
        z: above it.
        radius: from the star.
        azimuth: round the star, from the planet's mean longitude.
        hit: the pebble settled, or struck the planet.
        unresolved: it neither hit nor missed within `steps` or within its own budget.
        v_x: the rate of change of x.
        v_y: of y.
        v_z: of z.
        weight: of each pebble. Over those that hit, it sums to an estimate of epsilon, or of the rate.
    """

    v_x: Any = None
    v_y: Any = None
    v_z: Any = None
    weight: Any = None

    def _replace(self, /, **changes: Any) -> Self:
        more = {name: changes.pop(name, getattr(self, name)) for name in _MORE}
        changed = super()._replace(**changes)
        vars(changed).update(more)
        return changed


def whole(values: Any) -> Trajectories:
    """From the tuple's fields, followed by the others."""
    return Trajectories._make(values[: -len(_MORE)])._replace(**dict(zip(_MORE, values[-len(_MORE) :], strict=True)))


jax.tree_util.register_pytree_with_keys(
    Trajectories,
    lambda paths: ([(jax.tree_util.GetAttrKey(name), getattr(paths, name)) for name in (*paths._fields, *_MORE)], None),
    lambda _, values: whole(values),
)
