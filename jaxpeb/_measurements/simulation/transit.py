"""`simulate_transit`: the steady state of pebbles that drift and diffuse past the planet."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpeb._base.inputs.choices import Turbulence, check_count
from jaxpeb._base.inputs.measured import TRANSIT
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._base.runtime.trees import first
from jaxpeb._engine.scheduler import Progress
from jaxpeb._engine.totals import Totals
from jaxpeb._flight.common.stopping import MAX_STEPS
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._flight.general import transit
from jaxpeb._flight.general.passage import edges_of, steady_of
from jaxpeb._flight.general.zone import Beyond
from jaxpeb._measurements.simulation import options
from jaxpeb._measurements.simulation.concerns import warn_of
from jaxpeb._measurements.simulation.ensemble import measure
from jaxpeb._measurements.simulation.gas import known_in_gas

DEFAULT_RTOL = TRANSIT.sweep_rtol


class Transit(NamedTuple):
    """The steady state of a disk that is fed with pebbles from outside.

    Attributes:
        epsilon: the share of their flux that the planet catches. The rest reaches the inner disk.
        error: one standard deviation of `epsilon`.
        time: the mean time that a pebble spends between the planet's orbit and `r_out`, in 1 / Omega. It is infinite
            if a trap holds the pebbles for more than 1e9.
        time_error: one standard deviation of `time`.
        radius: increasing radii, from the inner disk to `r_out`.
        sigma: the pebbles' surface density there, for a flux of 1. It is NaN if they are held.
        sigma_error: one standard deviation of `sigma`.
        n: pebbles launched.
        hits: those that hit, or whose copies did.
        unresolved: those that neither hit nor left within their budget.
        upper_limit: 95% upper limit on `epsilon`, the number to quote when there is no hit.
        unresolved_fraction: the share of the flux that is held or unresolved.
    """

    epsilon: Array
    error: Array
    time: Array
    time_error: Array
    radius: Array
    sigma: Array
    sigma_error: Array
    n: Array
    hits: Array
    unresolved: Array
    upper_limit: Array
    unresolved_fraction: Array


@np.errstate(invalid="ignore", over="ignore")  # The density in a trap that holds the pebbles overflows.
def _profile(model: Any, totals: Totals) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The radii, the surface density and its error. Between the rings inside and outside, those of the bins stand."""
    steady, edges, table = steady_of(model.walls, totals), 1 + edges_of(model.walls), model.table.values.astype(float)
    inner = steady.passing[:, None] * table[transit.INNER_SIGMA]
    outer = steady.beyond(Beyond(table[transit.FORCED], table[transit.FREE])).T
    radius = np.concatenate([1 + table[transit.INNER_X], (edges[1:] + edges[:-1]) / 2, 1 + table[transit.OUTER_X]])
    samples = np.hstack([inner, steady.masses / (np.pi * np.diff(edges**2)), outer])

    r_out = float(model.settings.r_out)
    wanted = np.append(radius[radius < r_out * (1 - 1e-6)], r_out)
    sigma, *left_out = (np.interp(wanted, radius, sample) for sample in samples)
    used = np.array(left_out)[totals.n > 0]
    return wanted, sigma, np.sqrt(max(len(used) - 1, 0)) * used.std(axis=0) if len(used) else np.inf * sigma


def simulate_transit(
    params: Params,
    key: Array,
    n: int | None = None,
    *,
    rtol: float | None = None,
    gas: Gas | None = None,
    r_out: float = options.R_OUT,
    turbulence: Turbulence = "isotropic",
    r_planet: Real = 0.0,
    inflow: Real = 0.0,
    max_steps: float = MAX_STEPS,
    progress: Progress | None = None,
) -> Transit:
    """Follow pebbles that drift and diffuse through the whole disk, in its steady state (see docs/isolation.md).

    It needs known values. `simulate` gives the same epsilon under `jax.jit`, and `sensitivity` gives slopes.

    Args:
        params: one parameter set. `tau_s` is the Stokes number at the planet in the undisturbed disk.
        key: a `jax.random` key.
        n: the number of pebbles to launch; together with `rtol`, the most to use.
        rtol: run until the time and epsilon are both known to this share; or the time alone, if epsilon is below 0.01.
            It is 0.05 if `n` is not given either.
        gas: as in `simulate`, and usually from `gap_gas`, `profile_gas` or `disk_gas`.
        r_out: the outer radius for `time`, over the planet's semi-major axis.
        turbulence: "isotropic", "vertical", or the gas's rms speeds (x, y, 1) over the vertical one.
        r_planet: as in `simulate`.
        inflow: the gas's inward speed at the planet, over the Kepler speed there.
        max_steps: as in `simulate`.
        progress: as in `simulate`.
    """
    rtol, sampling = options.stopping(n, rtol, "importance", DEFAULT_RTOL)
    sampler, n = options.sampler_of(TRANSIT), None if n is None else check_count("n", n)
    setup = options.checked_setup(
        params, key, r_planet, inflow, options.MISS_DEPTH, sampling, sampler, turbulence, r_out=r_out
    )
    goal = None if rtol is None else options.checked_goal(rtol, max_steps, 0.0, n)
    setup, sampler = known_in_gas("simulate_transit", setup, sampler, gas)
    found = first(measure([setup._replace(n=n or 0)], sampler, goal, progress))
    warn_of(found, sampler, goal)

    r, (radius, *sigmas) = found.reported, _profile(sampler.unpack(found.model), found.totals)
    if not np.isfinite(r.time):
        sigmas = [np.full_like(radius, np.nan)] * 2
    profile = as_arrays((radius, *sigmas))
    counts = r.n, r.hits, r.unresolved, r.upper_limit, r.held
    return jax.device_put(Transit._make([r.value, r.error, r.time, r.time_error, *profile, *counts]))
