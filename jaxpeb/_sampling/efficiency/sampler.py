"""The sampler of the efficiency, as the engine sees it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine.lanes import STEPS_PER_ROUND
from jaxpeb._engine.sampler import Packed, Plan
from jaxpeb._engine.tally import Sums, Tally, survey_of
from jaxpeb._inputs.measured import EPSILON
from jaxpeb._integrator import ladder
from jaxpeb._integrator.ladder import Ladder
from jaxpeb._integrator.scales import Settings
from jaxpeb._physics.elementary import where
from jaxpeb._physics.point import Point, Real
from jaxpeb._sampling.efficiency import flight, history, launches
from jaxpeb._sampling.efficiency.model import NUMBERS, Model, build_model
from jaxpeb._sampling.estimate import Result, estimate
from jaxpeb._sampling.packing import examples
from jaxpeb._sampling.proposal import DEFENSIVE, Proposal, blurred, concentrate, uniform
from jaxpeb._sampling.roulette import SURVIVAL_WEIGHT


@dataclass(frozen=True)
class EfficiencySampler:
    """Pebbles that drift across the planet's orbit. See `Sampler` and `Estimator` for the methods."""

    hybrid: bool = False

    quantity = EPSILON
    pilot_rounds = 2  # the second resolves the range that the first has found
    plain, fits_one_kernel = False, True

    draw = staticmethod(launches.draw)
    start = staticmethod(history.start)
    step = staticmethod(flight.step)
    review = staticmethod(history.review)

    def blank(self) -> tuple[Any, Plan]:
        return examples(NUMBERS, (ladder.COEFFICIENTS, ladder.width(self.hybrid)), uniform())

    def build_model(self, given: tuple[Point, Settings]) -> Packed:
        return build_model(*given, self.hybrid)

    def unpack(self, packed: Packed, start: Array | None = None) -> Model:
        return Model._make([*jax.tree.unflatten(NUMBERS, packed.numbers), Ladder(packed.table, start, self.hybrid)])

    def vacant(self, zero: Array, shared: bool) -> history.History:
        return history.vacant(zero, Ladder(zero, zero.astype(jnp.int32) if shared else None, self.hybrid))

    def steps_per_round(self, model: Model) -> Array:
        return STEPS_PER_ROUND * jnp.where(model.tactics.copies > 0, 1, 2)  # without copies, fliers change less often

    def typical_steps(self, model: Model) -> Real:
        return model.frame.typical_steps

    def proposal(self, model: Model, pilot: Sums | None = None) -> tuple[Proposal, Real]:
        if pilot is None:
            return uniform(), model.tactics.piloted > 0
        survey, copying = survey_of(pilot), model.tactics.copies > 0
        return concentrate(survey, model.scales.reach, copying), blurred(survey, copying)

    def wake(self, model: Model) -> Real:
        return 0.0

    def result(self, model: Model, tally: Tally) -> Result:
        t = model.tactics
        thinned = (t.little_hope > -np.inf) | ((t.allowance < np.inf) & (tally.unresolved.sum() > 0))
        return estimate(tally, where(t.piloted > 0, 1 / DEFENSIVE, 1.0) * where(thinned, SURVIVAL_WEIGHT**2.0, 1.0))
