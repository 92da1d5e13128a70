"""What the emulator's networks see of a point.

Every input is a `Ratio`, which levels off, so past the table's edges a correction tends to a constant and the
baseline's power laws remain. The network of settling is not told the planet's radius, so a radius can only add hits.
"""

import math
from typing import NamedTuple

from jaxpeb._base.inputs.measured import RATE
from jaxpeb._base.physics import disk
from jaxpeb._base.physics.elementary import cbrt, exp, maximum, minimum, sqrt
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._surrogates.formulas import baseline
from jaxpeb._surrogates.formulas.baseline import Scaled
from jaxpeb._surrogates.formulas.network import Ratio

NOTHING = 1e-18  # This stands in for a divisor of 0. Its inverse square still fits float32.
_CALMEST = 1e-14  # alpha_z h_gas^2, a thousandth of the range's least, below which a layer is a sheet
_RAREST = 1e-11  # a rate whose inverse cube, which a second derivative takes, still fits float32
_NEARLY_EXACT = 0.03  # a departure from Gauss's limit at which a correction counts half
_SLOW2 = 1 / 6  # a squared speed, over the typical one, that tells how many encounters are much slower
_TAIL = 0.1  # its share of the rate at the typical speed, before the network's correction


def capped(x: Real, edge: float) -> Real:
    """Return x up to the edge, and at most 2 more than the edge beyond it. This is twice differentiable."""
    beyond = maximum(x - edge, 0.0)
    return minimum(x, edge) + beyond / cbrt(1 + (0.5 * beyond) ** 3)


class Features(NamedTuple):
    """What follows from a point without the networks."""

    scaled: Scaled
    settling: Real
    tail: Real  # settling in encounters that are faster than its Gaussian f_set allows
    ballistic: Real
    freedom: Real  # from 0 in Gauss's limit, where no correction is allowed, to 1
    inputs: dict[str, list[Ratio]]  # of each network; that of epsilon gets one more, which follows from the rate


def _without_gusts(p: Point, s: Scaled, stokes: Real, unit2: Real, speed2: Real) -> list[Ratio]:
    """The inputs that do not know of gusts in the plane, for a target whose squared size is `unit2`."""
    z2, length = s.gusts2[2], s.length * sqrt(unit2)
    stirred = 1 - 1 / (1 + s.height2 / unit2 + 30 * z2 / speed2)
    lap, band2 = math.pi / length, 1 + s.e2 / unit2  # the box's half-length, and the width of what the planet meets
    return [
        Ratio(stokes, 1.0),
        Ratio(stokes, 3.0, 1.0, 3.0),
        Ratio(length, 0.1, 1.0, 2.0),
        Ratio(s.wind2, unit2),
        Ratio(s.e2, 10 * unit2),
        Ratio(s.i2, 10 * unit2),
        Ratio(s.height2, 10 * unit2),
        Ratio(z2, unit2),
        Ratio(s.e2, s.matching2 + unit2, 1e-2),
        Ratio(s.drift2, s.headwind2 + baseline.SHEAR2 * unit2),
        Ratio(s.orbital2, s.critical2),
        # How far along the orbit pebbles turn back. It divides where it can, which keeps second derivatives in float32.
        Ratio(lap * (s.drift2 / unit2), band2 / lap * band2, 1e-4),
        Ratio(p.t_corr, 1.0, 0.03, stirred),
        Ratio(p.alpha_z, p.tau_s, 1e-2, stirred),
    ]


