"""The pebbles' torque on the planet: their flux, times the angular momentum that one gives it (see docs/general.md)."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.physics.disk import hill_radius
from jaxpeb._base.physics.elementary import library
from jaxpeb._base.runtime.arrays import float_type
from jaxpeb._engine.totals import Totals
from jaxpeb._flight.common.arithmetic import dot, sin_versin
from jaxpeb._flight.common.estimate import Estimate, mean_and_scatter
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.general.conditions import Conditions
from jaxpeb._flight.general.flight import Rules, Step
from jaxpeb._flight.general.motion import Felt
from jaxpeb._flight.general.parts import Model, Posting, Tally

_RAMP = 0.5  # Hill radii beyond the inner cut, over which a pebble's pull comes to count in full


@dataclass(frozen=True)
class Impulse(Tally):
    """The angular momentum that a pebble gives the planet. It is counted in Hill radii, to fit the engine's sums."""

    def settings(self, settings: Settings) -> Settings:
        """Pebbles are followed down to the inner cut or the surface, bound or not, and start at all azimuths alike."""
        # One pebble's impulse is many times the mean, so even a light planet's ring would not be even enough.
        return settings._replace(capture=0.0, importance=0.0, even_ring=0.0)

    def rules(self, rules: Rules, c: Conditions) -> Rules:
        cut = c.settings.inner_cut * hill_radius(c.like.q_p)
        sticks = rules.sticks._replace(surface=jnp.maximum(rules.sticks.surface, cut))
        return rules._replace(sticks=sticks, turn_radius=0 * cut)

    def nothing(self, zero: Array) -> Array:
        return zero

    def gather(self, model: Model, gathered: Array, step: Step) -> Array:
        """With the integral of w(d) q_p (r_p x r)_z / d^3 over the step, by Simpson's rule."""
        q_p, hill = model.point.q_p, hill_radius(model.point.q_p)

        def torque(felt: Felt) -> Array:
            distance = jnp.sqrt(dot(felt.separation, felt.separation))
            ramp = jnp.clip((distance / hill - model.settings.inner_cut) / _RAMP, 0, 1)
            return 0.5 * sin_versin(jnp.pi * ramp)[1] * q_p * felt.radius * felt.separation[1] / distance**3

        total = step.time * (torque(step.start) + 4 * torque(step.middle) + torque(step.end)) / (6 * hill)
        return gathered + jnp.where(jnp.isfinite(total), total, 0)

    def enter(self, model: Model, books: Array, posting: Posting) -> Array:
        return books + posting.weight * posting.gathered

    def scores(self, books: Array) -> tuple[Array]:
        return (books,)

    @np.errstate(all="ignore")
    def result(self, model: Model, totals: Totals) -> Estimate:
        """Every pebble adds to the torque, so all count as hits."""
        xp, unit = library(totals.n), model.delivery.flux * hill_radius(model.point.q_p)
        (mean, error), held = mean_and_scatter(totals), totals.held.sum(-1) / xp.maximum(totals.n.sum(-1), 1)
        error = xp.where(totals.n.sum(-1) > 1, error, np.inf)  # one pebble has no scatter
        floats = xp.array([unit * mean, unit * error, xp.full_like(held, np.inf), held]).astype(float_type())
        n, unresolved = (x.astype(np.int32).sum(-1, dtype=np.int32) for x in (totals.n, totals.unresolved))
        return Estimate(floats[0], floats[1], n, n, unresolved, floats[2], floats[3])
