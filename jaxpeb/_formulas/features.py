"""What the emulator's networks see of a point, and the baseline that they correct.

The baseline carries the exact limits: Gauss's law, the uniform wind and gravitational focusing. Every input is the
logarithm of a ratio that levels off both ways, so past the table's edges a correction tends to a constant and the
baseline's power laws remain. All is smooth, even in eta, i_p and e_p, and blind to h_gas and t_corr at alpha_z = 0.
"""

import math
from typing import NamedTuple

from jaxpeb._physics import disk
from jaxpeb._physics.elementary import cbrt, exp, log, sqrt
from jaxpeb._physics.point import Point, Real

_SHEAR2 = 0.27  # the square of the prescription's a_sh
_ACROSS2 = (2 / math.pi) ** 2  # the mean shear over a planet's cross-section, in radii, squared
_SOFT = 3.0  # beyond this exponent, f_set of the baseline falls as a power: slow encounters remain
_LOOSE = 7.0  # a tau_s
_THINNEST = 1e-10  # a squared height; keeps the slope finite where a point meets a laminar sheet
_CALMEST = 1e-14  # alpha_z h_gas^2, a thousandth of the range's least, below which a layer is a sheet
_RAREST = 1e-11  # a rate whose inverse cube, which a second derivative takes, still fits float32
_NEARLY_EXACT = 0.03  # a departure from Gauss's limit at which a correction counts half


class Scaled(NamedTuple):
    """A point in units of the shear's impact parameter, in which q_p times the stopping time is 1. A 2 is a square."""

    length: Real  # that unit, over the semi-major axis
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
    def orbital2(self) -> Real:
        """The speed of an encounter without gusts and shear, with the prescription's a_e and a_i."""
        return self.wind2 + 0.58 * self.e2 + 0.46 * self.i2

    @property
    def level2(self) -> Real:
        """With the gusts in the plane and the shear, which for tiny grains is that across the planet."""
        return self.orbital2 + self.gusts2[0] + self.gusts2[1] + _SHEAR2 + _ACROSS2 * self.radius**2

    @property
    def speed2(self) -> Real:
        return self.level2 + self.gusts2[2]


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

    rate: Real  # in the units of `Scaled`
    target2: Real  # a squared height below which the layer is thin


def _settling(s: Scaled, tau_s: Real) -> Channel:
    """Gauss's law in a thick layer, and in a thin one the uniform wind's 4 sqrt(q_p tau_s v); both with an f_set."""
    log_f = -_SOFT * log(1 + s.orbital2 / (2 * _SOFT * s.critical2))
    for gust2 in s.gusts2:
        log_f = log_f - 0.5 * log(1 + 0.4 * gust2 / s.critical2)
    f2 = exp(2 * log_f)
    target2 = 0.5 * math.pi * (f2 + 1e-6) / sqrt(s.level2)
    loose = cbrt(1 + (tau_s / _LOOSE) ** 2)  # drag is then too weak to capture most
    return Channel(4 * math.pi * f2 / loose * _density(s.height2 + target2, s.i2), target2)


def _ballistic(s: Scaled, settling: Channel) -> tuple[Channel, Real]:
    """Gravitational focusing if pebbles are fast; if they are not, what the wind carries to the surface.

    Also gives an input for the layer's thickness against this target, which fades where the target is of no account.
    """
    speed, haste2 = sqrt(s.speed2), (s.speed2 / s.critical2) ** 2
    swept, fast = s.radius**2 * speed, haste2 / (1 + haste2)
    carried = swept / (swept + 2 + 4 / (swept + 1e-6))
    volume = swept * (carried + fast * (1 - carried)) + fast * 2 * s.radius / (s.stopping * speed)
    own2, negligible2 = math.pi / 8 * volume / speed, 1e-3 * settling.target2 / (1 + haste2)
    target2 = own2 + negligible2 + _THINNEST
    thickness = own2 / target2 * ratio(s.height2, target2 + _CALMEST / s.stopping / s.length / s.length, 1e-2)
    return Channel(math.pi * volume * _density(s.height2 + target2, s.i2), target2), thickness


def ratio(a: Real, b: Real, least: float = 1e-3) -> Real:
    """ln(a / b), levelling off at ln(least) and at its negative."""
    share = a / (a + b)
    return log((share + least) / (b / (a + b) + least))


class Features(NamedTuple):
    """What follows from a point without the networks."""

    scaled: Scaled
    settling: Real
    ballistic: Real
    ballistic_share: Real  # as an input
    freedom: Real  # from 0 in Gauss's limit, where no correction is allowed, to 1
    calm: list[Real]  # the inputs that do not know of gusts in the plane
    inputs: list[Real]  # all of them


def features(p: Point) -> Features:
    """The baseline and the inputs."""
    s = scaled(p)
    settling, speed2, (x2, y2, z2) = _settling(s, p.tau_s), s.speed2, s.gusts2
    ballistic, thickness = _ballistic(s, settling)
    stirred = 1 - 1 / (1 + s.height2 + 30 * z2 / speed2)
    # The box's half-length. It divides where it can, which keeps second derivatives in float32.
    lap = math.pi / s.length
    calm = [
        ratio(p.tau_s, 1.0),
        4 * p.tau_s / (3 + p.tau_s),
        30 * s.length / (1 + 10 * s.length),
        ratio(s.wind2, 1.0),
        ratio(s.e2, 10.0),
        ratio(s.i2, 10.0),
        ratio(s.height2, 10.0),
        ratio(z2, 1.0),
        ratio(s.e2, 4 * s.wind2 + 1, 1e-2),
        ratio(s.drift2, s.headwind2 + _SHEAR2),
        ratio(s.orbital2, s.critical2),
        ratio(lap * s.drift2, (1 + s.e2) / lap * (1 + s.e2), 1e-4),  # how far along the orbit pebbles turn back
        stirred * ratio(p.t_corr, 1.0, 0.03),
        stirred * ratio(p.alpha_z, p.tau_s, 1e-2),
    ]
    rate, ballistic_share = settling.rate + ballistic.rate, ratio(ballistic.rate, settling.rate + _RAREST)
    uncancelled2 = s.wind2 - 0.25 * s.e2  # an epicycle can match the wind, and then encounters are slow
    inputs = [
        *calm,
        *(ratio(part, speed2, 1e-2) for part in (s.wind2, s.e2, s.i2, x2, y2, z2)),
        ratio(x2 + y2, 1.0),
        ratio(lap * s.diffusivity, 10.0, 1e-4),
        ratio(speed2, s.critical2),
        ratio(x2 + y2 + z2, s.critical2),
        ratio(4 * lap * s.drift2, rate / lap * rate + 1e-6 / lap),  # 1 / x^2, which places the peak at eta = 0
        ratio(s.height2, settling.target2),
        thickness,
        ratio(uncancelled2 / s.level2 * uncancelled2, s.critical2, 1e-2),
        ratio(s.i2, s.height2 + settling.target2),
        ballistic_share,
        ratio(s.radius**2 * sqrt(speed2), 1.0),
        ratio(s.radius * speed2 * s.stopping, 2.0),  # the speed against that of escape
    ]
    departure = sqrt(settling.target2 / (settling.target2 + s.height2)) + sqrt(speed2 / s.critical2)
    departure = departure + ballistic.rate / (rate + _RAREST)
    freedom = departure / (departure + _NEARLY_EXACT)
    return Features(s, settling.rate, ballistic.rate, ballistic_share, freedom, calm, inputs)
