"""The emulator's equations: from a point to the rate and epsilon, with their errors. `export` prints these too."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxpeb._base.inputs.door import NOT_NEGATIVE, ROUNDING
from jaxpeb._base.inputs.measured import EPSILON, RATE
from jaxpeb._base.physics import disk
from jaxpeb._base.physics.elementary import cbrt, exp, expm1, log, log1p, maximum, minimum, sqrt
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.physics.prescription import capture_probability
from jaxpeb._surrogates.formulas import network
from jaxpeb._surrogates.formulas.baseline import Scaled
from jaxpeb._surrogates.formulas.derivatives import taped
from jaxpeb._surrogates.formulas.features import NOTHING, Features, capped, features
from jaxpeb._surrogates.formulas.network import Ratio

# The validated ranges, but for tiny grains, for which the exact limits hold.
_TINY_GRAINS = {"tau_s": (0.0, RATE.validated["tau_s"][1])}
_FASTEST_INFLOW = 1e-3
COVERED = {
    "rate": dict(RATE.validated) | _TINY_GRAINS | {"inflow": (-_FASTEST_INFLOW, _FASTEST_INFLOW)},
    "epsilon": dict(RATE.validated) | dict(EPSILON.validated) | _TINY_GRAINS | {"inflow": (0.0, _FASTEST_INFLOW)},
}
# An N-body code asks about any orbit, also a retrograde or an unbound one.
ANY_ORBIT = {"i_p": RATE.possible["i_p"]._replace(high=math.pi * ROUNDING), "e_p": NOT_NEGATIVE}
FOR_RATE, FOR_EPSILON = (x._replace(possible=dict(x.possible) | ANY_ORBIT) for x in (RATE, EPSILON))
LARGEST_RADIUS = 0.25  # Hill radii
ACCURACY = (  # for the head of an exported file; docs/emulator.md has the method
    "rate: 76% within 1.5%, 95% within 5%; median 0.7%; at searched corners up to a factor 12, with a large error",
    "epsilon: 85% within 2%, 98% within 6%; median 0.8%; at searched corners up to a factor 3",
    "epsilon with a radius and inflow: 79% within 2%, 96% within 6%; median 0.9%",
    "both are least accurate for tau_s > 1, where up to one point in seven is off by over 6%",
)
_RAISED, _LOWERED = 2.0, 6.0  # the logarithms beyond which a correction levels off, within 2 more
LEAST_ERROR, _MOST_ERROR = 0.003, 3.0  # These are of the logarithm. The simulation is no surer than the first.
_BOLD = 4.0  # the logarithm of a correction to the whole that brings an error of 1; half of it brings 0.06
_UNSURE = 0.05  # an error of the rate from which it counts for epsilon too, whatever the network of epsilon says
_DOUBT = 0.5  # the relative error well outside
_TRAPPING = 0.4  # simulations hold a tenth of the flux from 0.6, and all of it from 1.1
_CERTAIN = 4.0  # a ln(optical depth) at which epsilon is 1
_AT_REST = 1e-30  # This stands in for a drift of 0, whose logarithm has no value.
# The next three give half the mean radial distance between two places at which the planet takes pebbles.
_BAND = 0.5  # impact parameters, for a band that is three of them wide
_EPICYCLE = 4 / math.pi**2  # eccentricities
_WAKE = 1.347  # times (D / Omega)^(1/3), for a point in a shear flow; docs/emulator.md has the integral
_NO_WAKE = 1e-6  # a cubed width, in impact parameters, which keeps the slope of its root finite without gusts
# `python benchmarks/emulation.py gusts` checks these three, which only enter the error.
_MIXING_DOUBT = 0.5  # the relative error of that distance
_LOOSE_DOUBT = 0.1  # the relative error for loose pebbles, once gusts blur their returns to the planet
_BLURRING = 0.2  # the width of the wake, in impact parameters, at which half of that counts

# networks(name, inputs) gives the outputs of the network of that name.
Networks = Callable[[str, list[Ratio]], tuple[Real, ...]]


class Fitted(NamedTuple):
    """What a network has to say."""

    log_value: Real
    log_error: Real  # of the relative error
    correction: Real  # ln of the value over the baseline

    def error(self) -> Real:
        """The relative error has a floor, whatever the network says, which rises where the network departs far.

        The network knows the error of the logarithm. If that is large, the value may be too low by a large factor.
        """
        own = exp(minimum(self.log_error, math.log(_MOST_ERROR)))
        floor2 = LEAST_ERROR**2 + (((self.correction / _BOLD) ** 2) ** 2) ** 2
        return expm1(minimum(sqrt(floor2 + own**2), _MOST_ERROR))


def _bounded(correction: Real) -> Real:
    return -capped(-capped(correction, _RAISED), _LOWERED)


def fitted_rate(f: Features, networks: Networks) -> Fitted:
    """The rate: the baseline's three channels, each with its correction."""
    settling, tail = networks("settling", f.inputs["settling"])
    ballistic, log_error = networks("surface", f.inputs["surface"])
    factors = [exp(_bounded(x)) for x in (f.freedom * settling, tail, ballistic)]
    log_rate = log(f.settling * factors[0] + f.tail * factors[1] + f.ballistic * factors[2] + NOTHING)
    log_baseline = log(f.settling + f.tail + f.ballistic + NOTHING)
    return Fitted(log_rate + 2 * log(f.scaled.length), log_error, log_rate - log_baseline)


