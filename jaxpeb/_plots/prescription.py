"""The paper's figures that show the prescription alone."""

import numpy as np
from matplotlib.figure import Figure

from jaxpeb import ol18
from jaxpeb._formulas.efficiency import critical_velocity, pebble_rms_velocity, settling_fraction
from jaxpeb._inputs.params import Params
from jaxpeb._physics.prescription import PUBLISHED
from jaxpeb._physics.units import EARTH_MASS
from jaxpeb._plots import style

# Xu, Bai & Murray-Clay (2017), by way of Ormel & Liu (2018) and their example notebook:
# alpha_z, and the mean-square gas velocities in x, y and z over c_s^2.
_XU = {
    "ambipolar diffusion": (7.8e-4, (2.19e-3, 6.05e-4, 3.39e-4), style.ORANGE, "--"),
    "ideal MRI": (4.4e-3, (2.57e-2, 3.26e-2, 1.21e-2), style.BLACK, "-."),
}


def fset() -> Figure:
    """A distribution of velocities always leaves some encounters slow."""
    mass = np.geomspace(1e-4, 1, 200)
    p = Params(mass * EARTH_MASS, tau_s=0.1, eta=5e-3, h_gas=0.05, alpha_z=1e-2)
    laminar = settling_fraction(p, turbulence="laminar")
    speed2 = sum(v**2 for v in pebble_rms_velocity(p, turbulence="isotropic"))
    in_quadrature = laminar * np.exp(-PUBLISHED.a_set * speed2 / critical_velocity(p) ** 2)
    figure, (ax,) = style.panels(size=(6.0, 4.4))
    ax.plot(mass, laminar, "--", color=style.BLACK, label="laminar velocity only")
    ax.plot(mass, in_quadrature, "-.", color=style.ORANGE, label="plus the turbulent rms velocity")
    distribution = settling_fraction(p, turbulence="isotropic")
    ax.plot(mass, distribution, color=style.BLUE, label="distribution of velocities")
    ax.set(xscale="log", yscale="log", ylim=(1e-5, 1.5), xlabel=r"planet mass [$M_\oplus$]")
    ax.set_ylabel(r"settling fraction $f_\mathrm{set}$")
    ax.set_title(
        r"isotropic $\alpha_z = 10^{-2}$, $h_\mathrm{gas} = 0.05$, $\eta = 0.005$, $\tau_s = 0.1$", fontsize="medium"
    )
    ax.legend(loc="lower right")
    return figure


def hill_rates() -> Figure:
    """k_abs for the disks of Xu et al.; it does not depend on the aspect ratio chosen."""
    h_gas, tau_s = 0.05, np.geomspace(1e-2, 1, 100)
    common = {"qp": 3e-3 * h_gas**3, "eta": 0.1 * h_gas, "tau": tau_s}
    figure, (ax,) = style.panels(size=(6.0, 4.4))
    ax.plot(tau_s, ol18.rate_P("2dsetf", sigvec=(0, 0, 0), **common) / 3, color=style.BLUE, label="laminar (2D)")
    for label, (alpha_z, speed2, colour, dash) in _XU.items():
        gas = {
            "sigvec": h_gas * np.sqrt(speed2),
            "taucorr": alpha_z / speed2[2],
            "hP": h_gas * np.sqrt(alpha_z / tau_s),
        }
        ax.plot(tau_s, ol18.rate_P("setf", **gas, **common) / 3, dash, color=colour, label=label)
    ax.set(xscale="log", yscale="log", xlabel=style.STOKES, ylabel=r"$k_\mathrm{abs}$")
    ax.set_title(
        r"$q_p / h_\mathrm{gas}^3 = 0.003$, $\eta / h_\mathrm{gas} = 0.1$: the prescription alone"
        "\n(we do not have the data points of Xu et al. 2017)",
        fontsize="medium",
    )
    ax.legend(loc="lower right")
    return figure


FIGURES = {"fset": fset, "xu": hill_rates}
