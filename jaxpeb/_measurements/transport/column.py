"""One particle that moves in z alone, one step. Heights are in gas scale heights.

Settling and a constant part `base` of alpha_z are solved exactly, so without a profile any step
is exact. What a profile alpha_z(z) adds is explicit. With a drag that varies, the SEOM
takes the general integrator's step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk
from jaxpeb._flight.common import linear
from jaxpeb._flight.common.arithmetic import Vector, dot
from jaxpeb._flight.general import exponential
from jaxpeb._flight.general.exponential import Coordinates, Rates
from jaxpeb._flight.general.gusts import Span, next_span


class Column(NamedTuple):
    """A column describes the particles and the gas that they move in."""

    tau_s: Array
    t_corr: Array
    base: Array
    alpha_z: Callable[[Array], Array]  # It is a pytree, so that its parameters are traced.
    drag: Callable[[Array], Array] | None = None  # It is a pytree too, and it multiplies 1 / tau_s.

    def stopping_time(self, z: Array) -> Array:
        return self.tau_s / self.drag(z) if self.drag else self.tau_s


class Particle(NamedTuple):
    """This is the state of one particle. The SCA uses z alone."""

    zeta: Array
    v_z: Array
    z: Array


ColumnStep = Callable[[Particle, Vector], Particle]  # The second argument is three unit normals.

_OVERSHOOT = 0.5  # The SCA lets a loose particle settle by at most this share of its height in one step.


def _gas(column: Column, z: Array) -> tuple[Array, Array, Array]:
    """Return D_zz, D'_zz, and the part of v_hs that is not solved exactly."""
    diffusivity, gradient = jax.jvp(column.alpha_z, (z,), (jnp.ones_like(z),))
    rest = disk.hydrostatic_velocity(diffusivity, gradient, z) - disk.hydrostatic_velocity(column.base, 0, z)
    return diffusivity, gradient, rest


def seom_step(column: Column, rung: Array) -> ColumnStep:
    """Return a step of eq:eom-all with the accretion engine's propagators. sigma_z and v_hs enter by Heun's rule."""
    propagator, noise = (x[..., rung] for x in linear.vertical_ladder(column.tau_s, column.base, column.t_corr)[:2])

    def gas(z: Array) -> tuple[Array, Array]:
        diffusivity, _, rest = _gas(column, z)
        return disk.gas_speed(diffusivity, 1, column.t_corr), rest / column.tau_s

    def step(particle: Particle, unit: Vector) -> Particle:
        # It counts in units of sigma_z.
        stirred = [propagator[i, 0] * particle.zeta + dot(tuple(noise[i]), unit) for i in range(3)]
        sigma, force = gas(particle.z)
        v_z, z = (dot(tuple(propagator[i, 1:4]), (particle.v_z, particle.z, force)) for i in (1, 2))
        next_sigma, next_force = gas(z + sigma * stirred[2])
        v_z, z = (
            y + 0.5 * (sigma + next_sigma) * stirred[i] + propagator[i, 4] * (next_force - force)
            for i, y in ((1, v_z), (2, z))
        )
        return Particle(stirred[0], v_z, z)

    return step


def dragged_step(column: Column, rung: Array) -> ColumnStep:
    """Return a step of eq:eom-all in which the drag depends on z."""
    h = linear.step_of(rung)

    def step(particle: Particle, unit: Vector) -> Particle:
        gusts = next_span(Span.ending_at((particle.zeta,)), h, column.t_corr, unit[:2])

        def rates(share: float, m: Coordinates) -> Rates:
            diffusivity, gradient, _ = _gas(column, z := m.position[0])
            sigma = disk.gas_speed(diffusivity, 1, column.t_corr)
            wind = sigma * gusts.after(share * h)[0] + disk.hydrostatic_velocity(diffusivity, gradient, z)
            return Rates((-z,), 1 / column.stopping_time(z), (wind,), (0 * z,))

        (z,), (v_z,) = exponential.advance(rates, Coordinates((particle.z,), (particle.v_z,)), h)[1]
        return Particle(gusts.end[0], v_z, z)

    return step


def sca_step(column: Column, rung: Array, stratonovich: bool) -> ColumnStep:
    """Return a step of eq:xt by Euler-Maruyama, or of eq:xt-strat by Heun's rule."""
    response, variance = (x[..., rung] for x in linear.diffusion_ladder(column.tau_s + column.base))

    def gas(z: Array) -> tuple[Array, Array]:
        diffusivity, gradient, rest = _gas(column, z)
        tau_s = column.stopping_time(z)
        noise_drift = 0.5 / (1 + tau_s / column.t_corr)  # This is a factor on D'_zz.
        if stratonovich:
            noise_drift -= 0.5
        rest -= jnp.minimum(tau_s - column.tau_s, _OVERSHOOT / response[1]) * z
        return jnp.sqrt(2 * diffusivity * variance), rest + noise_drift * gradient

    def step(particle: Particle, unit: Vector) -> Particle:
        spread, drift = gas(particle.z)
        z = response[0] * particle.z + response[1] * drift + spread * unit[0]
        if stratonovich:
            next_spread, next_drift = gas(z)
            z += response[2] * (next_drift - drift) + 0.5 * (next_spread - spread) * unit[0]
        return particle._replace(z=z)

    return step
