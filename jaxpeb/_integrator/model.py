"""What a step needs that is the same for all of a point's pebbles."""

from typing import Protocol

from jaxpeb._integrator.ladder import Ladder
from jaxpeb._integrator.scales import Scales
from jaxpeb._physics.point import Point


class Model(Protocol):
    """A sampler's model has more fields, which are its own business."""

    @property
    def point(self) -> Point: ...
    @property
    def scales(self) -> Scales: ...
    @property
    def ladder(self) -> Ladder: ...
