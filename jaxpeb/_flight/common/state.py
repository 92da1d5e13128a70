"""A pebble's state, as offsets from the planet's mean orbit.

Nothing large is subtracted, so float32 resolves an encounter with the smallest planet.
Vectors are in the pebble's own axes: outward, forward, up.
"""

from typing import NamedTuple

from jax import Array

from jaxpeb._flight.common.arithmetic import Vector

FLYING, HIT, MISS, UNRESOLVED = range(4)  # fates; with any but the first a pebble stands still


class Motion(NamedTuple):
    """The variables of eq:eom-all."""

    x: Array  # R - 1
    phi: Array  # azimuth ahead of the planet's mean longitude
    z: Array
    u: Array  # v_R
    w: Array  # v_phi - v_K(R)
    v_z: Array
    gust: Array  # sigma_z zeta
    planar_gust: Vector = ()  # in x and y, if the frame has them


class State(NamedTuple):
    """All that it takes to go on with a flight."""

    motion: Motion
    residue: Array  # of x: what rounding has dropped, as a step's drift can be below the last bit
    anomaly: Array  # the planet's mean anomaly
    latitude: Array  # and its mean angle from the node
    age: Array
    steps: Array
    fate: Array
    separation: Vector = ()  # from the planet, in a frame that sums it step by step to keep its digits

    def separated_by(self, change: Vector) -> "State":
        """With the separation changed, if it is kept."""
        return self._replace(separation=tuple(a + b for a, b in zip(self.separation, change, strict=False)))
