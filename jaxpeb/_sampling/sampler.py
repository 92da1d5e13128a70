"""The sampler of the efficiency, as the engine sees it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine.lanes import STEPS_PER_ROUND
from jaxpeb._engine.sampler import Packed, Plan
from jaxpeb._inputs.params import STANDARD
from jaxpeb._integrator import ladder
from jaxpeb._integrator.ladder import Ladder
from jaxpeb._integrator.scales import Settings
from jaxpeb._physics.point import Point
from jaxpeb._runtime.arrays import as_arrays
from jaxpeb._sampling import flight, history, launches
from jaxpeb._sampling.model import NUMBERS, Model, build_model
from jaxpeb._sampling.proposal import uniform


@dataclass(frozen=True)
class EfficiencySampler:
    """Pebbles that drift across the planet's orbit. See `Sampler` for the methods."""

    hybrid: bool = False

    draw = staticmethod(launches.draw)
    start = staticmethod(history.start)
    step = staticmethod(flight.step)
    review = staticmethod(history.review)

    def blank(self) -> tuple[Any, Plan]:
        model = Packed(
            *as_arrays((np.zeros(NUMBERS.num_leaves), np.zeros((ladder.COEFFICIENTS, ladder.width(self.hybrid)))))
        )
        return as_arrays((Point(*STANDARD), Settings())), launches.plan_of(
            model, uniform(), np.zeros(2, np.uint32), 0, 1
        )

    def build_model(self, given: tuple[Point, Settings]) -> Packed:
        return build_model(*given, self.hybrid)

    def unpack(self, packed: Packed, start: Array | None = None) -> Model:
        return Model._make([*jax.tree.unflatten(NUMBERS, packed.numbers), Ladder(packed.table, start, self.hybrid)])

    def vacant(self, zero: Array, shared: bool) -> history.History:
        return history.vacant(zero, Ladder(zero, zero.astype(jnp.int32) if shared else None, self.hybrid))

    def steps_per_round(self, model: Model) -> Array:
        return STEPS_PER_ROUND * jnp.where(model.tactics.copies > 0, 1, 2)  # without copies, fliers change less often
