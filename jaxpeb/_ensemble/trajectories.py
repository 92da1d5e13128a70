"""`trajectories`: every step of a few pebbles."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._ensemble import options
from jaxpeb._ensemble.ensemble import prepare
from jaxpeb._ensemble.sampling import Plan, draw
from jaxpeb._ensemble.simulate import warn_of_setup
from jaxpeb._kernels.control import FLYING, HIT, MISS
from jaxpeb._kernels.pebble import Pebble, advance, launch
from jaxpeb._physics.params import Params
from jaxpeb._physics.ranges import check_count, possible

_MOST_POINTS = 50_000_000  # about a gigabyte


class Trajectories(NamedTuple):
    """Paths with shape (n, steps), NaN after a pebble's end, and how each ended.

    Attributes:
        t: time since launch.
        x, y, z: position from the planet: outward, along its orbit, and up.
        radius, azimuth: position round the star, the azimuth from the planet's mean longitude.
        hit: the pebble settled.
        unresolved: it neither hit nor missed within `steps` or within its own budget.
    """

    t: Array
    x: Array
    y: Array
    z: Array
    radius: Array
    azimuth: Array
    hit: Array
    unresolved: Array


@partial(jax.jit, static_argnames=("n", "steps", "hybrid"))
def record(plan: Plan, n: int, steps: int, hybrid: bool) -> Trajectories:
    """The flights of a plan's first n pebbles."""

    def step(before: Pebble, _: None) -> tuple[Pebble, Array]:
        pebble = advance(plan.model, before, hybrid)
        m, (outward, forward, z) = pebble.motion, pebble.seen.separation
        planar = (outward + 1j * forward) * jnp.exp(1j * m.phi)
        point = jnp.stack([pebble.age, planar.real, planar.imag, z, 1 + m.x, m.phi])
        return pebble, jnp.where(before.fate == FLYING, point, jnp.nan)

    def follow(index: Array) -> Trajectories:
        end, path = jax.lax.scan(step, launch(plan.model, draw(plan, index)[0]), length=steps)
        return Trajectories._make([*path.T, end.fate == HIT, (end.fate != HIT) & (end.fate != MISS)])

    return jax.vmap(follow)(jnp.arange(n, dtype=jnp.int32))


def trajectories(
    params: Params,
    key: Array,
    n: int = 32,
    *,
    steps: int = 4096,
    method: str = "seom",
    miss_depth: float = 5.0,
    sampling: str = "importance",
) -> Trajectories:
    """Follow n pebbles with the kernel of `simulate`, recording up to `steps` steps of each.

    By default they are launched mostly towards the planet, so their share of hits is not epsilon.
    `sampling="plain"` spreads them evenly. The other arguments are those of `simulate`.
    """
    p, key = options.checked_params(params), options.checked_key(key)
    n, steps, hybrid = check_count("n", n), check_count("steps", steps), options.is_hybrid(method)
    if n * steps > _MOST_POINTS:
        raise ValueError(f"n * steps must be at most {_MOST_POINTS}, got {n * steps}; simulate takes large ensembles")
    settings, importance = options.checked_settings(miss_depth), options.is_importance(sampling)
    warn_of_setup(p, hybrid)
    p = jax.tree.map(lambda x: jnp.where(possible(p), x, jnp.nan), p)
    return record(prepare(p, settings, key, hybrid, importance).plan(0, n, replicates=1), n, steps, hybrid)
