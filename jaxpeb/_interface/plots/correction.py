"""`plot_correction`: a learnt factor, through the rows that it was learnt from."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxpeb._base.physics.point import Point
from jaxpeb._interface.plots import style
from jaxpeb._surrogates.formulas.correction import Correction, checked_correction, coordinate, value_at

_CURVES, _POINTS, _COLUMNS = 5, 200, 3
_TOGETHER = 0.9999  # Two parameters vary together if their correlation is above this.


def _partners(c: Correction, name: str) -> list[str]:
    """Return the parameters that follow this one in all rows, itself included."""
    x = {other: coordinate(getattr(c.rows.point, other), c.units[other]) for other in c.varied}
    return [other for other in c.varied if abs(np.corrcoef(x[name], x[other])[0, 1]) > _TOGETHER]


def _along(c: Correction, name: str) -> dict[str, np.ndarray]:
    """Return values through the whole range of a parameter, and those of its partners."""
    x, found = coordinate(getattr(c.rows.point, name), c.units[name]), {}
    for other in _partners(c, name):
        line = np.polyfit(x, coordinate(getattr(c.rows.point, other), c.units[other]), 1)
        found[other] = value_at(np.polyval(line, np.linspace(x.min(), x.max(), _POINTS)), c.units[other])
    return found


def _through_rows(ax: Axes, c: Correction, name: str, other: str) -> None:
    """Draw the factor against one parameter, with colours by another.

    Each curve keeps all others as they are in one row.
    """
    (p, log_factor, error, limit), unit = c.rows, c.units[name]
    x, shade = getattr(p, name), coordinate(getattr(p, other), c.units[other])
    dots = ax.scatter(
        x[~limit], np.exp(log_factor[~limit]), 14, shade[~limit], norm=Normalize(shade.min(), shade.max())
    )
    ends = (np.exp(log_factor + sign * error)[~limit] for sign in (-1, 1))
    ax.vlines(x[~limit], next(ends), next(ends), style.GREY, lw=0.6)
    ax.scatter(x[limit], np.exp(log_factor[limit]), 20, dots.to_rgba(shade[limit]), marker="v")
    along = _along(c, name)
    for row in np.argsort(shade)[np.linspace(0, len(x) - 1, _CURVES if other != name else 1).astype(int)]:
        value, spread, _ = c.log_factor(Point(*(float(column[row]) for column in p))._replace(**along))
        colour = dots.to_rgba(shade[row])
        ax.plot(along[name], np.exp(value), color=colour, lw=1, label=f"{getattr(p, other)[row]:.3g}")
        ax.fill_between(along[name], np.exp(value - spread), np.exp(value + spread), color=colour, alpha=0.15, lw=0)
    wanted = (c.suggested.params._asdict() | c.suggested.extra).get(name, np.zeros(1))
    ax.plot(wanted, 0.02 + 0 * wanted, "|", color=style.RED, transform=ax.get_xaxis_transform())
    ax.set_xscale(**{"value": "log"} if x.min() > 0 else {"value": "symlog", "linthresh": unit})
    ax.set(xlabel=name, yscale="log", ylim=np.exp([log_factor.min() - 1, log_factor.max() + 0.5]))
    if other != name:
        ax.legend(title=other, fontsize="small")


def plot_correction(correction: Correction) -> Figure:
    """Draw the factor and its error against each parameter that varies. Save the picture with `savefig`.

    Dots are the rows, and triangles their upper limits. Red ticks mark the points of `correction.suggested`.
    """
    varied = getattr(checked_correction(correction), "varied", ())
    names = [name for name in varied if _partners(correction, name)[0] == name]
    figure, axes = style.panels(-(-len(names) // _COLUMNS), min(len(names), _COLUMNS))
    # The largest effect comes first.
    ranked = sorted(names, key=lambda name: -np.linalg.norm(correction.metric[:, varied.index(name)]))
    for ax, name in zip(axes, names, strict=False):
        _through_rows(ax, correction, name, next((other for other in ranked if other != name), name))
    for ax in axes[len(names) :]:
        ax.remove()
    figure.supylabel("factor on the emulator's rate")
    return figure
