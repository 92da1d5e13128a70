"""A run round the star as a pebble reads it: the mean of each ring, and the waves on it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._flight.gas.fields import Fields, FlatFields, Spacing
from jaxpeb._flight.gas.gas import At
from jaxpeb._flight.gas.radial import Radial, log_of
from jaxpeb._flight.gas.splines import resampled, resampled_round, spline, subdivided

_FADING = 0.15  # of the way from either edge to the planet
_PARTS = 4  # Each cell is cut into so many along r and phi,
_MOST_NODES = 2**23  # or into fewer if a field would have more nodes than this. Such a run is fine already.


class MeansAndWaves(NamedTuple):
    """Fields as their means round each ring, and their departures from those."""

    means: FlatFields
    waves: FlatFields


class Tables(NamedTuple):
    """All that the parts of its gas read."""

    velocity: MeansAndWaves  # along r, perhaps along theta, and the lead over a circular orbit
    log_density: MeansAndWaves  # over the undisturbed midplane's, or with a profile over the ring's own midplane
    log_level: Radial  # the mean density in each ring's midplane, over the undisturbed one
    log_sigma: Radial | None  # if the run has a profile
    edges: tuple[float, float]
    flaring: float


def _share(radius: Real, edges: tuple[float, float]) -> Real:
    """Of the run in the gas. It fades in, as a jump would sort the pebbles into streams that last to the planet."""
    xp = np if isinstance(radius, np.ndarray) else jnp
    depth = xp.minimum((radius - edges[0]) / (1 - edges[0]), (edges[1] - radius) / (edges[1] - 1))
    x = xp.clip(depth / _FADING, 0, 1)
    return x**2 * (3 - 2 * x)


def _log_sigma(radii: np.ndarray, undisturbed: np.ndarray, log_level: Radial) -> Radial:
    """Beyond the run it goes on as the undisturbed disk does."""
    curve, (log_r,) = spline(np.log(radii), np.log(undisturbed)), log_level.table.axes
    slopes = tuple(curve(np.log(radii[[0, -1]]), 1).tolist())
    return Radial.of(lambda x: curve(x) - curve(0.0) + log_level.table.fields[0], log_r, slopes)


class _Mesh(NamedTuple):
    """The nodes on which a pebble reads a run. The first cell of the azimuth, and its last node, are repeats."""

    axes: tuple[np.ndarray, ...]
    spacings: tuple[Spacing, ...]
    parts: int

    @classmethod
    def of(cls, field: Fields, faces: np.ndarray) -> "_Mesh":
        _, *theta, phi = field.axes
        parts = max(1, min(_PARTS, math.isqrt(_MOST_NODES // field.values.size)))
        each = subdivided(faces, parts), *(subdivided(x, 1) for x in theta), subdivided(phi, parts)
        axes, spacings = zip(*each, strict=True)
        return cls(axes, spacings, parts)

    def values(self, field: Fields) -> np.ndarray:
        for k, nodes in enumerate(self.axes[:-1]):
            field = resampled(field, k, nodes)
        return resampled_round(field, self.axes[-1]).values[0]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Round each ring."""
        widths = np.diff(self.axes[-1][self.parts :])
        return values[..., self.parts : -1] @ (widths + np.roll(widths, 1))[:, None] / (4 * np.pi)

    def lost_flux(self, density: np.ndarray, speed: np.ndarray) -> np.ndarray:
        """By how much the mean of their product between the nodes is less than that on them.

        Over a cell in which both are linear, that is a sixth of the product of their changes.
        """
        outward, forward = (np.diff(density, axis=k) * np.diff(speed, axis=k) / 6 for k in (0, -1))
        cells = self.mean(outward)
        on_nodes = (np.concatenate([cells[:1], cells]) + np.concatenate([cells, cells[-1:]])) / 2
        return on_nodes + np.average(forward, axis=-1, weights=np.diff(self.axes[-1]), keepdims=True)

    def split(self, means: Sequence[np.ndarray], waves: Sequence[np.ndarray]) -> MeansAndWaves:
        rings, spacings = Fields(list(self.axes[:-1]), np.array(means)[..., 0]), list(self.spacings[:-1])
        if len(self.axes) == 3:  # The stratification is steep, and the means need little memory.
            nodes, spacings[1] = subdivided(self.axes[1], _PARTS)
            rings = resampled(rings, 1, nodes)
        flat = FlatFields(list(self.axes), [x.ravel() for x in waves], self.spacings)
        return MeansAndWaves(rings.flattened(range(len(means)), spacings), flat)


