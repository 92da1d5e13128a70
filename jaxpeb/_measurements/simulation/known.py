"""Points with a known efficiency or rate, from brute force or from an exact limit."""

import math
from typing import NamedTuple

from jaxpeb._base.inputs.params import STANDARD, Params
from jaxpeb._base.physics.point import Point

_SIGMAS = 4  # With this tolerance, a sound engine fails one of the checks in under 1 of 1,000 runs.


class Check(NamedTuple):
    """A check is a point with a known efficiency or, if it has a `turbulence`, a known rate."""

    name: str
    params: Params
    expected: float
    error: float
    slack: float = 0.01  # This relative tolerance allows for the errors of the two integrations, or of the limit.
    r_planet: float = 0.0
    inflow: float = 0.0
    sampling: str = "importance"
    rtol: float = 0.007
    turbulence: str | None = None

    def holds(self, value: float, error: float) -> bool:
        """Tell whether a measurement agrees. One also fails if it has not reached its precision."""
        allowed = self.slack * self.expected + _SIGMAS * math.hypot(error, self.error)
        return abs(value - self.expected) <= allowed and error <= 2 * self.rtol * self.expected


def gauss_rate(p: Params | Point) -> float:
    """Return the rate of tightly coupled pebbles in a thick layer, which is 4 pi q_p tau_s times their density."""
    restoring = p.tau_s + p.alpha_z
    height = p.h_gas * math.sqrt(p.alpha_z / restoring / (1 + restoring * p.t_corr**2 / (p.tau_s + p.t_corr)))
    return 4 * math.pi * p.q_p * p.tau_s / (math.sqrt(2 * math.pi) * height)


def _gauss(p: Params, turbulence: str | None = None) -> Check:
    rate = gauss_rate(p)
    if turbulence:
        return Check("rate: Gauss's law", p, rate, 0, slack=0.02, rtol=0.01, turbulence=turbulence)
    return Check("Gauss's law, thick layer", p, rate / (4 * math.pi * p.eta * p.tau_s), 0, slack=0.02)


def _focusing(p: Params, radius: float) -> Check:
    """Return the check on gravitational focusing, in the limit of no drag and no shear during the encounter."""
    drift = 2 * p.eta * p.tau_s / (1 + p.tau_s**2)
    speed2 = drift**2 + (p.eta / (1 + p.tau_s**2)) ** 2
    expected = radius * math.sqrt(speed2 + 2 * p.q_p / radius) / (math.pi * drift)
    return Check("gravitational focusing", p, expected, 0, slack=0.02, r_planet=radius)


_LAMINAR = STANDARD._replace(alpha_z=0)
# The numbers are from a brute-force RK4 integration that resolves every time scale (see docs/validation.md).
CHECKS = (
    Check("laminar, plain counting", _LAMINAR, 0.02291, 8.9e-5, sampling="plain"),
    Check("turbulent", STANDARD, 0.01942, 1.95e-4),
    Check("thick layer", STANDARD._replace(alpha_z=0.1), 0.00495125, 7.85e-5),
    Check("heavy planet", _LAMINAR._replace(q_p=3e-5, tau_s=0.3), 0.2908, 9.2e-4),
    Check("inclined", _LAMINAR._replace(i_p=5e-3), 0.0161833, 2.3e-4),
    Check("eccentric", _LAMINAR._replace(e_p=0.01), 0.03566, 4.15e-4),
    Check("ballistic", _LAMINAR._replace(tau_s=1, e_p=0.05), 0.0048367, 9e-5, r_planet=2.4e-4, rtol=0.025),
    Check("inflow", _LAMINAR._replace(tau_s=1), 0.00706, 3e-5, inflow=1e-3),
    _gauss(Params(3e-8, 1e-4, 2e-3, 0.05, 1e-3)),
    _focusing(Params(1e-10, 1, 5e-3, 0.03, 0), 3e-4),
    Check("rate: pressure maximum", _LAMINAR._replace(q_p=3e-6, eta=0), 1.575e-4, 9.4e-7, 0.02, turbulence="vertical"),
    Check(
        "rate: isotropic ring",
        Params(3e-6, 0.1, 0, 0.05, 1e-4),
        1.386e-4,
        8.2e-7,
        0.02,
        rtol=0.01,
        turbulence="isotropic",
    ),
    Check("rate: eccentric", _LAMINAR._replace(e_p=0.01), 4.424e-5, 2.6e-7, 0.02, rtol=0.01, turbulence="vertical"),
    _gauss(Params(3e-8, 1e-4, -2e-3, 0.05, 1e-3), "isotropic"),
)
