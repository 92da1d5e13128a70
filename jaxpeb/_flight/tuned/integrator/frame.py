"""What a step needs that is the same for all of a point's pebbles."""

from typing import Protocol

from jax import Array

from jaxpeb._base.physics.point import Point, Real
from jaxpeb._flight.common.orbit import Planet
from jaxpeb._flight.common.scales import Scales
from jaxpeb._flight.common.state import Motion, State
from jaxpeb._flight.tuned.integrator.forces import Encounter, Remainder
from jaxpeb._flight.tuned.integrator.ladder import Ladder


class TunedFrame(Protocol):
    """The tuned integrator's pebbles fly in such a frame: an `Annulus`, or a `Box` in which Hill's equations hold."""

    @property
    def curved(self) -> bool: ...

    def move_planet(self, p: Point, state: State, h: Array) -> tuple[State, Planet]:
        """Return the planet at the end of a step of length h, to which the state's phases have been set."""

    def encounter(self, p: Point, state: State, planet: Planet) -> Encounter:
        """Return the separation, the relative velocity and the planet's pull."""

    def curvature(self, p: Point, m: Motion) -> tuple[Remainder, Real]:
        """Return what Hill's equations leave out, and the local Kepler speed."""

    def step_length(self, p: Point, s: Scales, state: State, seen: Encounter) -> Array:
        """Choose the next step from the present state alone. No step is rejected, so no noise is discarded."""

    def ending(self, p: Point, s: Scales, state: State) -> tuple[Array, Array]:
        """Tell whether the pebble has left, and whether it has used up its budget."""


class Stepping(Protocol):
    """A step reads this much of a sampler's model."""

    @property
    def point(self) -> Point: ...
    @property
    def scales(self) -> Scales: ...
    @property
    def frame(self) -> TunedFrame: ...
    @property
    def ladder(self) -> Ladder: ...
