"""`simulate_torque`: the torque of drifting pebbles on the planet."""

from typing import NamedTuple

from jax import Array

from jaxpeb._base.inputs.measured import TORQUE
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.physics.point import Real
from jaxpeb._engine.scheduler import Progress
from jaxpeb._flight.common.stopping import MAX_STEPS
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._measurements.simulation import options
from jaxpeb._measurements.simulation.gas import in_gas
from jaxpeb._measurements.simulation.run import run

DEFAULT_RTOL = TORQUE.sweep_rtol


class Torque(NamedTuple):
    """A measured torque, over Sigma r^4 Omega^2.

    Attributes:
        torque: on the planet. A positive one drives it outward.
        error: one standard deviation of `torque`.
        n: pebbles followed.
        unresolved: those that neither passed the planet nor reached it. Their pull counts until they were given up.
        unresolved_fraction: their share of the flux.
    """

    torque: Array
    error: Array
    n: Array
    unresolved: Array
    unresolved_fraction: Array


def simulate_torque(
    params: Params,
    key: Array,
    n: int | None = None,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    r_planet: Real = 0.0,
    inflow: Real = 0.0,
    inner_cut: Real = options.INNER_CUT,
    miss_depth: float = 5.0,
    max_steps: float = MAX_STEPS,
    progress: Progress | None = None,
    gas: Gas | None = None,
) -> Torque:
    """Measure the gravitational torque of drifting pebbles on the planet (see docs/pebbles.md).

    With `n` alone it works under `jax.jit` and `jax.vmap`. It has no derivative.

    Args:
        params: one parameter set.
        key: a `jax.random` key.
        n: the number of pebbles; together with `rtol` or `atol`, the most to use.
        rtol: run until error <= rtol * |torque|. It is 0.05 if neither `n` nor `atol` is given.
        atol: or until error <= atol, which also ends a run where the torque changes sign.
        r_planet: as in `simulate`.
        inflow: as in `simulate`.
        inner_cut: in Hill radii. A pebble ends there, and its pull counts in full from half a Hill radius further out.
        miss_depth: as in `simulate`.
        max_steps: as in `simulate`.
        progress: as in `simulate`.
        gas: as in `simulate`.
    """
    rtol, sampling = options.stopping(n, rtol, "importance", DEFAULT_RTOL, atol)
    sampler = options.sampler_of(TORQUE)
    setup = options.checked_setup(params, key, r_planet, inflow, miss_depth, sampling, sampler, inner_cut=inner_cut)
    r = run(*in_gas(setup, sampler, gas), n, rtol, max_steps, 0.0, progress, atol)
    return Torque(r.value, r.error, r.n, r.unresolved, r.held)
