"""What the engine asks of a `Sampler`: how to start a history, step it, and score it.

A history is a launched particle with all its copies. It holds one lane from its launch to its end.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxpeb._base.physics.point import Real

# Shared arrays are those that many points have in common, such as a grid. A device holds one copy.
Shared = tuple[Any, ...]


class Packed(NamedTuple):
    """This holds a model in two arrays, which are cheap to pass and can be stacked."""

    numbers: Any
    table: Any


class Plan(NamedTuple):
    """A plan asks for n histories, dealt in turn to independent replicates that each cover the whole source."""

    model: Any  # It is a `Packed`.
    proposal: Any  # These arrays shape the launches.
    seed: Real  # All randomness follows from these two words.
    n: Real
    replicates: Real


class Outcome(NamedTuple):
    """An outcome says how a history has ended. It does not yet include the weight of the launch."""

    over: Array
    score: Array
    held: Array  # This weight was neither scored nor lost.
    steps: Array
    closest: Array  # for a pilot: how near it came to scoring
    further: tuple[Array, ...] = ()  # scores, which are summed like the first


# Each note is a slot of a ledger and the amount to add there. A slot past the end is dropped.
Notes = list[tuple[Array, Array]]


class Ledger(NamedTuple):
    """A ledger gathers what happens along a path or at a hit.

    Each plan has one array of floats, to which all its pebbles add.
    """

    size: int
    notes: Callable[[Any, Any, Any], Notes]  # notes(model, history, ticket), before each review


class Sampler(Protocol):
    """A sampler gives the engine its physics.

    Its `repr` must tell it from all others. A method that takes a model serves one lane.
    """

    def __hash__(self) -> int: ...

    @property
    def fits_one_kernel(self) -> bool:
        """Whether its code may go into `as_one_kernel`."""

    @property
    def ledger(self) -> Ledger | None:
        """A sampler that has a ledger flies one plan at a time, and an accelerator's rounds then have one step."""

    @property
    def further_scores(self) -> int:
        """How many an `Outcome` has."""

    def blank(self) -> tuple[Any, Shared, Plan]:
        """Return NumPy examples of what `build_model` takes and of a plan.

        Only their shapes and the proposal are used.
        """

    def build_model(self, given: Any, shared: Shared) -> Packed:
        """Work out all that is the same for a point's histories. `given` is a tree of single numbers."""

    def unpack(self, packed: Packed, shared: Shared = (), start: Array | None = None) -> Any:
        """Return the model that was packed. If the table holds several side by side, `start` is its first column."""

    def draw(self, model: Any, plan: Plan, index: Array, job: Array | None = None) -> tuple[Any, Array, Array]:
        """Draw history number `index`.

        Return its launch, its weight, and its origin in the source, which a pilot reads.
        """

    def vacant(self, zero: Array, stacked: bool) -> Any:
        """Return histories of zeros, in a named tuple with a field `flight`.

        `stacked` says that the table holds several.
        """

    def start(self, model: Any, history: Any, new: Array, launch: Any) -> Any:
        """Begin a history where `new`, keeping nothing of the last, which need not be over. Elsewhere go on."""

    def steps_per_round(self, model: Any) -> Real:
        """Return the number of steps between two reviews on a CPU."""

    def step(self, model: Any, flight: Any) -> Any:
        """Take one step. A flight that has ended stands still."""

    def review(self, model: Any, history: Any) -> tuple[Any, Outcome]:
        """Between rounds of steps: split, play roulette, and see whether the history is over."""
