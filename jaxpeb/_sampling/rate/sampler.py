"""The sampler of the accretion rate, as the engine sees it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._engine.sampler import Packed, Plan
from jaxpeb._engine.tally import Sums, Tally
from jaxpeb._inputs.measured import RATE
from jaxpeb._integrator import ladder
from jaxpeb._integrator.ladder import Ladder
from jaxpeb._integrator.scales import Settings
from jaxpeb._physics.point import Point, Real
from jaxpeb._sampling.estimate import Result, estimate
from jaxpeb._sampling.packing import examples
from jaxpeb._sampling.rate import history, source
from jaxpeb._sampling.rate.model import NUMBERS, Model, build_model

_STEPS_PER_ROUND = 6  # flights are short, and splitting waits for the end of a round


@dataclass(frozen=True)
class RateSampler:
    """Pebbles that flow into a box. See `Sampler` and `Estimator` for the methods."""

    quantity = RATE
    pilot_rounds = 0
    plain, fits_one_kernel = False, True

    draw = staticmethod(source.draw)
    start = staticmethod(history.start)
    step = staticmethod(history.step)
    review = staticmethod(history.review)

    def blank(self) -> tuple[Any, Plan]:
        return examples(NUMBERS, (ladder.COEFFICIENTS + ladder.GUST_COEFFICIENTS, ladder.width(False)), ())

    def build_model(self, given: tuple[Point, Settings]) -> Packed:
        return build_model(*given)

    def unpack(self, packed: Packed, start: Array | None = None) -> Model:
        return Model._make([*jax.tree.unflatten(NUMBERS, packed.numbers), Ladder(packed.table, start, False, True)])

    def vacant(self, zero: Array, shared: bool) -> history.History:
        return history.vacant(zero, Ladder(zero, zero.astype(jnp.int32) if shared else None, False, True))

    def steps_per_round(self, model: Model) -> int:
        return _STEPS_PER_ROUND

    def typical_steps(self, model: Model) -> Real:
        return model.source.typical_steps

    def proposal(self, model: Model, pilot: Sums | None = None) -> tuple[Any, Real]:
        return (), model.source.unit < 0  # the aim needs no pilot

    def wake(self, model: Model) -> Real:
        return model.frame.in_lap * model.source.wake

    def result(self, model: Model, tally: Tally) -> Result:
        return estimate(tally, model.source.max_weight, model.source.unit)
