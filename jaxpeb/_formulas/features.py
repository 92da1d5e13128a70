"""What the emulator's networks see of a point.

Every input is the logarithm of a ratio that levels off, so past the table's edges a correction tends to a constant and
the baseline's power laws remain.
"""

import math
from typing import NamedTuple

from jaxpeb._formulas import baseline
from jaxpeb._formulas.baseline import Scaled
from jaxpeb._inputs.measured import RATE
from jaxpeb._physics.elementary import cbrt, exp, log, maximum, minimum, sqrt
from jaxpeb._physics.point import Point, Real

_CALMEST = 1e-14  # alpha_z h_gas^2, a thousandth of the range's least, below which a layer is a sheet
_RAREST = 1e-11  # a rate whose inverse cube, which a second derivative takes, still fits float32
_NEARLY_EXACT = 0.03  # a departure from Gauss's limit at which a correction counts half
_SLOW2 = 1 / 6  # a squared speed, over the typical one, that tells how many encounters are much slower
_TAIL = 0.1  # its share of the rate at the typical speed, before the network's correction


def ratio(a: Real, b: Real, least: float = 1e-3) -> Real:
    """ln(a / b), levelling off at ln(least) and at its negative."""
    share = a / (a + b)
    return log((share + least) / (b / (a + b) + least))


def capped(x: Real, edge: float) -> Real:
    """x itself up to the edge, and at most 2 more. It is twice differentiable."""
    beyond = maximum(x - edge, 0.0)
    return minimum(x, edge) + beyond / cbrt(1 + (0.5 * beyond) ** 3)


class Features(NamedTuple):
    """What follows from a point without the networks."""

    scaled: Scaled
    settling: Real
    tail: Real  # settling in encounters that are faster than its Gaussian f_set allows
    ballistic: Real
    ballistic_share: Real  # as an input
    freedom: Real  # from 0 in Gauss's limit, where no correction is allowed, to 1
    calm: list[Real]  # the inputs that do not know of gusts in the plane
    inputs: list[Real]  # all of them


def features(p: Point) -> Features:
    """The baseline and the inputs."""
    s = baseline.scaled(p)
    speed2, (x2, y2, z2) = s.speed2, s.gusts2
    typical = baseline.settling(s, p.tau_s, baseline.typical_log_f2(s))
    below_critical, below_typical = (
        (baseline.slow_in_plane(s, limit2), baseline.slow_upright(s, limit2, typical.target2))
        for limit2 in (s.critical2, _SLOW2 * speed2)
    )
    settling = baseline.settling(s, p.tau_s, below_critical[0] + below_critical[1])
    ballistic, own_target = baseline.ballistic(s, typical)
    stirred = 1 - 1 / (1 + s.height2 + 30 * z2 / speed2)
    # The box's half-length. It divides where it can, which keeps second derivatives in float32.
    lap = math.pi / s.length
    stokes = capped(p.tau_s, RATE.validated["tau_s"][1])  # the networks are steep at that edge, and would run away
    calm = [
        ratio(stokes, 1.0),
        4 * stokes / (3 + stokes),
        30 * s.length / (1 + 10 * s.length),
        ratio(s.wind2, 1.0),
        ratio(s.e2, 10.0),
        ratio(s.i2, 10.0),
        ratio(s.height2, 10.0),
        ratio(z2, 1.0),
        ratio(s.e2, s.matching2 + 1, 1e-2),
        ratio(s.drift2, s.headwind2 + baseline.SHEAR2),
        ratio(s.orbital2, s.critical2),
        ratio(lap * s.drift2, (1 + s.e2) / lap * (1 + s.e2), 1e-4),  # how far along the orbit pebbles turn back
        stirred * ratio(p.t_corr, 1.0, 0.03),
        stirred * ratio(p.alpha_z, p.tau_s, 1e-2),
    ]
    rate, ballistic_share = typical.rate + ballistic.rate, ratio(ballistic.rate, typical.rate + _RAREST)
    uncancelled2 = 0.5 * (s.matching2 - s.e2)
    inputs = [
        *calm,
        *(ratio(part, speed2, 1e-2) for part in (s.wind2, s.e2, s.i2, x2, y2, z2)),
        ratio(x2 + y2, 1.0),
        ratio(lap * s.diffusivity, 10.0, 1e-4),
        ratio(speed2, s.critical2),
        ratio(x2 + y2 + z2, s.critical2),
        ratio(4 * lap * s.drift2, rate / lap * rate + 1e-6 / lap),  # 1 / x^2, which places the peak at eta = 0
        ratio(s.height2, typical.target2),
        own_target * ratio(s.height2, ballistic.target2 + _CALMEST / s.stopping / s.length / s.length, 1e-2),
        ratio(uncancelled2 / s.level2 * uncancelled2, s.critical2, 1e-2),
        ratio(s.i2, s.height2 + typical.target2),
        ballistic_share,
        ratio(s.radius**2 * sqrt(speed2), 1.0),
        ratio(s.radius * speed2 * s.stopping, 2.0),  # the speed against that of escape
        ratio(s.radius, 1e-2, 3e-2),
        *(log(exp(log_share) + 1e-4) for log_share in (*below_critical, *below_typical)),
        ratio(ballistic.rate, settling.rate + _RAREST),
        ratio(s.height2, settling.target2),
        ratio(settling.rate, typical.rate + _RAREST, 1e-2),
    ]
    departure = sqrt(typical.target2 / (typical.target2 + s.height2)) + sqrt(speed2 / s.critical2)
    departure = departure + ballistic.rate / (rate + _RAREST)
    freedom = departure / (departure + _NEARLY_EXACT)
    tail = _TAIL * freedom * typical.rate
    return Features(s, settling.rate, tail, ballistic.rate, ballistic_share, freedom, calm, inputs)
