"""`profile_gas`: a disk that is given by its surface density and its aspect ratio at each radius."""

from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.door import POSITIVE, Range
from jaxpeb._base.inputs.labels import is_data_array
from jaxpeb._base.inputs.quantities import as_numbers
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics.gap import headwind
from jaxpeb._flight.gas.gas import At, Gas
from jaxpeb._flight.gas.radial import Radial, log_of
from jaxpeb._flight.gas.splines import spline
from jaxpeb._flight.gas.units import in_unit_of

_FEWEST = 8  # radii
_FURTHEST = 30.0  # A profile is cut off at this many times the planet's radius,
_EMPTY = (
    1e-10  # and where it falls to this share of the planet's surface density, as at the floor of DustPy's last cell.
)
_THICKEST = 0.5  # No disk has a larger aspect ratio at its planet.
_STEEPEST = 0.85  # d ln h / d ln R is at most 0.5 where the gas cools outward, and that of a scale height is 1 more.
_NEAR = np.log(3)  # Within this distance in ln R a profile has to be resolved, and shows the undisturbed disk.
# A spline through every second radius may miss ln P at the others by this much. That through all of them is then some
# sixteen times closer.
_COARSE = 0.05
_SAMPLES, _ENDS = 48, 6  # A smooth disk is fitted to so many radii. It passes through one of so many at either end.
_ROUGH = 0.02  # A fit that misses half of them by more than this in ln(Sigma) is in doubt.
_SCALED = np.log(1.25)  # A fit that is this close to 1, for a planet at 1, shows a profile in the planet's own units.


def _profile(log_sigma: Radial, log_h: Radial, at: At) -> Array:
    log_r = log_of(at.radius)
    return jnp.stack([jnp.exp(log_sigma.at(log_r)), jnp.exp(log_h.at(log_r))])


def in_place_of_headwind(at: At, eta: Array) -> Array:
    """The flow that turns the headwind of `Params` into this one."""
    forward = (at.params.eta - eta) * jax.lax.rsqrt(at.radius)
    return jnp.stack([jnp.zeros_like(forward), forward, jnp.zeros_like(forward)])


def _flow(log_h: Radial, sigma_slope: Radial, flaring: Radial, at: At) -> Array:
    log_r = log_of(at.radius)
    return in_place_of_headwind(at, headwind(jnp.exp(log_h.at(log_r)), sigma_slope.at(log_r), flaring.at(log_r)))


def _along(name: str, values: Any, count: int) -> np.ndarray:
    """Positive numbers, of which one stands for all. They are checked in float64, as those in cgs may need it."""
    if np.ma.is_masked(values):
        raise ValueError(f"the profile's {name} has masked entries; drop or fill them")
    values = np.asarray(values, float)
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"the profile's {name} must have one value at each of {count} radii, got the shape {values.shape}"
        )
    if not (good := np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"the profile's {name} must be positive and finite, got {values[~good].flat[0]:g}")
    return np.broadcast_to(values, count)


def _radii(r: Any, planet: Any) -> tuple[np.ndarray, float]:
    """Their logarithms, in units of the planet's; and the planet's own."""
    r, planet = in_unit_of("r", r, "planet", planet, optional=True)
    if np.ndim(r) != 1 or len(r) < _FEWEST:
        raise ValueError(f"a profile needs a list of at least {_FEWEST} radii, got the shape {np.shape(r)}")
    if np.ndim(planet):
        raise ValueError(f"profile_gas needs the planet's radius as one number, got {planet!r}")
    r, planet = _along("r", r, len(r)), float(POSITIVE.check("planet", planet))
    if not (np.diff(r) > 0).all():
        raise ValueError(f"the profile's r must be increasing, and is not after {r[np.argmin(np.diff(r) > 0)]:g}")
    if not r[0] < planet < r[-1]:
        raise ValueError(
            f"the planet, at r = {planet:g}, must lie within the profile, which runs from {r[0]:g} to {r[-1]:g}. "
            "Give planet in the unit of r"
        )
    return np.log(r / planet), planet


def _log_aspect_ratio(h: Any, log_r: np.ndarray) -> np.ndarray:
    advice = "h is the aspect ratio, so divide a scale height by r"
    try:
        h = as_numbers("h", h.data if is_data_array(h) else h)
    except ValueError as error:
        raise ValueError(f"{error}; {advice}") from None
    log_h = np.log(_along("h", h, len(log_r)))
    Range(high=_THICKEST, unit=advice).check("h at the planet", np.exp(np.interp(0, log_r, log_h)))
    if (flaring := np.median(np.diff(log_h) / np.diff(log_r))) > _STEEPEST:
        raise ValueError(f"the profile's h rises as r to the power {flaring:.2f}; {advice}")
    return log_h


def _disk(log_r: np.ndarray, log_sigma: np.ndarray) -> slice:
    """The radii round the planet at which there is a disk."""
    empty = log_sigma < np.interp(0, log_r, log_sigma) + np.log(_EMPTY)
    beyond = np.r_[False, log_r[:-1] > np.log(_FURTHEST)]
    first = np.flatnonzero(empty & (log_r < 0)).max(initial=-1) + 1
    last = np.flatnonzero((empty | beyond) & (log_r > 0)).min(initial=len(log_r))
    if last - first < _FEWEST or not log_r[first] < 0 < log_r[last - 1]:
        raise ValueError(f"the profile is too coarse: it needs gas at {_FEWEST} or more radii round the planet")
    return slice(first, last)