def _coupled_speed(p: Point) -> Real:
    """The speed at which tightly coupled pebbles cross the orbit, inward or outward."""
    return maximum(abs(disk.coupled_drift(p)), _AT_REST)


def log_over_flux(p: Point, rate: Fitted) -> Real:
    """ln x, where x is the rate over the flux of pebbles."""
    return rate.log_value - log(2 * math.pi * _coupled_speed(p) / (1 + p.tau_s**2))


def _curvature(p: Point, f: Features) -> Real:
    """The size of the terms that Hill's equations leave out."""
    return sqrt(p.eta**2 + p.e_p**2 + p.i_p**2 + f.scaled.length**2)


def fitted_depth(p: Point, f: Features, log_x: Real, networks: Networks) -> Fitted:
    """The optical depth, -ln(1 - epsilon). It is x until the flux is depleted or the disk's curvature shows."""
    x = exp(minimum(log_x, 2 * _CERTAIN))
    correction, log_error = networks("epsilon", [*f.inputs["epsilon"], Ratio(x, 1.0)])
    departure = x + _curvature(p, f) + 0.3 * f.scaled.stopping**2
    correction = departure / (departure + 0.3) * _bounded(correction)
    # Once nearly all pebbles hit, a large correction to the depth is a small one to epsilon.
    return Fitted(log_x + correction, log_error, correction / (1 + exp(minimum(log_x + correction, _CERTAIN))))


def probability(log_depth: Real) -> Real:
    """Epsilon, from ln of the hits that a pebble can expect."""
    return capture_probability(exp(minimum(log_depth, _CERTAIN)))


def resonance(p: Point) -> Real:
    """Above 1, the planet can hold drifting pebbles in a resonance, and epsilon has no meaning."""
    return p.q_p * p.tau_s**2 / (_TRAPPING * _coupled_speed(p) / p.tau_s)


def stalling(p: Point) -> Real:
    """Above 1, the pebbles drift more slowly than under the weakest headwind for which epsilon is validated."""
    return 2 * COVERED["epsilon"]["eta"][0] / ROUNDING * p.tau_s / _coupled_speed(p)


def _bound(p: Point) -> Point:
    """An unbound orbit counts as one that is barely bound."""
    return p._replace(e_p=minimum(maximum(p.e_p, -1.0), 1.0))


def excesses(p: Point, quantity: str) -> list[Real]:
    """Return a ratio for each bound of the emulator's range. It is above 1 where the bound is passed."""
    found = [p.r_planet / (LARGEST_RADIUS * disk.hill_radius(p.q_p))]
    for name, (low, high) in COVERED[quantity].items():
        size = abs(getattr(_bound(p), name))
        found.append(size / (high * ROUNDING))
        if low > 0:
            found.append(low / ROUNDING / size)
    if quantity == "epsilon":
        found.append(resonance(p))
    return found