def _with_gusts(s: Scaled, unit2: Real, speed2: Real, rate: Real, target2: Real) -> list[Ratio]:
    """The further inputs that both networks of the rate have, for a channel with this rate and `target2`."""
    (x2, y2, z2), lap, uncancelled2 = s.gusts2, math.pi / (s.length * sqrt(unit2)), 0.5 * (s.matching2 - s.e2)
    rate = rate / unit2
    return [
        *(Ratio(part, speed2, 1e-2) for part in (s.wind2, s.e2, s.i2, x2, y2, z2)),
        Ratio(x2 + y2, unit2),
        Ratio(lap * s.diffusivity, 10 * unit2, 1e-4),
        Ratio(speed2, s.critical2),
        Ratio(x2 + y2 + z2, s.critical2),
        Ratio(4 * lap * (s.drift2 / unit2), rate / lap * rate + 1e-6 / lap),  # 1 / x^2, for the peak at eta = 0
        Ratio(s.height2, target2),
        Ratio(uncancelled2 / s.level2 * uncancelled2, s.critical2, 1e-2),
        Ratio(s.i2, s.height2 + target2),
    ]


def features(p: Point) -> Features:
    """Compute the baseline's rates and the networks' inputs at a point."""
    s = baseline.scaled(p)
    speed2, typical = s.speed2, baseline.settling(s, p.tau_s, baseline.typical_log_f2(s))
    below_critical, below_typical = (
        (baseline.slow_in_plane(s, limit2), baseline.slow_upright(s, limit2, typical.target2))
        for limit2 in (s.critical2, _SLOW2 * speed2)
    )
    slow = [exp(log_share) for log_share in (*below_critical, *below_typical)]
    settling = baseline.settling(s, p.tau_s, below_critical[0] + below_critical[1])
    ballistic, own_target = baseline.ballistic(s, typical)
    typical_rate, settling_rate, ballistic_rate = (baseline.rate_of(s, x) for x in (typical, settling, ballistic))
    stokes = capped(p.tau_s, RATE.validated["tau_s"][1])  # the networks are steep at that edge, and would run away

    of_settling = [
        *_without_gusts(p, s, stokes, 1.0, speed2),
        *_with_gusts(s, 1.0, speed2, typical_rate, typical.target2),
        *(Ratio(share, 1.0, 1e-4) for share in slow),
        Ratio(s.height2, settling.target2),
        Ratio(settling_rate, typical_rate + _RAREST, 1e-2),
    ]
    # For tiny grains the planet itself is the target. Measured by its size, no input depends on tau_s any more.
    unit2, fast2 = 1 + s.radius**2, speed2 + s.across2
    hill_radii = p.r_planet / disk.hill_radius(p.q_p)
    of_surface = [
        *_without_gusts(p, s, stokes, unit2, fast2),
        Ratio(ballistic_rate, typical_rate + _RAREST),
        Ratio(hill_radii, 0.1, 0.03, 2.0),
    ]
    of_epsilon = [
        *of_surface,
        Ratio(abs(p.inflow), maximum(2 * abs(p.eta) * p.tau_s, NOTHING), 1e-2),
        *(Ratio(departure**2, 0.05**2, 1.0, 1.5) for departure in (p.eta, p.e_p, p.i_p)),  # the disk's curvature
    ]
    of_surface += [
        *_with_gusts(s, unit2, fast2, typical_rate + ballistic_rate, typical.target2 + ballistic.target2),
        *(Ratio(share, 1.0, 1e-4, speed2 / fast2) for share in slow),
        Ratio(s.height2, ballistic.target2 + _CALMEST / s.stopping / s.length / s.length, 1e-2, own_target),
        Ratio(s.radius**2 * sqrt(fast2), 1.0),
        Ratio(s.radius * fast2 * s.stopping, 2.0),  # the speed against that of escape
        Ratio(s.radius, 1e-2, 3e-2),
        Ratio(s.radius**2, 1.0, 1e-2),
        Ratio(ballistic_rate, settling_rate + _RAREST),
    ]
    departure = sqrt(typical.target2 / (typical.target2 + s.height2)) + sqrt(speed2 / s.critical2)
    freedom = departure / (departure + _NEARLY_EXACT)
    inputs = {"settling": of_settling, "surface": of_surface, "epsilon": of_epsilon}
    return Features(s, settling_rate, _TAIL * freedom * typical_rate, ballistic_rate, freedom, inputs)