def tabulated(
    velocity: Sequence[Fields],
    log_density: Fields,
    faces: np.ndarray,
    sector: np.ndarray | None,
    undisturbed: np.ndarray | None,
    flaring: float,
) -> tuple[Tables, Fields]:
    """From fields on whole rings; and the run's own mean flow through each ring, which is taken out.

    The waves fade at the edges before that, so that no gas flows through a ring there either. What flows through a
    `sector`, which is given by its ends, flows back through the rest of the ring.
    """
    mesh, edges = _Mesh.of(log_density, faces), (float(faces[0]), float(faces[-1]))
    r, *theta, phi = mesh.axes
    share = _share(r, edges).reshape(-1, *[1] * (1 + len(theta)))

    ripples = mesh.values(log_density)
    log_mean = np.log(mesh.mean(np.exp(ripples)))
    ripples = share * (ripples - log_mean)
    ripples -= np.log(mesh.mean(np.exp(ripples)))
    means, waves = [], []
    for values in map(mesh.values, velocity):
        means.append(mesh.mean(np.exp(ripples) * values))
        waves.append(share * (values - means[-1]))
    waves[0] += mesh.lost_flux(np.exp(ripples), waves[0])

    own, midplane, centres = means[0], log_mean, log_density.axes[0]
    if theta:
        mass = np.exp(log_mean) * (np.sin(theta[0]) * np.gradient(theta[0]))[:, None]
        own = np.average(own, axis=1, weights=mass, keepdims=True)
        midplane = spline(theta[0], log_mean, axis=1)([np.pi / 2])
        if undisturbed is not None:  # A surface density is the midplane's density times the scale height.
            undisturbed = undisturbed * centres ** (1 + flaring)
    means[0] = means[0] - own
    if sector is not None:
        rest = (phi - sector[0]) % (2 * np.pi) > sector[1] - sector[0]
        waves[0] += share * own * (1 - rest / mesh.mean(np.exp(ripples) * rest))
        own = np.zeros_like(own)

    log_level = Radial.of(spline(np.log(r), midplane.ravel()), np.log(r))
    log_sigma = None if undisturbed is None else _log_sigma(centres, undisturbed, log_level)
    density = mesh.split([log_mean if undisturbed is None else log_mean - midplane], [ripples])
    tables = Tables(mesh.split(means, waves), density, log_level, log_sigma, edges, flaring)
    return tables, Fields([r], own.reshape(1, -1))


def _is_solid(run: Tables) -> bool:
    return len(run.velocity.waves.axes) == 3


def _place(run: Tables, at: At) -> tuple[Array, ...]:
    if not _is_solid(run):
        return at.radius, at.azimuth
    return jnp.sqrt(at.radius**2 + at.height**2), jnp.arctan2(at.radius, at.height), at.azimuth


def flow(run: Tables, at: At) -> Array:
    """The run's gas takes the place of the headwind of `Params`."""
    place, (q_p, eta), v_k = _place(run, at), (at.params.q_p, at.params.eta), jax.lax.rsqrt(at.radius)
    share, means, waves = (
        _share(place[0], run.edges),
        run.velocity.means.at(place[:-1], 0),
        run.velocity.waves.at(place, 0),
    )
    v_r, *v_theta, lead = (share * mean + at.waves * wave for mean, wave in zip(means[0], waves[0], strict=True))
    outward, up = v_r, 0 * v_r
    if v_theta:
        sine, cosine = at.radius / place[0], at.height / place[0]
        outward, up = v_r * sine + v_theta[0] * cosine, v_r * cosine - v_theta[0] * sine
    # The run's speeds are in those round the star alone, and ours in those round the star and the planet.
    star = jnp.sqrt(1 - q_p)
    outward, outside = star * outward, eta
    if run.log_sigma is None:  # The inflow is faster where there is less gas. With a profile the equation knows that.
        outward += at.wind[0] * v_k * jnp.expm1(-share * run.log_level.at(log_of(at.radius)))
    else:
        outside = eta * jnp.exp(2 * run.flaring * log_of(at.radius))
    forward = (star * lead - share * q_p / (1 + star) + eta - (1 - share) * outside) * v_k
    return jnp.stack([outward, forward, star * up])


def _scale_height(run: Tables, at: At) -> Array:
    return at.params.h_gas * jnp.exp((1 + run.flaring) * log_of(at.radius))


def density(run: Tables, at: At) -> Array:
    """Over the undisturbed one at that height. Above the run it keeps its last value."""
    place = _place(run, at)
    (mean,), (wave,) = run.log_density.means.at(place[:-1], 0)[0], run.log_density.waves.at(place, 0)[0]
    if _is_solid(run):
        bottom, top = np.cos(run.log_density.means.axes[1][[-1, 0]]).tolist()
        mean += 0.5 * (jnp.clip(at.height, place[0] * bottom, place[0] * top) / _scale_height(run, at)) ** 2
    return jnp.exp(_share(place[0], run.edges) * mean + at.waves * wave)


def drag(run: Tables, at: At) -> Array:
    """In proportion to the density. Outside a 3D run it is `epstein_drag`."""
    if not _is_solid(run):
        return density(run, at)
    share = _share(_place(run, at)[0], run.edges)
    thinness = (1 - share) / at.params.h_gas**2 + share / _scale_height(run, at) ** 2
    return density(run, at) * jnp.exp(-0.5 * thinness * at.height**2)


def profile(log_sigma: Radial, flaring: float, at: At) -> Array:
    log_r = log_of(at.radius)
    return jnp.stack([jnp.exp(log_sigma.at(log_r)), at.params.h_gas * jnp.exp(flaring * log_r)])


def without_indirect_term(edges: tuple[float, float], at: At) -> Array:
    """The force that cancels it. Pebbles must not feel what the run's gas has not, or they would slip through it."""
    towards_planet = jnp.stack([jnp.cos(at.azimuth), -jnp.sin(at.azimuth), 0 * at.azimuth])
    return _share(at.radius, edges) * at.params.q_p * towards_planet
