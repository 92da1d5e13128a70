"""The paper's figures of vertical transport."""

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure

from jaxpeb._base.inputs.params import STANDARD
from jaxpeb._base.physics.disk import layer_variance
from jaxpeb._base.physics.point import T_CORR, Point
from jaxpeb._interface.plots import style
from jaxpeb._interface.plots.style import histogram, normal, power
from jaxpeb._measurements.transport.profiles import layered_profile
from jaxpeb._measurements.transport.vertical import vertical


def _width(tau_s: float, alpha_z: float, t_corr: float = T_CORR) -> float:
    return layer_variance(Point(*STANDARD)._replace(tau_s=tau_s, alpha_z=alpha_z, t_corr=t_corr, h_gas=1.0)) ** 0.5


def tracers(key: Array) -> Figure:
    """Show that tracers follow the gas, however slowly they diffuse."""
    figure, (density, paths) = style.panels(2, 1, size=(6.4, 3.2))
    for k, (alpha_z, colour) in enumerate({1e-2: style.SKY, 1e-3: style.ORANGE, 1e-4: style.BLACK}.items()):
        result = vertical(0, alpha_z, jax.random.fold_in(key, k), method="sca", n=16, duration=1.1e5, bins=32, z_max=4)
        label = rf"$\alpha_z = {power(alpha_z)}$"
        histogram(density, result, colour, style.MARKERS[k], label)
        if k != 1:
            paths.plot(result.times, result.paths[0], color=colour, lw=0.6 + 0.3 * k, label=label)
    z = np.linspace(-4, 4, 200)
    density.plot(z, normal(z, 1), "--", color=style.GREY, label="gas")
    density.set_title("16 tracers each (SCA)", fontsize="medium")
    density.legend()
    paths.set(xlabel=style.TIME, ylabel=style.HEIGHT, ylim=(-4, 5))
    paths.legend(ncols=2, loc="upper center")
    return figure


def particle_distributions(key: Array) -> Figure:
    """Show that the SEOM and the SCA agree for small pebbles and short eddies only."""
    alpha_z = 1e-2
    runs = {
        1e-2: [("seom", 1e-2, 1), ("sca", 1e-2, 1)],
        1e-1: [("seom", 1e-1, 1), ("sca", 1e-1, 1), ("seom", 1e-1, 10)],
        1.0: [("seom", 1.0, 1), ("sca", 1.0, 1), ("seom", 1e-1, 100)],
    }
    figure, axes = style.panels(2, 3, size=(4.6, 3.4), sharex="col")
    for column, (panel_tau_s, cases) in enumerate(runs.items()):
        top, bottom, z_max = axes[column], axes[column + 3], 5 * _width(panel_tau_s, alpha_z)
        z = np.linspace(-z_max, z_max, 300)
        for k, (method, tau_s, t_corr) in enumerate(cases):
            subkey, colour = jax.random.fold_in(key, 3 * column + k), (style.BLACK, style.SKY, style.RED)[k]
            result = vertical(tau_s, alpha_z, subkey, t_corr=t_corr, method=method, bins=64, z_max=z_max)
            label = method.upper() + (
                rf", $\tau_s = {tau_s:g}$, $\Omega t_\mathrm{{corr}} = {t_corr}$" if k == 2 else ""
            )
            for ax in (top, bottom):
                histogram(ax, result, colour, style.MARKERS[k], label)
                if method == "seom":
                    ax.plot(z, normal(z, _width(tau_s, alpha_z, t_corr)), color=colour, lw=0.8)
        top.set(title=rf"$\tau_s = {panel_tau_s:g}$", xlabel="", ylim=(0, 1.45 * top.get_ylim()[1]))
        top.legend(loc="upper left", fontsize="small")
        bottom.set(yscale="log", ylim=(1e-4 / z_max, 20 / z_max))
    figure.suptitle(
        r"$\alpha_z = 10^{-2}$, $\Omega t_\mathrm{corr} = 1$ unless stated; lines: Youdin & Lithwick (2007)"
    )
    return figure


def layered(key: Array) -> Figure:
    """Show that a turbulent surface holds a broad second component."""
    tau_s, profile, z = 1e-2, layered_profile(), np.linspace(-5, 5, 400)
    figure, (alpha, density) = style.panels(2, 1, size=(6.8, 3.0), sharex=True, height_ratios=(1, 3))
    alpha.plot(z, profile(jax.numpy.asarray(z)), color=style.RED)
    alpha.set(yscale="log", ylabel=r"$\alpha_z$", title=r"Layered turbulence, $\tau_s = 10^{-2}$")
    for k, (method, colour) in enumerate({"seom": style.BLACK, "sca": style.ORANGE}.items()):
        result = vertical(tau_s, profile, jax.random.fold_in(key, k), method=method, z_max=5)
        histogram(density, result, colour, style.MARKERS[k], method.upper())
    density.plot(z, normal(z, _width(tau_s, 1e-3)), color=style.BLUE, label="midplane layer")
    density.plot(z, 0.1 * normal(z, 1), "--", color=style.SKY, label=r"gas $\times$ 0.1")
    density.set(yscale="log", ylim=(1e-6, 3))
    density.legend(loc="upper right")
    return figure


FIGURES = {"tracers": tracers, "particle-distr": particle_distributions, "diffz": layered}
