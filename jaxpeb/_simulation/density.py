"""`pebble_density`: a map of the pebbles round the planet, by the time that they spend in each cell."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpeb._engine import program
from jaxpeb._engine.scheduler import Progress
from jaxpeb._engine.tally import REPLICATES
from jaxpeb._gas.gas import Gas
from jaxpeb._inputs.choices import Turbulence, check_count
from jaxpeb._inputs.door import Range
from jaxpeb._inputs.params import Params
from jaxpeb._inputs.warnings import warn
from jaxpeb._physics.point import Real
from jaxpeb._plain.maps import aimed, mapped
from jaxpeb._runtime.arrays import as_arrays
from jaxpeb._sampling.streams import plan_of
from jaxpeb._simulation.gas import known_in_box

PEBBLES = 100_000
_MOST_CELLS = 512**2  # each takes half a kilobyte
_EDGES = Range(-1, 1, unit="in units of the semi-major axis")


class Density(NamedTuple):
    """The pebbles' surface density over the undisturbed one, indexed by x and then by y.

    Attributes:
        sigma: its mean in each cell.
        error: one standard deviation of that. Cells along one path rise and fall together.
    """

    sigma: Array
    error: Array


def _checked_edges(name: str, edges: Any) -> np.ndarray:
    if np.ndim(edges) != 1 or len(edges) < 2:
        raise ValueError(f"{name} must be a list of two or more edges of cells, got the shape {np.shape(edges)}")
    if not (np.diff(edges := np.asarray(_EDGES.check(name, edges), float)) > 0).all():
        raise ValueError(f"{name} must be increasing")
    return edges


def pebble_density(
    params: Params,
    key: Array,
    x_edges: Any,
    y_edges: Any,
    n: int = PEBBLES,
    *,
    turbulence: Turbulence = "vertical",
    r_planet: Real = 0.0,
    inflow: Real = 0.0,
    progress: Progress | None = None,
    box: str = "auto",
    gas: Gas | None = None,
) -> Density:
    """Map the pebbles of `simulate_rate` round the planet, as seen from above (see docs/pebbles.md).

    Args:
        params: one parameter set.
        key: a `jax.random` key.
        x_edges: of the cells, outward from the planet, over its semi-major axis.
        y_edges: and along its orbit. There may be 512 by 512 cells.
        n: the number of pebbles. Memory does not grow with it.
        turbulence: as in `simulate_rate`.
        r_planet: likewise.
        inflow: likewise.
        progress: likewise.
        box: likewise.
        gas: likewise, but a map is not repeated in a larger box.
    """
    x, y = _checked_edges("x_edges", x_edges), _checked_edges("y_edges", y_edges)
    if (cells := (len(x) - 1) * (len(y) - 1)) > _MOST_CELLS:
        raise ValueError(f"a map may have {_MOST_CELLS:,} cells (512 by 512), got {cells:,}")
    n = -(-check_count("n", n) // REPLICATES) * REPLICATES
    setup, sampler = known_in_box("pebble_density", params, key, r_planet, inflow, turbulence, box, gas)
    settings = as_arrays(setup.settings._replace(band=abs(x).max(), window=abs(y).max()))
    model: Any = jax.device_get(program.builder(sampler)(setup._replace(settings=settings).given))
    if model.rules.wall < settings.window:
        raise ValueError(f"the map is longer than the box, which ends at y = {model.rules.wall:.3g}; raise box_scale")
    # A bound pebble still adds to the map, until it keeps within half a cell of the planet.
    smallest = as_arrays(min(np.diff(x).min(), np.diff(y).min()) / 2)
    model = model._replace(rules=model.rules._replace(capture_radius=np.minimum(model.rules.capture_radius, smallest)))

    proposal = aimed(sampler, model, setup.words, (x, y), n)
    mass, unresolved = mapped(sampler, plan_of(model, proposal, setup.words, 0, n), (x, y), progress)
    if unresolved:
        warn(f"{unresolved} of {n} pebbles are unresolved: where they stall, the density is a lower limit")
    sigma = REPLICATES * mass / np.outer(np.diff(x), np.diff(y))
    return jax.device_put(as_arrays(Density(sigma.mean(axis=0), sigma.std(axis=0, ddof=1) / REPLICATES**0.5)))
