"""The pebbles' torque on the planet: their flux, times the angular momentum that one gives it (see docs/pebbles.md)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine.tally import Tally
from jaxpeb._gas.traced import Parts
from jaxpeb._integrator.arithmetic import dot, sin_versin
from jaxpeb._integrator.scales import Settings
from jaxpeb._physics import disk
from jaxpeb._physics.elementary import library
from jaxpeb._physics.point import Real
from jaxpeb._plain import model as models
from jaxpeb._plain.flight import Step
from jaxpeb._plain.model import Model
from jaxpeb._plain.motion import Disk, Felt
from jaxpeb._runtime.arrays import float_type
from jaxpeb._sampling.estimate import Result, mean_and_scatter

_RAMP = 0.5  # Hill radii beyond the inner cut, over which a pebble's pull comes to count in full


def build_model(place: Disk, numbers: Parts, settings: Settings) -> Model:
    """Pebbles are followed down to the inner cut or to the surface, bound or not, and start at all azimuths alike."""
    model = models.build_model(place, numbers, settings._replace(capture=0.0, importance=0.0), by_flux=False)
    cut = settings.inner_cut * disk.hill_radius(place.point.q_p)
    rules = model.rules._replace(surface=jnp.maximum(model.rules.surface, cut), turn_radius=0 * cut)
    return model._replace(rules=rules, target=cut)


def _unit(model: Model) -> Real:
    """In which impulses are counted, so that they fit the engine's sums."""
    return disk.hill_radius(model.point.q_p)


def impulse(model: Model, step: Step) -> Array:
    """The integral of w(d) q_p (r_p x r)_z / d^3 over a step, by Simpson's rule."""

    def torque(felt: Felt) -> Array:
        distance = jnp.sqrt(dot(felt.separation, felt.separation))
        ramp = jnp.clip((distance - model.target) / (_RAMP * _unit(model)), 0, 1)
        return 0.5 * sin_versin(jnp.pi * ramp)[1] * model.point.q_p * felt.radius * felt.separation[1] / distance**3

    total = step.h * (torque(step.start) + 4 * torque(step.middle) + torque(step.end)) / (6 * _unit(model))
    return jnp.where(jnp.isfinite(total), total, 0)


@np.errstate(all="ignore")
def result(model: Model, tally: Tally) -> Result:
    """In the fields of epsilon. Every pebble adds to the torque, so all count as hits."""
    xp, unit = library(tally.n), model.flux * _unit(model)
    (mean, error), held = mean_and_scatter(tally), tally.held.sum() / tally.n.sum()
    torque, error, limit, held = xp.array([unit * mean, unit * error, np.inf, held]).astype(float_type())
    n, unresolved = (x.astype(np.int32).sum(dtype=np.int32) for x in (tally.n, tally.unresolved))
    return Result(torque, error, n, n, unresolved, limit, held)
