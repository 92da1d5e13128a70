"""A pebble's state, as offsets from the planet's mean orbit.

Nothing large is subtracted, so float32 resolves an encounter with the smallest planet.
Vectors are in the pebble's own axes: outward, forward, up.
"""

from typing import NamedTuple

from jax import Array

from jaxpeb._flight.common.arithmetic import Vector

FLYING, HIT, MISS, UNRESOLVED = range(4)  # These are the fates. With any but the first a pebble stands still.


class Motion(NamedTuple):
    """These are the variables of eq:eom-all."""

    x: Array  # R - 1
    phi: Array  # This is the azimuth ahead of the planet's mean longitude.
    z: Array
    u: Array  # v_R
    w: Array  # v_phi - v_K(R)
    v_z: Array
    gust: Array  # sigma_z zeta
    planar_gust: Vector = ()  # These are the gusts in x and y, if the frame has them.


class State(NamedTuple):
    """A state holds all that it takes to go on with a flight."""

    motion: Motion
    residue: Array  # This is what rounding has dropped from x, as a step's drift can be below the last bit.
    anomaly: Array  # This is the planet's mean anomaly.
    latitude: Array  # This is the planet's mean angle from the node.
    age: Array
    steps: Array
    fate: Array
    separation: Vector = ()  # A box sums the separation from the planet step by step, to keep its digits.

    def separated_by(self, change: Vector) -> "State":
        """Add a change to the separation from the planet, if the state keeps one."""
        return self._replace(separation=tuple(a + b for a, b in zip(self.separation, change, strict=False)))