def _check_resolved(log_r: np.ndarray, log_pressure: np.ndarray, planet: float) -> None:
    """Every second radius has to tell nearly the same as all of them. Codes set their end cells by other rules."""
    log_r, log_pressure, misses = log_r[1:-1], log_pressure[1:-1], np.zeros(len(log_r) - 2)
    for first in (0, 1):
        fit, others = spline(log_r[first::2], log_pressure[first::2]), slice(first + 1, -1, 2)
        misses[others] = abs(fit(log_r[others]) - log_pressure[others]) * (abs(log_r[others]) < _NEAR)
    if misses.max() > _COARSE:
        raise ValueError(
            f"the profile is too coarse for its gap or bump near r = {planet * np.exp(log_r[misses.argmax()]):.3g}: "
            "its pressure gradient there depends on the grid. Compute it on a finer one"
        )


def _smooth_disk(log_r: np.ndarray, log_sigma: np.ndarray) -> tuple[float, float]:
    """ln(Sigma) at the planet without its gaps and bumps, and the median miss of that fit.

    It is the power law with an exponential taper that has the least median miss, which a gap does not move.
    """
    x = np.linspace(max(log_r[0], -_NEAR), min(log_r[-1], _NEAR), _SAMPLES)
    y, terms = spline(log_r, log_sigma)(x), np.column_stack([np.ones_like(x), x, np.expm1(x)])
    inner, middle, outer = np.split(np.arange(_SAMPLES), [_ENDS, -_ENDS])
    triples = np.array(list(product(inner, middle, outer)))
    fits = np.linalg.solve(terms[triples], y[triples, None])[..., 0]
    misses = np.median(abs(fits @ terms.T - y), axis=1)
    return float(fits[misses.argmin(), 0]), float(misses.min())


def _log_undisturbed(log_r: np.ndarray, log_sigma: np.ndarray, planet: float) -> float:
    """At the planet, where the user has not given it."""
    level, miss = _smooth_disk(log_r, log_sigma)
    if planet == 1 and abs(level) < _SCALED:
        return 0.0
    if miss > _ROUGH:
        warn(
            f"the profile does not show clearly what sigma would be at the planet without gaps and bumps, and "
            f"{np.exp(level):.3g} is taken. tau_s is the Stokes number in that gas: give undisturbed to be exact"
        )
    return level


def profile_gas(
    r: Any,
    sigma: Any,
    h: Any,
    planet: Any = 1.0,
    *,
    undisturbed: Any = None,
    box_scale: float = 1.0,
    step_scale: float = 1.0,
    check: bool = True,
) -> Gas:
    """A `Gas` from a radial profile, such as DustPy's (see docs/gas.md). Grains keep their size in it.

    Its pressure gradient takes the place of the `eta` of `Params`. Beyond its ends it goes on as a power law.

    Args:
        r: the increasing radii, in any unit.
        sigma: the gas's surface density at each, in any unit.
        h: the aspect ratio, which is the scale height over r. It is one number, or one at each radius.
        planet: the planet's radius, in the unit of `r`.
        undisturbed: the surface density without the planet's gap, in which `tau_s` is the Stokes number. It is one
            number for the planet's radius, or one at each radius. By default a smooth disk is fitted to the profile.
            If that is within 25% of 1 at a planet at r = 1, `sigma` is taken to be over the undisturbed one already.
        box_scale: as in `Gas`.
        step_scale: likewise.
        check: likewise.
    """
    log_r, planet = _radii(r, planet)
    sigma, undisturbed = in_unit_of("sigma", sigma, "undisturbed", undisturbed)
    log_sigma = np.log(_along("sigma", sigma, len(log_r)))
    log_h = _log_aspect_ratio(h, log_r)

    disk, count = _disk(log_r, log_sigma), len(log_r)
    log_r, log_sigma, log_h = log_r[disk], log_sigma[disk], log_h[disk]
    _check_resolved(log_r, log_sigma + log_h, planet)
    if undisturbed is None:
        level = _log_undisturbed(log_r, log_sigma, planet)
    else:
        level = float(spline(log_r, np.log(_along("undisturbed", undisturbed, count))[disk])(0.0))

    curves = [spline(log_r, values) for values in (log_sigma - level, log_h)]
    sigmas, heights = (Radial.of(curve, log_r, tuple(curve(log_r[[0, -1]], 1).tolist())) for curve in curves)
    sigma_slope, flaring = (Radial.of(curve.derivative(), log_r) for curve in curves)
    return Gas(
        flow=partial(_flow, heights, sigma_slope, flaring),
        profile=partial(_profile, sigmas, heights),
        inner_edge=float(np.exp(log_r[0])),
        outer_radius=float(min(np.exp(log_r[-1]), _FURTHEST)),
        made_for={"h_gas": float(np.exp(curves[1](0.0)))},
        box_scale=box_scale,
        step_scale=step_scale,
        check=check,
    )
