"""What the prescription says of one parameter set: value, regime and slopes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._physics import prescription, recipe
from jaxpeb._physics.params import Params
from jaxpeb._physics.recipe import Constants


class Prediction(NamedTuple):
    """The prescription at one point."""

    epsilon: float
    regime: str
    f_set: float
    epsilon_2d: float
    epsilon_3d: float
    slope: Params  # d ln(epsilon) / d ln(x)


def predict(p: Params, c: Constants, turbulence: str = "vertical", r_planet: float | None = None) -> Prediction:
    """Evaluate the prescription in float64; the arguments are those of `efficiency`."""
    direction = prescription.DIRECTIONS[turbulence]

    def log_epsilon(p: Params) -> Array:  # has slopes even where epsilon underflows
        layer = recipe.pebble_layer(p, direction)
        total = recipe.log_settling(p, c, layer)
        if r_planet:
            total = jnp.logaddexp(total, jnp.log(recipe.ballistic(p, c, layer, r_planet)))
        return total - jnp.log(p.eta)

    with jax.enable_x64(True):
        epsilon = prescription.efficiency(p, c, turbulence=turbulence, r_planet=r_planet)
        layer = recipe.pebble_layer(p, direction)
        log_2d, log_3d = (recipe.log_settling(p, c, layer, limit) - jnp.log(p.eta) for limit in recipe.LIMITS)
        headwind, shear, eccentric = recipe.planar_velocities(p, c)
        approach = "eccentric" if eccentric > headwind + shear else "headwind" if headwind > shear else "shear"
        gradient = jax.jit(jax.grad(log_epsilon))(p)
        return Prediction(
            epsilon=float(epsilon),
            regime=f"{'2D' if log_2d <= log_3d else '3D'}, {approach}",
            f_set=float(prescription.settling_fraction(p, c, turbulence=turbulence)),
            epsilon_2d=float(jnp.exp(log_2d)),
            epsilon_3d=float(jnp.exp(log_3d)),
            slope=Params(*(x * float(g) + 0.0 for x, g in zip(p, gradient, strict=True))),  # + 0.0 turns -0.0 into 0.0
        )
