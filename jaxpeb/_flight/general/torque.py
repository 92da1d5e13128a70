"""The pebbles' torque on the planet: their flux, times the angular momentum that one gives it (see docs/pebbles.md)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.measured import TORQUE
from jaxpeb._base.physics import disk
from jaxpeb._base.physics.elementary import library
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.arrays import float_type
from jaxpeb._engine.totals import Totals
from jaxpeb._flight.common.arithmetic import dot, sin_versin
from jaxpeb._flight.common.estimate import Estimate, mean_and_scatter, only_if
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.gas.traced import Parts
from jaxpeb._flight.general.flight import Step
from jaxpeb._flight.general.model import Model, build_model
from jaxpeb._flight.general.motion import Disk, Felt
from jaxpeb._flight.general.sampler import Flier, GeneralSampler

_RAMP = 0.5  # Hill radii beyond the inner cut, over which a pebble's pull comes to count in full


def _unit(model: Model) -> Real:
    """In which impulses are counted, so that they fit the engine's sums."""
    return disk.hill_radius(model.point.q_p)


def _impulse(model: Model, step: Step) -> Array:
    """The integral of w(d) q_p (r_p x r)_z / d^3 over a step, by Simpson's rule."""

    def torque(felt: Felt) -> Array:
        distance = jnp.sqrt(dot(felt.separation, felt.separation))
        ramp = jnp.clip((distance - model.target) / (_RAMP * _unit(model)), 0, 1)
        return 0.5 * sin_versin(jnp.pi * ramp)[1] * model.point.q_p * felt.radius * felt.separation[1] / distance**3

    total = step.time * (torque(step.start) + 4 * torque(step.middle) + torque(step.end)) / (6 * _unit(model))
    return jnp.where(jnp.isfinite(total), total, 0)


class GeneralTorque(GeneralSampler):
    """Pebbles that drift across the planet's orbit, and gather their impulse."""

    quantity = TORQUE

    def model_of(self, place: Disk, numbers: Parts, settings: Settings) -> Model:
        """Pebbles are followed down to the inner cut or the surface, bound or not, and start at all azimuths alike."""
        # One pebble's impulse is many times the mean, so even a light planet's ring would not be even enough.
        model = build_model(place, numbers, settings._replace(capture=0.0, importance=0.0, even_ring=0.0))
        cut = settings.inner_cut * disk.hill_radius(place.point.q_p)
        sticks = model.rules.sticks._replace(surface=jnp.maximum(model.rules.sticks.surface, cut))
        return model._replace(rules=model.rules._replace(sticks=sticks, turn_radius=0 * cut), target=cut)

    def at_launch(self, index: Array) -> Array:
        return jnp.zeros_like(index, float)

    def gather(self, model: Model, gathered: Array, step: Step) -> Array:
        return gathered + _impulse(model, step)

    def score(self, flier: Flier) -> Array:
        return flier.gathered

    @np.errstate(all="ignore")
    def result(self, model: Model, tally: Totals) -> Estimate:
        """Every pebble adds to the torque, so all count as hits."""
        xp, unit = library(tally.n), model.flux * _unit(model)
        (mean, error), held = mean_and_scatter(tally), tally.held.sum(-1) / xp.maximum(tally.n.sum(-1), 1)
        error = xp.where(tally.n.sum(-1) > 1, error, np.inf)  # one pebble has no scatter
        floats = xp.array([unit * mean, unit * error, xp.full_like(held, np.inf), held]).astype(float_type())
        n, unresolved = (x.astype(np.int32).sum(-1, dtype=np.int32) for x in (tally.n, tally.unresolved))
        return only_if(model.sound, Estimate(floats[0], floats[1], n, n, unresolved, floats[2], floats[3]))
