"""`simulate` and `simulate_rate`: the efficiency and the accretion rate, measured on trajectories."""

from typing import NamedTuple

from jax import Array

from jaxpeb._base.inputs.choices import Turbulence
from jaxpeb._base.inputs.measured import EPSILON
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.physics.point import Real
from jaxpeb._engine.scheduler import Progress
from jaxpeb._flight.common.stopping import MAX_STEPS
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._flight.tuned.rate.sampler import RateSampler
from jaxpeb._measurements.simulation import options
from jaxpeb._measurements.simulation.gas import in_gas
from jaxpeb._measurements.simulation.run import run

DEFAULT_RTOL = 0.01


class Rate(NamedTuple):
    """A measured accretion rate, over Sigma r^2 Omega.

    Attributes:
        rate: of the pebbles that settle on the planet or strike it.
        error: one standard deviation of `rate`; with no hit, its 84% upper limit. It leaves out the unresolved.
        n: pebbles launched.
        hits: those that hit, or whose copies did.
        unresolved: those that neither hit nor left within their budget.
        upper_limit: 95% upper limit on `rate`, with the unresolved as hits. Quote it when there is no hit.
        unresolved_rate: at which pebbles are held without hitting, to compare with `rate`.
    """

    rate: Array
    error: Array
    n: Array
    hits: Array
    unresolved: Array
    upper_limit: Array
    unresolved_rate: Array


class Result(NamedTuple):
    """A measured efficiency.

    Attributes:
        epsilon: the fraction of the drifting pebbles that settle on the planet or strike it.
        error: one standard deviation of `epsilon`; with no hit, its 84% upper limit. It leaves out the unresolved.
        n: pebbles followed, a pilot not included.
        hits: those that hit, or whose copies did. `epsilon` is hits / n only for plain sampling, without
            gusts in the plane.
        unresolved: those that neither hit nor missed within their budget.
        upper_limit: 95% upper limit on `epsilon`, with the unresolved as hits. Quote it when there is no hit.
        unresolved_fraction: the unresolved share of the pebble flux, to compare with `epsilon`.
    """

    epsilon: Array
    error: Array
    n: Array
    hits: Array
    unresolved: Array
    upper_limit: Array
    unresolved_fraction: Array


def simulate(
    params: Params,
    key: Array,
    n: int | None = None,
    *,
    rtol: float | None = None,
    r_planet: Real = 0.0,
    inflow: Real = 0.0,
    method: str = "seom",
    miss_depth: float = 5.0,
    sampling: str | None = None,
    max_steps: float = MAX_STEPS,
    floor: float = 0.0,
    progress: Progress | None = None,
    gas: Gas | None = None,
    turbulence: Turbulence | None = None,
) -> Result:
    """Measure the fraction of drifting pebbles that the planet catches (Ormel & Liu 2018, Sect. 4).

    With `n` alone it works under `jax.jit` and `jax.vmap`, where impossible input gives NaN, and
    `jax.grad` of `epsilon` is the estimator of `sensitivity`, for `r_planet` and `inflow` too.

    Args:
        params: one parameter set.
        key: a `jax.random` key.
        n: the number of pebbles; together with `rtol`, the most to use.
        rtol: run until error <= rtol * epsilon. It is 0.01 if `n` is not given either.
        r_planet: the planet's radius over its semi-major axis. A pebble that comes this close has hit.
        inflow: the gas's inward speed over the local Kepler speed.
        method: "seom", or "hybrid" for the SCA beyond two Hill radii.
        miss_depth: a pebble has missed this many Hill radii inside the pericentre (the paper: 1).
        sampling: "plain" counting, the default with `n`, or "importance", the default with `rtol`.
        max_steps: under `rtol`, the cap on the integration steps of all pebbles together, pilot and checks included.
        floor: under `rtol`, also stop once epsilon is safely below this.
        progress: called now and then with the pebbles done and the pebbles planned.
        gas: your own flow, drag, turbulence or force. With one, even `Gas()`, the general sampler does the work.
        turbulence: "vertical", "isotropic", or the gas's rms speeds (x, y, 1) over the vertical one. The default is
            "isotropic" in a gas that goes round the star, and else "vertical". With gusts in the plane, epsilon is
            that of the steady state, as in `simulate_transit`.
    """
    rtol, sampling = options.stopping(n, rtol, sampling, DEFAULT_RTOL)
    sampler, turbulence = options.sampler_of(EPSILON, method=method), options.turbulence_in(gas, turbulence)
    setup = options.checked_setup(params, key, r_planet, inflow, miss_depth, sampling, sampler, turbulence)
    return Result(*run(*in_gas(setup, sampler, gas), n, rtol, max_steps, floor, progress))


def simulate_rate(
    params: Params,
    key: Array,
    n: int | None = None,
    *,
    rtol: float | None = None,
    turbulence: Turbulence = "vertical",
    r_planet: Real = 0.0,
    inflow: Real = 0.0,
    max_steps: float = MAX_STEPS,
    floor: float = 0.0,
    progress: Progress | None = None,
    box: str = "auto",
    gas: Gas | None = None,
) -> Rate:
    """Measure the accretion rate over Sigma r^2 Omega, from pebbles of uniform surface density Sigma.

    `eta` and `inflow` may have either sign, or be 0. With `n` alone it works under `jax.jit`, `jax.vmap` and
    `jax.grad`, as `simulate` does.

    Args:
        params: one parameter set.
        key: a `jax.random` key.
        n: the number of pebbles to launch; together with `rtol`, the most to use.
        rtol: run until error <= rtol * rate. It is 0.01 if `n` is not given either.
        turbulence: "vertical", "isotropic", or the gas's rms speeds (x, y, 1) over the vertical one.
        r_planet: the planet's radius over its semi-major axis. A pebble that comes this close has hit.
        inflow: the gas's inward speed over the Kepler speed.
        max_steps: under `rtol`, the cap on the integration steps of all pebbles together, pilot and checks included.
        floor: under `rtol`, also stop once the rate is safely below this.
        progress: called now and then with the pebbles done and the pebbles planned.
        box: "lap" is the box of the definition. "auto" takes a smaller one where that gives the same rate.
        gas: as in `simulate`.
    """
    rtol, sampling = options.stopping(n, rtol, "importance", DEFAULT_RTOL)
    setup = options.checked_setup(
        params, key, r_planet, inflow, options.MISS_DEPTH, sampling, RateSampler(), turbulence, box
    )
    return Rate(*run(*in_gas(setup, RateSampler(), gas), n, rtol, max_steps, floor, progress))
