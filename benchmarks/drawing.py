"""The sketches of the manual. python benchmarks/drawing.py draws docs/estimators.png and docs/boxes.png."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.patches import Rectangle

from jaxpeb._interface.plots import style

rng = np.random.default_rng(3)


def wander(t, size):
    """A smooth random walk from 0."""
    steps = np.convolve(rng.normal(size=len(t) + 14), np.hanning(15), "valid")
    return size * (np.cumsum(steps) - steps[0]) / (7 * len(t) ** 0.5)


def note(ax, text, at, where):
    ax.annotate(text, at, where, ha="center", arrowprops={"arrowstyle": "->", "color": style.GREY})


def lap(ax):
    t = np.linspace(0, 1, 300)
    z = 1 + wander(t, 0.35)
    ax.axvspan(0.38, 0.78, color="0.93")
    ax.plot(t, z, color=style.BLACK, lw=2, label="the pebble: it only finds the pass")
    for k, (aim, colour) in enumerate(((0, style.RED), (0.3, style.BLUE), (-0.25, style.BLUE))):
        free = 1 + wander(t, 0.35)
        steered = free + (aim - free[180]) * np.minimum(t / t[180], 1)
        end = 181 if k == 0 else 234
        label = ("a copy that hits: it scores its weight", "copies that miss", None)[k]
        ax.plot(t[:end], steered[:end], color=colour, label=label)
    ax.plot(t[180], 0, "o", color=style.BLACK, ms=9)
    note(ax, "the planet", (t[180], -0.04), (0.9, -0.4))
    note(ax, "copies start where\nthe lap began", (0, 1), (0.17, 1.75))
    ax.text(0.58, 1.9, "the window of this pass", ha="center")
    ax.set(xlabel="time within one lap", ylabel="height $z$", title="Efficiency: steered copies", ylim=(-1.2, 2.1))
    ax.legend(loc="lower left")


def box(ax):
    y = np.linspace(1, -1, 300)
    for side in (-1, 1):
        ax.axvline(side, color=style.GREY, lw=3)
    x = 0.45 - 0.4 * np.minimum(1 - y, 0.7) + wander(y, 0.08)
    ax.plot(y[:106], x[:106], color=style.BLACK, lw=2, label="a pebble: it stands for a flux")
    for k, (end, aim, colour) in enumerate(((150, 0, style.RED), (300, 0.35, style.BLUE), (215, -0.1, style.BLUE))):
        path = x[105] + wander(y[105:end], 0.08)
        path += (aim - path[-1]) * np.linspace(0, 1, len(path))
        ax.plot(y[105:end], path, color=colour, label=("a copy that hits: a third of it", "copies that miss", None)[k])
    ax.plot(0, 0, "o", color=style.BLACK, ms=9)
    note(ax, "enters undisturbed", (1, x[0]), (0.62, 0.75))
    note(ax, "split in three", (y[105], x[105]), (0.5, -0.15))
    note(ax, "leaves for good", (-1, 0.35), (-0.62, 0.7))
    note(ax, "lost at roulette", (y[214], -0.1), (-0.62, -0.28))
    ax.set(xlabel="along the orbit, $y$", ylabel="outward, $x$", title="Rate: a box, with splitting", ylim=(-0.75, 0.9))
    ax.legend(loc="lower center")


def passing(ax, headwind, drift, title):
    """A pebble's path in the shear, through x = 0.25 at the planet's azimuth."""
    t = np.linspace(-22, 22, 401)
    x, y = 0.25 - drift * t, -(headwind + 0.375) * t + 0.75 * drift * t**2
    corotation = -headwind / 1.5
    ax.plot(y[:201], x[:201], color=style.BLACK, lw=2, label="undisturbed")
    ax.plot(y[200:], x[200:], "--", color=style.RED, lw=2, label="it has met the planet")
    ax.add_patch(Rectangle((-0.5, -0.5), 1, 1, fill=False, color=style.BLUE, lw=2, label="the cube"))
    ax.axhline(corotation, color=style.GREY, ls=":")
    ax.text(-2.9, corotation + 0.04, "corotation")
    ax.plot(0, 0, "o", color=style.BLACK, ms=9)
    for side in (-np.pi, np.pi):
        ax.axvline(side, color=style.GREY, lw=4)
    for k in (189, 211) if headwind else (168, 365):
        ax.annotate("", (y[k + 1], x[k + 1]), (y[k], x[k]), arrowprops={"arrowstyle": "-|>", "mutation_scale": 22})
    note(ax, "a wall of the lap", (-np.pi, 1.0), (-1.7, 1.2))
    ax.set(xlim=(-3.2, 3.2), ylim=(-1.5, 1.5), xlabel="along the orbit, $y$", ylabel="outward, $x$", title=title)
    ax.legend(loc="lower right", framealpha=1)


def draw(name, *parts):
    figure, axes = style.panels(1, 2, size=(5.4, 4.2))
    for ax, part in zip(axes, parts, strict=True):
        part(ax)
        ax.set(xticks=[], yticks=[])
    figure.savefig(Path(__file__).parents[1] / "docs" / name)


draw("estimators.png", lap, box)
draw(
    "boxes.png",
    partial(passing, headwind=1.2, drift=0.04, title="Corotation is far: one pass"),
    partial(passing, headwind=0, drift=0.035, title="Corotation is near: the planet meets its wake"),
)
