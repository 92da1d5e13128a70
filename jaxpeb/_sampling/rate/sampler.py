"""The sampler of the accretion rate, as the engine sees it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine.sampler import Packed, Plan, Shared
from jaxpeb._engine.tally import Sums, Tally
from jaxpeb._inputs.measured import RATE
from jaxpeb._integrator import ladder
from jaxpeb._integrator.ladder import Ladder
from jaxpeb._integrator.scales import Settings
from jaxpeb._physics.point import Point, Real
from jaxpeb._sampling.estimate import Estimate, Outlook, estimate
from jaxpeb._sampling.packing import built_as_one_kernel, examples
from jaxpeb._sampling.rate import history, source
from jaxpeb._sampling.rate.model import NUMBERS, Model, build_model

_STEPS_PER_ROUND = 6  # flights are short, and splitting waits for the end of a round


@dataclass(frozen=True)
class RateSampler:
    """Pebbles that flow into a box. See `Sampler` and `Estimator` for the methods."""

    quantity = RATE
    ledger, fits_one_kernel = None, True

    draw = staticmethod(source.draw)
    start = staticmethod(history.start)
    step = staticmethod(history.step)
    review = staticmethod(history.review)

    def blank(self) -> tuple[Any, Shared, Plan]:
        return examples(NUMBERS, (ladder.COEFFICIENTS + ladder.GUST_COEFFICIENTS, ladder.width(False)), ())

    def build_model(self, given: tuple[Point, Settings], shared: Shared = ()) -> Packed:
        return built_as_one_kernel(build_model, given)

    def unpack(self, packed: Packed, shared: Shared = (), start: Array | None = None) -> Model:
        return jax.tree.unflatten(NUMBERS, packed.numbers)._replace(ladder=Ladder(packed.table, start, False, True))

    def vacant(self, zero: Array, stacked: bool) -> history.History:
        return history.vacant(zero, Ladder(zero, zero.astype(jnp.int32) if stacked else None, False, True))

    def steps_per_round(self, model: Model) -> int:
        return _STEPS_PER_ROUND

    def outlook(self, model: Model) -> Outlook:
        return Outlook(model.source.typical_steps, np.False_, model.frame.in_lap * model.source.wake)

    def aim(self, model: Model, pilot: Sums) -> tuple[Any, Real]:
        return (), np.False_  # its source aims without a pilot

    def result(self, model: Model, tally: Tally) -> Estimate:
        return estimate(tally, model.source.max_weight, model.source.unit)
