"""The sampler of the accretion rate, as the engine sees it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.measured import RATE
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._engine.sampler import Packed, Plan, Shared
from jaxpeb._engine.totals import Sums, Totals
from jaxpeb._flight.common.estimate import Estimate, Outlook, estimate
from jaxpeb._flight.common.packing import built_as_one_kernel, examples
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.influx import launches
from jaxpeb._flight.influx.influx import BLANK
from jaxpeb._flight.tuned.integrator import ladder
from jaxpeb._flight.tuned.integrator.ladder import Ladder
from jaxpeb._flight.tuned.rate import history
from jaxpeb._flight.tuned.rate.model import RateModel, build_model

_NUMBERS: Any = jax.tree.structure(BLANK)
_STEPS_PER_ROUND = 6  # Flights are short, and splitting waits for the end of a round.


@dataclass(frozen=True)
class RateSampler:
    """This samples pebbles that flow into a box. `Sampler` and `Estimator` explain the methods."""

    quantity = RATE
    ledger, fits_one_kernel, further_scores = None, True, 0

    start = staticmethod(history.start)
    step = staticmethod(history.step)
    review = staticmethod(history.review)

    def blank(self) -> tuple[Any, Shared, Plan]:
        return examples(_NUMBERS, (ladder.COEFFICIENTS + ladder.GUST_COEFFICIENTS, ladder.width(False)), ())

    def build_model(self, given: tuple[Point, Settings], shared: Shared = ()) -> Packed:
        return built_as_one_kernel(build_model, given)

    def unpack(self, packed: Packed, shared: Shared = (), start: Array | None = None) -> RateModel:
        return RateModel(jax.tree.unflatten(_NUMBERS, packed.numbers), Ladder(packed.table, start, False, True))

    def draw(self, model: RateModel, plan: Plan, index: Array, job: Array | None = None) -> tuple[Any, Array, Array]:
        return launches.draw(model.influx, plan, index, job)

    def vacant(self, zero: Array, stacked: bool) -> history.History:
        return history.vacant(zero, Ladder(zero, zero.astype(jnp.int32) if stacked else None, False, True))

    def steps_per_round(self, model: RateModel) -> int:
        return _STEPS_PER_ROUND

    def outlook(self, model: RateModel) -> Outlook:
        return Outlook(model.influx.typical_steps, np.False_, model.influx.in_lap * model.influx.wake)

    def aim(self, model: RateModel, pilot: Sums) -> tuple[Any, Real]:
        return (), np.False_  # Its source aims without a pilot.

    def result(self, model: RateModel, totals: Totals) -> Estimate:
        return estimate(totals, model.influx.max_weight, model.influx.unit)
