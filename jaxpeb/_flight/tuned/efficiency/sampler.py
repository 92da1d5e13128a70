"""The sampler of the efficiency, as the engine sees it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.measured import EPSILON
from jaxpeb._base.physics.elementary import where
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._engine.lanes import STEPS_PER_ROUND
from jaxpeb._engine.sampler import Packed, Plan, Shared
from jaxpeb._engine.totals import Sums, Totals, survey_of
from jaxpeb._flight.common.estimate import Estimate, Outlook, estimate
from jaxpeb._flight.common.packing import built_as_one_kernel, examples
from jaxpeb._flight.common.proposal import DEFENSIVE, Proposal, blurred, concentrate, uniform
from jaxpeb._flight.common.roulette import SURVIVAL_WEIGHT
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.tuned.efficiency import flight, history, launches
from jaxpeb._flight.tuned.efficiency.model import NUMBERS, EfficiencyModel, build_model
from jaxpeb._flight.tuned.integrator import ladder
from jaxpeb._flight.tuned.integrator.ladder import Ladder


@dataclass(frozen=True)
class EfficiencySampler:
    """This samples pebbles that drift across the planet's orbit. `Sampler` and `Estimator` explain the methods."""

    hybrid: bool = False

    quantity = EPSILON
    ledger, fits_one_kernel, further_scores = None, True, 0

    draw = staticmethod(launches.draw)
    start = staticmethod(history.start)
    step = staticmethod(flight.step)
    review = staticmethod(history.review)

    def blank(self) -> tuple[Any, Shared, Plan]:
        return examples(NUMBERS, (ladder.COEFFICIENTS, ladder.width(self.hybrid)), uniform())

    def build_model(self, given: tuple[Point, Settings], shared: Shared = ()) -> Packed:
        return built_as_one_kernel(partial(build_model, hybrid=self.hybrid), given)

    def unpack(self, packed: Packed, shared: Shared = (), start: Array | None = None) -> EfficiencyModel:
        return EfficiencyModel._make(
            [*jax.tree.unflatten(NUMBERS, packed.numbers), Ladder(packed.table, start, self.hybrid)]
        )

    def vacant(self, zero: Array, stacked: bool) -> history.SteeredHistory:
        return history.vacant(zero, Ladder(zero, zero.astype(jnp.int32) if stacked else None, self.hybrid))

    def steps_per_round(self, model: EfficiencyModel) -> Array:
        return STEPS_PER_ROUND * jnp.where(model.tactics.copies > 0, 1, 2)  # Without copies, fliers change less often.

    def outlook(self, model: EfficiencyModel) -> Outlook:
        return Outlook(model.frame.typical_steps, model.tactics.piloted > 0)

    def aim(self, model: EfficiencyModel, pilot: Sums) -> tuple[Proposal, Real]:
        survey, copying = survey_of(pilot), model.tactics.copies > 0
        return concentrate(survey, model.scales.reach, copying), blurred(survey, copying)

    def result(self, model: EfficiencyModel, totals: Totals) -> Estimate:
        t = model.tactics
        thinned = (t.little_hope > -np.inf) | ((t.allowance < np.inf) & (totals.unresolved.sum(-1) > 0))
        return estimate(totals, where(t.piloted > 0, 1 / DEFENSIVE, 1.0) * where(thinned, SURVIVAL_WEIGHT**2.0, 1.0))
