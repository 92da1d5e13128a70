"""What the network sees of a point, and the baseline that it corrects.

All of it is smooth, even in i_p and e_p, and blind to h_gas and t_corr at alpha_z = 0. Lengths and speeds
enter as ratios, so Hill scaling holds but for the one input that is the planet's mass itself.
"""

from jaxpeb._physics import prescription
from jaxpeb._physics.elementary import log, sqrt
from jaxpeb._physics.point import Point, Real
from jaxpeb._physics.prescription import PUBLISHED, Approach

_SOFT = 3.0  # beyond this exponent, f_set of the baseline falls as a power: slow encounters remain


def features(p: Point) -> list[Real]:
    """The inputs. The first is ln of the baseline: the prescription without its kink, and with a gentler f_set."""
    headwind, shear, eccentric = prescription.planar_velocities(p, PUBLISHED)
    layer, circular = prescription.pebble_layer(p), headwind + shear
    excited, i2 = (eccentric / circular) ** 2, p.i_p**2
    planar = circular * sqrt(sqrt(1 + excited**2))
    critical = prescription.critical_velocity(p)
    slowness2, planar2 = 1 / critical**2, planar**2
    stirring = log(1 + PUBLISHED.a_turb * layer.speed2[2] * slowness2)
    haste = log(1 + PUBLISHED.a_set / _SOFT * (planar2 + PUBLISHED.a_i**2 * i2) * slowness2)
    approach = Approach((0.0, planar, 0.0), layer, -_SOFT * haste - 0.5 * stirring, layer.height2 + i2)
    baseline = prescription.log_settling(p, PUBLISHED, approach) - log(p.eta)

    closeness2 = planar * (1 / shear) ** 3  # 1 / reach^2, in a form whose Hessian fits float32
    thickness2 = layer.height2 * closeness2
    turbulent = 1 - 1 / (1 + thickness2)
    return [
        baseline,
        log(p.tau_s),
        sqrt(p.tau_s),
        log(p.eta / shear),
        sqrt(shear * critical),  # as the Hill radius
        haste,
        stirring,
        log(1 + thickness2),
        log(1 + layer.speed2[2] / planar2),
        turbulent * log(p.t_corr),
        turbulent * log(p.tau_s + p.alpha_z),
        log(1 + i2 * closeness2),
        log(1 + i2 / planar2),
        log(1 + excited),
    ]
