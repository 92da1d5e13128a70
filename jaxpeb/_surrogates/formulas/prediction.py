"""What the prescription says of one parameter set: value, regime and slopes."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpeb._base.inputs.params import Params, params_of
from jaxpeb._base.physics import prescription
from jaxpeb._base.physics.point import Point
from jaxpeb._base.physics.prescription import Constants, Triple
from jaxpeb._base.runtime.cache import kept

_GRADIENTS = {"epsilon": kept(jax.grad(prescription.log_efficiency)), "rate": kept(jax.grad(prescription.log_rate))}


class Prediction(NamedTuple):
    """The prescription at one point."""

    epsilon: float
    regime: str
    f_set: float
    epsilon_2d: float
    epsilon_3d: float
    slope: Params  # d ln(epsilon) / d ln(x)


def slopes(p: Point, c: Constants, direction: Triple, quantity: str = "epsilon") -> Params:
    """Logarithmic slopes of the prescription, in float64."""
    with jax.enable_x64(True):
        gradient = jax.device_get(_GRADIENTS[quantity](Point(*map(np.float64, p)), c, direction))
    return params_of(Point(*(float(x * g) + 0.0 for x, g in zip(p, gradient, strict=True))))  # not -0.0


def predict(p: Point, c: Constants, direction: Triple) -> Prediction:
    """Evaluate the prescription in float64, for a point that is possible."""
    p = Point(*map(np.float64, p))
    with np.errstate(all="ignore"):
        a = prescription.approach(p, c, prescription.pebble_layer(p, direction))
        log_2d, log_3d = (prescription.log_settling(p, c, a, limit) for limit in prescription.LIMITS)
        headwind, shear, eccentric = prescription.planar_velocities(p, c)
        approach = "eccentric" if eccentric > headwind + shear else "headwind" if headwind > shear else "shear"
        return Prediction(
            epsilon=float(np.exp(prescription.log_efficiency(p, c, direction))),
            regime=f"{'2D' if log_2d <= log_3d else '3D'}, {approach}",
            f_set=float(np.exp(a.log_f_set or 0.0)),
            epsilon_2d=float(np.exp(log_2d) * prescription.flux_factor(p)),
            epsilon_3d=float(np.exp(log_3d) * prescription.flux_factor(p)),
            slope=slopes(p, c, direction),
        )
