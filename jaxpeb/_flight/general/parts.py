"""The four kinds of part that the general sampler is made of, and the model that holds their numbers.

A part is a frozen dataclass without any numbers of a point, so it is fixed when a program is compiled. It works out
its numbers from the `Conditions`, and finds them again in the `Model`. Its `blank` has their structure.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Point, Real
from jaxpeb._engine.lanes import Ticket
from jaxpeb._engine.sampler import Notes, Shared
from jaxpeb._engine.totals import Totals
from jaxpeb._flight.common.arithmetic import Vector
from jaxpeb._flight.common.estimate import Estimate, Outlook, TransitEstimate
from jaxpeb._flight.common.noise import Seed
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.common.windows import Window
from jaxpeb._flight.gas.probes import Findings
from jaxpeb._flight.gas.traced import Parts
from jaxpeb._flight.general.conditions import Conditions
from jaxpeb._flight.general.flight import Flight, Rules, Step
from jaxpeb._flight.general.geometry import Centre, Geometry, Phases
from jaxpeb._flight.general.layer import Columns
from jaxpeb._flight.general.motion import Disk

Walls = TypeVar("Walls")
Launches = TypeVar("Launches")
Guidance = TypeVar("Guidance")


class Traverse(NamedTuple):
    """What it takes an undisturbed pebble to get through a frame, and how long one is waited for."""

    steps: Real
    patience: Real  # the age at which a pebble is unresolved
    most_steps: Real  # and the steps, without those of its encounter


class Delivery(NamedTuple):
    """What every source tells of its pebbles."""

    flux: Real  # over Sigma: exact through the curved disk, and rough into a box. A launch's weight is over this.
    heaviest: Real  # roughly, the largest weight of a launch that can hit
    near_miss: Real  # a pass within this distance in the plane tells a pilot where to aim
    outlook: Outlook  # with the steps that a pebble takes before it is launched


class Model(NamedTuple, Generic[Walls, Launches, Guidance]):
    """All numbers of one point."""

    point: Point
    gas: Parts
    findings: Findings
    settings: Settings
    rules: Rules
    delivery: Delivery
    walls: Walls  # of the frame
    launches: Launches  # of the source
    guidance: Guidance  # of the importance
    table: Columns | None = None  # of the source
    shared: Shared = ()

    @property
    def sound(self) -> Real:
        """Whether the gas is possible. If not, no pebble flies, and the result is NaN."""
        return self.rules.most_steps > 0


class Frame(Protocol):
    """Where pebbles fly: the equations that hold there, and the walls at which a flight ends."""

    @property
    def geometry(self) -> Geometry: ...

    @property
    def blank(self) -> Any: ...

    def walls(self, conditions: Conditions) -> tuple[Any, Traverse]:
        """Its numbers, and what it takes to cross it."""

    def room(self, walls: Any, centre: Centre, position: Vector) -> Array:
        """The distance to the nearest wall at which steps have to shorten. It is below 0 outside the frame."""

    def after_step(self, disk: Disk, model: Model, before: Flight, flight: Flight) -> Flight:
        """The flight once the walls have acted on it. Most walls only end it."""
        return flight


class Lot(NamedTuple):
    """The random numbers of one launch. The two levels are spread evenly over the pebbles of a plan."""

    number: Array  # of the pebble in its plan
    seed: Seed
    level: Array  # from 0 to 1, and aimed by a pilot
    across: Array  # from 0 to 1
    phases: Phases


class Source(Protocol):
    """Where pebbles start, and the flux that each stands for."""

    @property
    def blank(self) -> Any: ...

    @property
    def rows(self) -> int:
        """Of its table, which has `layer.NODES` columns."""

    def launches(self, conditions: Conditions, walls: Any) -> tuple[Any, Array, Delivery]:
        """Its numbers, its table, and what it tells the sampler."""

    def draw(self, disk: Disk, model: Model, lot: Lot) -> tuple[Flight, Array]:
        """One pebble, and its flux over Sigma."""

    def for_pebble(self, disk: Disk, model: Model, seed: Seed) -> Disk:
        """What acts on the pebble of this seed. Most sources launch pebbles that are all alike."""
        return disk


class Importance(Protocol):
    """How much a pebble is worth where it is. It steers splitting and roulette, and changes no mean."""

    @property
    def blank(self) -> Any: ...

    @property
    def window(self) -> Window: ...

    def guidance(self, conditions: Conditions, walls: Any) -> Any:
        """Its numbers."""

    def splits(self, model: Model) -> Array:
        """Whether pebbles are split at this point."""

    def target(self, model: Model, flight: Flight) -> Array:
        """The weight that a pebble should have there, over that of its launch."""


class Posting(NamedTuple):
    """What a tally enters in its books after a round of steps."""

    gathered: Any  # along the path, in that round
    flight: Flight
    weight: Array  # of the flier, over that of its launch


@dataclass(frozen=True)
class Tally:
    """What is counted. By itself it counts nothing, and each kind of tally overrides the methods that it needs.

    A flier gathers along its path. After each round of steps that is entered, with the flier's weight, in the books of
    its history. In the end the books give scores, which are summed by replicate. A tally of very many numbers writes
    notes in a ledger instead.
    """

    ledger: ClassVar[int] = 0  # the numbers in its ledger
    spirals: ClassVar[bool] = False  # whether it needs bound pebbles to be followed far down

    def settings(self, settings: Settings) -> Settings:
        """The numerical settings as it needs them."""
        return settings

    def rules(self, rules: Rules, conditions: Conditions) -> Rules:
        """The rules of a flight as it needs them."""
        return rules

    def arrays(self) -> Shared:
        """Examples of the arrays that it reads at the end of `Model.shared`."""
        return ()

    def nothing(self, zero: Array) -> Any:
        """What a flier has gathered at the start of a round."""
        return ()

    def gather(self, model: Model, gathered: Any, step: Step) -> Any:
        """What it has gathered after this step."""
        return gathered

    def books(self, index: Array) -> Any:
        """The books of history number `index` at its launch."""
        return jnp.zeros_like(index, float)

    def enter(self, model: Model, books: Any, posting: Posting) -> Any:
        """The books after a round."""
        return books

    def scores(self, books: Any) -> tuple[Array, ...]:
        """The scores of a history that is over, before the weight of its launch."""
        return ()

    def notes(self, model: Model, books: Any, posting: Posting, ticket: Ticket, last: Array) -> Notes:
        """For its ledger, before a posting is entered. `last` says that the history ends with that."""
        return []

    def result(self, model: Model, totals: Totals) -> Estimate | TransitEstimate:
        """The estimate, if this is the sampler's first tally."""
        raise NotImplementedError(f"{self} gives no result, so it cannot be the first tally")
