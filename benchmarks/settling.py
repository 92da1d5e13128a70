"""How far the paper's f_set holds with gusts in the plane. python benchmarks/settling.py draws docs/settling.png.

In a thick layer the prescribed rate is Gauss's times f_set^2, so the measured rate gives an f_set to compare.
"""

import itertools
from pathlib import Path

import numpy as np
from common import main

import jaxpeb
from jaxpeb._base.physics.point import Point
from jaxpeb._interface.plots import style
from jaxpeb._measurements.simulation.known import gauss_rate

H_GAS, ALPHA_Z = 0.1, 0.02
HASTES = (0.25, 0.5, 1, 2, 3)  # the gas's vertical rms speed over v_*
STOKES = (0.003, 0.03, 0.1)
KINDS = {"vertical": (0, 0, 1), "isotropic": (1, 1, 1), "(2, 1.5, 1)": (2, 1.5, 1)}


def model(haste, tau_s):
    critical = H_GAS * ALPHA_Z**0.5 / haste
    return jaxpeb.Params(tau_s * critical**3, tau_s, 0.3 * critical, H_GAS, ALPHA_Z)


def settling(report):
    title = "The prescribed rate over the measured one, by the vertical gust over v*; lowest to highest of three tau_s"
    report.table(title, "Turbulence", *HASTES, "a_turb, refitted")
    figure, axes = style.panels(1, len(KINDS), size=(3.8, 3.8), sharey=True)
    for ax, (name, kind) in zip(axes, KINDS.items(), strict=True):
        points = list(itertools.starmap(model, itertools.product(HASTES, STOKES)))
        table = jaxpeb.sweep(points, quantity="rate", turbulence=kind, rtol=0.03, max_steps=6e6)
        ratios = np.reshape(jaxpeb.rate_R(table.params, turbulence=kind) / table.rate, (len(HASTES), -1))
        fit = jaxpeb.refit(table, ["a_turb"])
        cells = (f"{row.min():.2f} to {row.max():.2f}" for row in ratios)
        report.row(name, *cells, f"{fit.constants.a_turb:.2f} ± {fit.errors.a_turb:.2f}")

        f_set = np.sqrt(table.rate / [gauss_rate(Point(*p)) for p in points]).reshape(ratios.shape)
        error = f_set * (0.5 * table.rate_err / table.rate).reshape(ratios.shape)
        for k, tau_s in enumerate(STOKES):
            ax.errorbar(
                HASTES,
                f_set[:, k],
                error[:, k],
                fmt=style.MARKERS[k],
                mfc="none",
                color=style.COLOURS[k + 1],
                label=rf"$\tau_s$ = {tau_s}",
            )
        haste = np.geomspace(0.2, 3.5, 50)
        for constants, dash, label in ((jaxpeb.PUBLISHED, "-", "published"), (fit.constants, "--", "refitted")):
            ax.plot(
                haste,
                jaxpeb.settling_fraction(model(haste, 0.03), constants, turbulence=kind),
                dash,
                color=style.BLACK,
                label=label,
            )
        ax.set(xscale="log", yscale="log", xlabel=r"vertical gust $\sigma_z\,/\,v_*$", title=name)
        ax.set_xticks(HASTES, map(str, HASTES))
        ax.set_xticks([], minor=True)
    axes[0].set_ylabel(r"$f_\mathrm{set}$")
    axes[0].legend(loc="lower left")
    figure.savefig(Path(__file__).parents[1] / "docs" / "settling.png")


if __name__ == "__main__":
    main({"settling": settling})
