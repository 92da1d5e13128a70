"""`plot_transit`: where the pebbles are in the steady state."""

import math

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpeb._flight.general.zone import HELD
from jaxpeb._interface.plots import style
from jaxpeb._measurements.simulation.transit import Transit

_MARGIN = 2  # The vertical axis reaches this factor beyond the curve, however wide its band is.


def _measured(value: float, error: float) -> str:
    """Write a positive value with its error in mathtext, to the error's second digit."""
    power = math.floor(math.log10(value))
    if abs(power) < 3:
        power = 0
    value, error = value / 10**power, error / 10**power
    digits = max(1 - math.floor(math.log10(error)), 0) if 0 < error < math.inf else 2
    both = rf"{value:.{digits}f} \pm {error:.{digits}f}"
    return rf"({both})\times10^{{{power}}}" if power else both


def _title(t: Transit) -> str:
    if np.isinf(t.time):
        return rf"$\varepsilon = 0$, time $\Omega t > {style.power(HELD)}$"
    epsilon = f"= {_measured(float(t.epsilon), float(t.error))}" if t.epsilon > 0 else f"< {t.upper_limit:.2g}"
    time = rf"$\Omega t = {_measured(float(t.time), float(t.time_error))}$" if t.time > 0 else "not known"
    return rf"$\varepsilon {epsilon}$, time {time}"


def plot_transit(transit: Transit, ax: Axes | None = None) -> Figure:
    """Draw the pebbles' steady surface density against the radius, with its error. Save the picture with `savefig`.

    Args:
        transit: a result of `simulate_transit`.
        ax: Matplotlib axes to draw on. By default there is a new figure.
    """
    if not isinstance(transit, Transit):
        raise TypeError(f"plot_transit needs a result of simulate_transit, got {type(transit).__name__}")
    t = jax.device_get(transit)
    if ax is None:
        _, (ax,) = style.panels(size=(6.2, 4.2))
    ax.axvline(1, color=style.GREY, ls="--", lw=0.8, label="the planet's orbit")
    if (seen := t.sigma > 0).any():
        sigma = np.where(seen, t.sigma, np.nan)  # A logarithmic axis cannot show where no pebble has been.
        ax.plot(t.radius, sigma, color=style.BLUE, lw=1.2, label="pebbles")
        band = sigma - t.sigma_error, sigma + t.sigma_error
        ax.fill_between(t.radius, *band, color=style.BLUE, alpha=0.25, lw=0, label="one standard deviation")
        ax.set(yscale="log", ylim=(np.nanmin(sigma) / _MARGIN, np.nanmax(sigma) * _MARGIN))
    else:
        if np.isinf(t.time):
            reason = "A trap holds the pebbles,\nso they reach no steady state."
        else:
            reason = "Too few pebbles have got past the planet\nto tell the steady state."
        ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", backgroundcolor="white")
        ax.set_yticks([])
    ax.set(xlim=(t.radius[0], t.radius[-1]), xlabel=r"radius, $R\,/\,a_p$", title=_title(t))
    ax.set_ylabel(r"surface density, $\Sigma\,a_p^2\,\Omega\,/\,\mathrm{flux}$")
    ax.legend()
    return ax.figure.figure  # This is the whole figure, even for axes in a subfigure.