def _doubt(p: Point, quantity: str) -> Real:
    """The relative error that is added outside the range: 0 inside, and twice differentiable."""
    beyond = sum(log(maximum(excess, 1.0)) ** 3 for excess in excesses(p, quantity))
    return -_DOUBT * expm1(-beyond) * (1 + log1p(beyond))


@taped
def bare_rate(p: Point) -> tuple[Real]:
    """The rate, for those who need no error."""
    return (exp(fitted_rate(features(_bound(p)), network.outputs).log_value),)


@taped
def rate(p: Point) -> tuple[Real, Real]:
    """The rate and its error."""
    fitted = fitted_rate(features(_bound(p)), network.outputs)
    value = exp(fitted.log_value)
    return value, value * (fitted.error() + _doubt(p, "rate"))


def epsilon(p: Point) -> tuple[Real, Real]:
    """Epsilon and its error."""
    return scaled_epsilon(p, 0.0)


class Catch(NamedTuple):
    """The share of the flux that is caught lies between two limits."""

    drifting: Real  # Each pebble drifts past the planet once.
    diffusing: Real  # Gusts in the plane refill the pebbles' band, which gives x / (1 + x).
    mixed: Real  # This is the weight of the second limit.
    rate: Fitted
    depth: Fitted
    gust_doubt: Real  # This is the relative error of both limits that gusts in the plane add, while little is caught.

    @property
    def epsilon(self) -> Real:
        return self.drifting + self.mixed * (self.diffusing - self.drifting)


def _mixed(s: Scaled, drift: Real, x: Real) -> Real:
    """The weight of the diffusing limit, for a drift in the units of `s`.

    What the planet takes is missing downstream, and upstream for a length D / drift. The weight falls as exp(-z) does
    to second order, where z is the width of the sink over that length. A planet with x > 1 takes its pebbles from the
    outer edge of the sink, so it needs x times as much diffusion.
    """
    wake = _WAKE * cbrt(s.diffusivity / s.length + _NO_WAKE)
    width = sqrt(_BAND**2 + _EPICYCLE**2 * s.e2 + wake**2)
    share = s.diffusivity / (s.diffusivity + drift * width * sqrt(1 + x * x))  # 1 / (1 + z), which is 0 without gusts
    return 2 * share**2 / (1 + share**2)


def _catch(p: Point, log_factor: Real) -> Catch:
    """Hill's equations are symmetric, so this holds for a drift in either direction."""
    f = features(p)
    fitted = fitted_rate(f, network.outputs)
    log_x = log_over_flux(p, fitted) + log_factor
    depth, x = fitted_depth(p, f, log_x, network.outputs), exp(minimum(log_x, 4 * _CERTAIN))
    drift = maximum(_coupled_speed(p) / (1 + p.tau_s**2) / f.scaled.length, NOTHING)
    s = f.scaled
    mixed, blurred = _mixed(s, drift, x), s.diffusivity / (s.diffusivity + (_BLURRING / _WAKE) ** 3 * s.length)
    # The second limit leaves out the disk's curvature. The first has learnt how loose pebbles return without gusts.
    gust_doubt = mixed * _curvature(p, f) + (1 - mixed) * blurred * _LOOSE_DOUBT * s.stopping**2
    return Catch(probability(depth.log_value), x / (1 + x), mixed, fitted, depth, gust_doubt)


@taped
def bare_epsilon(p: Point, log_factor: Real) -> tuple[Real]:
    """Epsilon without its error, for a rate that is exp(log_factor) times the emulator's."""
    return (_catch(_bound(p), log_factor).epsilon,)


@taped
def scaled_epsilon(p: Point, log_factor: Real) -> tuple[Real, Real]:
    """Epsilon and its error, for a rate that is exp(log_factor) times the emulator's."""
    bound = _bound(p)
    c = _catch(bound, log_factor)
    value, gusty = c.epsilon, c.rate.error()
    own = sqrt(c.depth.error() ** 2 + ((1 - c.drifting) * gusty * gusty**2 / (gusty**2 + _UNSURE**2)) ** 2)
    between = _MIXING_DOUBT * c.mixed * (1 - c.mixed) * abs(c.diffusing - c.drifting)
    error = value * (own + (1 - value) * (c.mixed * gusty + c.gust_doubt) + _doubt(bound, "epsilon")) + between
    return value, minimum(error, 1.0)
