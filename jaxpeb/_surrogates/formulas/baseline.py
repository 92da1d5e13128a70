"""The rate that the emulator's network corrects.

It carries the exact limits: Gauss's law, the uniform wind and gravitational focusing. All is smooth, even in eta, i_p
and e_p, and blind to h_gas and t_corr at alpha_z = 0.
"""

import math
from typing import NamedTuple

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.elementary import cbrt, exp, log, sqrt
from jaxpeb._base.physics.point import Point, Real

SHEAR2 = 0.27  # the square of the prescription's a_sh
_ACROSS2 = (2 / math.pi) ** 2  # the mean shear over a planet's cross-section, in radii, squared
_SOFT = 3.0  # beyond this exponent, a typical f_set falls as a power: slow encounters remain
_LOOSE = 7.0  # Above this tau_s, drag is too weak to capture most pebbles.
_THINNEST = 1e-10  # a squared height; keeps the slope finite where a point meets a laminar sheet
_NODE2 = 1e-3  # the square of the least angle over which an inclined planet is in the layer


class Scaled(NamedTuple):
    """A point in units of the shear's impact parameter, in which q_p times the stopping time is 1. A 2 is a square."""

    length: Real  # the unit of length, over the semi-major axis
    stopping: Real  # tau_s, levelling off at 1
    critical2: Real  # v_*
    drift2: Real  # radial
    headwind2: Real  # along the orbit
    e2: Real
    i2: Real
    height2: Real
    gusts2: tuple[Real, Real, Real]  # the pebbles' random speeds
    diffusivity: Real
    radius: Real

    @property
    def wind2(self) -> Real:
        return self.drift2 + self.headwind2

    @property
    def matching2(self) -> Real:
        """The eccentricity at which the epicycle cancels the wind once an orbit."""
        return self.drift2 + 4 * self.headwind2

    @property
    def orbital2(self) -> Real:
        """The speed of an encounter without gusts and shear, with the prescription's a_e and a_i."""
        return self.wind2 + 0.58 * self.e2 + 0.46 * self.i2

    @property
    def level2(self) -> Real:
        """The squared speed of an encounter in the plane adds the gusts there and the shear."""
        return self.orbital2 + self.gusts2[0] + self.gusts2[1] + SHEAR2

    @property
    def speed2(self) -> Real:
        return self.level2 + self.gusts2[2]

    @property
    def across2(self) -> Real:
        """The shear across the planet, which carries tiny grains onto a large one."""
        return _ACROSS2 * self.radius**2


def scaled(p: Point) -> Scaled:
    """The numbers that decide a rate."""
    stopping = p.tau_s / sqrt(1 + p.tau_s * p.tau_s)
    length = cbrt(p.q_p) * cbrt(stopping)
    u, w = disk.drift_velocity(p)
    p = p._replace(h_gas=p.h_gas / length)
    v_z2, height2 = disk.vertical_variances(p)
    return Scaled(
        length=length,
        stopping=stopping,
        critical2=1 / (stopping * cbrt(stopping)),
        drift2=(u / length) ** 2,
        headwind2=(w / length) ** 2,
        e2=(p.e_p / length) ** 2,
        i2=(p.i_p / length) ** 2,
        height2=height2,
        gusts2=(*disk.planar_variances(p), v_z2),
        diffusivity=disk.radial_diffusivity(p),
        radius=p.r_planet / length,
    )


def _density(height2: Real, i2: Real) -> Real:
    """The pebbles' density along an inclined orbit, over Sigma (eq:hs-Bessel), with a Bessel function good to 0.05%."""
    extent2 = height2 + 0.25 * i2
    near, far = height2 / extent2, 0.25 * i2 / extent2  # the Bessel function's argument is far / near
    near2, far2 = near * near, far * far
    bessel = 0.5 * (1 + exp(-2 * far / (near + 1e-4))) / sqrt(sqrt(near2 + 0.25 * far2))
    return bessel * (near2 + 0.24273 * far2) / (near2 + 0.43023 * far2) / sqrt(2 * math.pi * extent2)


