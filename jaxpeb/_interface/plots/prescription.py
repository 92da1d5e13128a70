"""The paper's figure that shows the prescription alone."""

import numpy as np
from matplotlib.figure import Figure

from jaxpeb._base.inputs.params import Params
from jaxpeb._base.physics.prescription import PUBLISHED
from jaxpeb._base.physics.units import EARTH_MASS
from jaxpeb._interface.plots import style
from jaxpeb._surrogates.formulas.efficiency import critical_velocity, pebble_rms_velocity, settling_fraction


def fset() -> Figure:
    """Draw f_set, to show that a distribution of velocities always leaves some encounters slow."""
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
