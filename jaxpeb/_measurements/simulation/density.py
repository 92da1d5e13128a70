"""`pebble_density`: a map of the pebbles round the planet, by the time that they spend in each cell."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

from jaxpeb._base.inputs.choices import Turbulence, check_count
from jaxpeb._base.inputs.door import Range
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._engine.scheduler import Progress
from jaxpeb._engine.totals import CELLS, REPLICATES, totals_of
from jaxpeb._flight.common.estimate import ENOUGH_HITS, ONE_SIGMA_LIMIT
from jaxpeb._flight.common.proposal import Proposal, uniform
from jaxpeb._flight.common.streams import plan_of
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._flight.general import assembled
from jaxpeb._flight.general.records import Map
from jaxpeb._measurements.simulation import options
from jaxpeb._measurements.simulation.ensemble import models_of, sums_of
from jaxpeb._measurements.simulation.gas import known_in_gas

_PEBBLES, _ERROR, _MOST_STEPS = 100_000, 0.05, 2e8  # by default
_PILOT = 2**14  # pebbles, of which some tens pass the planet where the shear turns them round
_UNAIMED = 0.25  # share of the launches, which bounds every weight by its inverse
_POOLED = 7  # cells along each side of the square that judges a cell's error
_MOST_CELLS = 512**2  # the ledger holds eight such maps
_EDGES = Range(-1, 1, unit="in units of the semi-major axis")


class Density(NamedTuple):
    """The pebbles' surface density over the undisturbed one, indexed by x and then by y.

    Attributes:
        sigma: its mean in each cell.
        error: one standard deviation of that. Cells along one path rise and fall together.
        n: pebbles launched.
        unresolved: those that neither hit nor left within their budget.
    """

    sigma: Array
    error: Array
    n: Array
    unresolved: Array


def _checked_edges(name: str, edges: Any) -> np.ndarray:
    if np.ndim(edges) != 1 or len(edges) < 2:
        raise ValueError(f"{name} must be a list of two or more edges of cells, got the shape {np.shape(edges)}")
    if not (np.diff(edges := np.asarray(_EDGES.check(name, edges), float)) > 0).all():
        raise ValueError(f"{name} must be increasing")
    return edges


def _aimed(masses: np.ndarray) -> Proposal:
    """Launches in proportion to the mass that a pilot's pebbles from each part of the source have left on the map."""
    near = np.convolve(masses, [1, 2, 1], "same") + 1e-300
    below = np.cumsum(np.append(0, _UNAIMED / CELLS + (1 - _UNAIMED) * near / near.sum()))
    return uniform()._replace(probability=as_arrays(below / below[-1]))


def _with_error(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of independent maps, and its error.

    A cell that few pebbles have crossed is often low, and its scatter is then low too. So what one pebble brings is
    judged from the cells round it, or from the whole map, and that sets the least error.
    """

    def around(values: np.ndarray) -> np.ndarray:
        return sliding_window_view(np.pad(values, _POOLED // 2), (_POOLED, _POOLED)).sum(axis=(2, 3))

    sigma, variance = maps.mean(axis=0), maps.var(axis=0, ddof=1) / len(maps)
    whole = variance.sum() / sigma.sum() if sigma.any() else np.inf
    one = np.maximum(around(variance) / (around(sigma) + 1e-300), whole)
    few = one * np.minimum(sigma, ENOUGH_HITS * one) if sigma.any() else 0
    return sigma, np.sqrt(np.maximum(variance, few) + (ONE_SIGMA_LIMIT * one) ** 2)


def pebble_density(
    params: Params,
    key: Array,
    x_edges: Any,
    y_edges: Any,
    n: int | None = None,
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
        n: the number of pebbles. By default 100,000, or as many more as take the typical cell to 5%, for up to 2e8
            steps. Memory does not grow with it.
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
    launches, (tally, arrays) = _PEBBLES if n is None else check_count("n", n), Map.of(x, y)
    sampler = assembled.with_map(tally)
    setup = options.checked_setup(
        params, key, r_planet, inflow, options.MISS_DEPTH, "importance", sampler, turbulence, box
    )
    # A bound pebble still adds to the map, until it keeps within half a cell of the planet.
    sizes = {"band": abs(x).max(), "window": abs(y).max(), "cell": min(np.diff(x).min(), np.diff(y).min()) / 2}
    setup = setup._replace(settings=as_arrays(setup.settings._replace(**sizes)), arrays=arrays)
    setup, sampler = known_in_gas("pebble_density", setup, sampler, gas)
    model = sampler.unpack(packed := models_of(sampler, [setup])[0])
    if model.walls.length < setup.settings.window:
        raise ValueError(f"the map is longer than the box, which ends at y = {model.walls.length:.3g}; raise box_scale")

    pilot = sums_of(plan_of(packed, uniform(), setup.words, -1, min(launches, _PILOT)), setup, sampler)
    proposal = _aimed(pilot.ledger[:CELLS])
    *shape, groups = arrays[-1]

    def drawn(stage: int, count: float) -> tuple[Density, float]:
        count = REPLICATES * math.ceil(count / REPLICATES)
        plan = plan_of(packed, proposal, setup.words, stage, count)
        totals = totals_of((sums := sums_of(plan, setup, sampler, progress)).digits)
        mass = (
            sums.ledger[CELLS : CELLS + groups * cells].reshape(groups, *shape).astype(float)
            * model.delivery.flux
            / count
        )
        maps = as_arrays(_with_error(groups * mass / np.outer(np.diff(x), np.diff(y))))
        return Density._make([*maps, np.int32(count), np.int32(totals.unresolved.sum())]), totals.steps.sum()

    found, steps = drawn(0, launches)
    if n is None and (growth := min((np.median(found.error) / _ERROR) ** 2, _MOST_STEPS / steps)) > 1.5:
        found, _ = drawn(1, growth * launches)
    if found.unresolved:
        warn(f"{found.unresolved} of {found.n} pebbles are unresolved: where they stall, the density is a lower limit")
    return jax.device_put(found)
