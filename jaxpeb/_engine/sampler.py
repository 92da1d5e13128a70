"""What the engine asks of a `Sampler`: how to start a history, step it, and score it.

A history is a launched particle with all its copies. It holds one lane from its launch to its end.
"""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxpeb._physics.point import Real


class Packed(NamedTuple):
    """A model in two arrays, which are cheap to pass and can be stacked."""

    numbers: Array
    table: Array


class Plan(NamedTuple):
    """n histories, dealt in turn to independent replicates that each cover the whole source."""

    model: Any  # `Packed`, unless the sampler is plain
    proposal: Any  # arrays that shape the launches
    seed: Real  # two random words
    n: Real
    replicates: Real


class Outcome(NamedTuple):
    """How a history ended, before the weight of its launch."""

    over: Array
    score: Array
    held: Array  # the weight that was neither scored nor lost
    steps: Array
    closest: Array  # for a pilot: how near it came to scoring


class Sampler(Protocol):
    """Hashable, with a `repr` that tells it from all others. A method that takes a model serves one lane."""

    @property
    def plain(self) -> bool:
        """Whether it runs a user's code. Its model is then any tree of arrays, and a device serves one at a time."""

    @property
    def fits_one_kernel(self) -> bool:
        """Whether its code may go into `as_one_kernel`."""

    def blank(self) -> tuple[Any, Plan]:
        """Examples, in NumPy arrays, of what `build_model` takes and of a plan."""

    def build_model(self, given: Any) -> Any:
        """All that is the same for a point's histories."""

    def unpack(self, packed: Any, start: Array | None = None) -> Any:
        """The model. If the table holds several side by side, `start` is its first column."""

    def draw(self, model: Any, plan: Plan, index: Array, job: Array | None = None) -> tuple[Any, Array, Array]:
        """History number `index`: its launch, its weight, and its place in the source, for a pilot."""

    def vacant(self, zero: Array, shared: bool) -> Any:
        """Histories of zeros, in a named tuple with a field `flight`. `shared` says that the table holds several."""

    def start(self, model: Any, history: Any, new: Array, launch: Any) -> Any:
        """Begin a history where `new`, keeping nothing of the last, which need not be over. Elsewhere go on."""

    def steps_per_round(self, model: Any) -> Real:
        """Between two reviews on a CPU."""

    def step(self, model: Any, flight: Any) -> Any:
        """One step. A flight that has ended stands still."""

    def review(self, model: Any, history: Any) -> tuple[Any, Outcome]:
        """Between rounds of steps: split, play roulette, and see whether the history is over."""