class Channel(NamedTuple):
    """One way to hit the planet."""

    volume: Real  # the volume that it empties in unit time, in the units of `Scaled`
    target2: Real  # a squared height below which the layer is thin


def rate_of(s: Scaled, channel: Channel) -> Real:
    """The accretion rate by one channel, in the units of `Scaled`."""
    return channel.volume * _density(s.height2 + channel.target2, s.i2)


def settling(s: Scaled, tau_s: Real, log_f2: Real) -> Channel:
    """Gauss's law in a thick layer, and in a thin one the uniform wind's 4 sqrt(q_p tau_s v); both with an f_set."""
    f2 = exp(log_f2)
    loose = cbrt(1 + (tau_s / _LOOSE) ** 2)
    return Channel(4 * math.pi * f2 / loose, 0.5 * math.pi * (f2 + 1e-6) / sqrt(s.level2))


def typical_log_f2(s: Scaled) -> Real:
    """ln f_set^2 at the typical speed."""
    log_f2 = -2 * _SOFT * log(1 + s.orbital2 / (2 * _SOFT * s.critical2))
    for gust2 in s.gusts2:
        log_f2 = log_f2 - log(1 + 0.4 * gust2 / s.critical2)
    return log_f2


def _log_mean_exp(mean: Real, swing2: Real) -> Real:
    """ln of exp(-mean - swing cos(phase)), averaged over the phase. I_1 / I_0 is taken from Amos (1974)."""
    root = sqrt(swing2 + 2.25)
    return root - mean - 1.5 - 0.5 * log(0.25 + 0.5 * root)


def slow_in_plane(s: Scaled, limit2: Real) -> Real:
    """ln of exp(-(v_x^2 + v_y^2) / limit2), averaged over the gusts and, roughly, over the planet's epicycle."""
    x, y = (1 + 2 * gust2 / limit2 for gust2 in s.gusts2[:2])  # gusts widen the Gaussian by these
    slowest = s.e2 / limit2 / sqrt(x * x + 16 * y * y)  # the exponent of the epicycle alone, at its least
    mean = (s.drift2 / x + s.headwind2 / y) / limit2 + slowest
    both2 = s.matching2 + s.e2 + SHEAR2
    swing2 = 4 * mean * mean * (s.matching2 / both2) * (s.e2 / both2)
    briefness = (1 + s.e2 / limit2 * (1 / x + 0.25 / y)) / (1 + 2 * slowest)  # of that slowest phase
    return _log_mean_exp(mean, swing2) - 0.5 * log(x * y * briefness)


def slow_upright(s: Scaled, limit2: Real, target2: Real) -> Real:
    """ln of the mean of exp(-v_z^2 / limit2). The planet is fastest at its nodes, where it meets the most pebbles."""
    z = 1 + 2 * s.gusts2[2] / limit2
    at_node, at_top = s.i2 / limit2 / z, s.i2 / (2 * (s.height2 + target2) + _NODE2 * s.i2)
    slow = _log_mean_exp(0.5 * (at_node + at_top), 0.25 * (at_node - at_top) ** 2)
    return slow - _log_mean_exp(0.5 * at_top, 0.25 * at_top**2) - 0.5 * log(z)


def ballistic(s: Scaled, typical: Channel) -> tuple[Channel, Real]:
    """What a radius adds: gravitational focusing if pebbles are fast; if not, what the wind carries to the surface.

    It also gives the share of its target that is its own. The rest keeps it from vanishing beside that of settling.
    """
    speed2 = s.speed2 + s.across2
    speed, haste2 = sqrt(speed2), (speed2 / s.critical2) ** 2
    swept, fast = s.radius**2 * speed, haste2 / (1 + haste2)
    carried = swept / (swept + 2 + 4 / (swept + 1e-6))
    volume = swept * (carried + fast * (1 - carried)) + fast * 2 * s.radius / (s.stopping * speed)
    own2, negligible2 = math.pi / 8 * volume / speed, 1e-3 * typical.target2 / (1 + haste2)
    target2 = own2 + negligible2 + _THINNEST
    return Channel(math.pi * volume, target2), own2 / target2
