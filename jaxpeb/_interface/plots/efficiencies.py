"""The paper's figures of the efficiency against the stopping time: our simulations, their prescription."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxpeb._base.inputs.params import STANDARD, Params
from jaxpeb._base.inputs.table import Table
from jaxpeb._interface.plots import style
from jaxpeb._interface.plots.style import power
from jaxpeb._surrogates.formulas.efficiency import efficiency, efficiency_3d, growth_mass

FLOOR = 3e-5  # Below it the calibration table is not precise.
_TAU_S = np.geomspace(1e-3, 1, 100)
_ALPHAS = ("alpha_z", r"\alpha_z", (0, 1e-4, 1e-3, 1e-2, 1e-1))
_INCLINATIONS = ("i_p", "i_p", (0, 1e-3, 2e-3, 5e-3, 1e-2, 2e-2, 5e-2, 1e-1))


class _Design(NamedTuple):
    panels: dict[str, Params]
    # The curves differ in this field, which has this symbol and these values.
    series: tuple[str, str, tuple[float, ...]]
    limits: tuple[float, float]


_FIGURES = {
    "standard": _Design({"0.1 Earth masses at 1 au": STANDARD}, _ALPHAS, (2e-3, 0.2)),
    "outer": _Design(
        {
            "0.01 Earth masses at 1 au": STANDARD._replace(q_p=3e-8),
            "0.01 Earth masses at 30 au": STANDARD._replace(q_p=3e-8, eta=5e-3, h_gas=0.07),
        },
        _ALPHAS,
        (1e-6, 0.1),
    ),
    "qpvar": _Design(
        {
            "0.1 Earth masses, ice line of an M star": STANDARD._replace(q_p=3e-6),
            "0.1 Earth masses, ice line of the Sun": STANDARD._replace(eta=3e-3, h_gas=0.05),
        },
        _ALPHAS,
        (3e-4, 1),
    ),
    "inclin": _Design(
        {rf"$\alpha_z = {power(alpha)}$": STANDARD._replace(alpha_z=alpha) for alpha in (0, 1e-4, 1e-2)},
        _INCLINATIONS,
        (4e-6, 0.2),
    ),
}


def _rows(table: Table, p: Params) -> np.ndarray:
    """Return the rows that differ from p in tau_s alone."""
    fields = [name for name in Params._fields if name != "tau_s"]
    return np.all([np.isclose(getattr(table.params, k), getattr(p, k), atol=0) for k in fields], axis=0)


def _curves(design: _Design, base: Params) -> list[Params]:
    return [base._replace(**{design.series[0]: value}) for value in design.series[2]]


def points(name: str, table: Table) -> Params:
    """Return the points of a table that a figure shows."""
    design = _FIGURES[name]
    shown = np.any([_rows(table, p) for base in design.panels.values() for p in _curves(design, base)], axis=0)
    return Params(*(x[shown] for x in table.params))


def _series(ax: Axes, table: Table, p: Params, colour: str, marker: str) -> None:
    assert table.epsilon is not None
    assert table.epsilon_err is not None
    rows, tau_s = _rows(table, p), table.params.tau_s
    hit, limit = rows & (table.epsilon > 0), rows & (table.epsilon == 0)
    ax.plot(_TAU_S, efficiency(p._replace(tau_s=_TAU_S)), color=colour, lw=1.2)
    ax.errorbar(tau_s[hit], table.epsilon[hit], table.epsilon_err[hit], fmt=marker, mfc="none", capsize=2, color=colour)
    upper = table.extra["upper_limit"][limit]
    ax.errorbar(tau_s[limit], upper, 0.25 * upper, uplims=True, fmt="_", lw=0.8, capsize=2, color=colour)


def _growth_axis(ax: Axes, q_p: float, m_star: float) -> None:
    twin = ax.twinx()
    twin.set(yscale="log", ylim=[float(growth_mass(q_p, epsilon, m_star)) for epsilon in ax.get_ylim()])
    twin.set_ylabel(r"growth mass $M_\mathrm{P,grw}$ [$M_\oplus$]")


def draw(name: str, table: Table) -> Figure:
    """Draw the named figure, with the points of `table`."""
    design = _FIGURES[name]
    figure, axes = style.panels(1, len(design.panels), size=(7.6 if len(design.panels) == 1 else 5.6, 4.8))
    for ax, (title, base) in zip(axes, design.panels.items(), strict=True):
        for p, colour, marker in zip(_curves(design, base), style.COLOURS, style.MARKERS, strict=False):
            _series(ax, table, p, colour, marker)
            if name == "standard" and p.alpha_z:
                ax.plot(_TAU_S, efficiency_3d(p._replace(tau_s=_TAU_S), modulated=False), ":", color=colour, lw=1)
        ax.set(xscale="log", yscale="log", ylim=design.limits, xlabel=style.STOKES, ylabel=r"efficiency $\varepsilon$")
        model = rf"$q_p = {power(base.q_p)}$, $\eta = {power(base.eta)}$, $h_\mathrm{{gas}} = {base.h_gas}$"
        ax.set_title(f"{title}\n{model}", fontsize="medium")
        if name != "inclin":
            _growth_axis(ax, base.q_p, m_star=0.1 if "M star" in title else 1.0)

    _, symbol, values = design.series
    keys = [
        Line2D([], [], color=colour, marker=marker, mfc="none", ls="", label=f"${symbol} = {power(value)}$")
        for value, colour, marker in zip(values, style.COLOURS, style.MARKERS, strict=False)
    ]
    keys.append(Line2D([], [], color=style.GREY, label="prescription"))
    if name == "standard":
        keys.append(Line2D([], [], color=style.GREY, ls=":", label="3D limit"))
    if name in ("outer", "inclin"):
        keys.append(Line2D([], [], color=style.GREY, marker=r"$\downarrow$", ls="", label="no hit: 95% limit"))
    figure.legend(handles=keys, loc="outside right center", title="symbols: jaxpeb", frameon=False)
    return figure
