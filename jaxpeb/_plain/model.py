"""One point in a user's gas: the rules of its flights, and where they start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeb._gas.probes import Findings, findings_of
from jaxpeb._gas.traced import Parts
from jaxpeb._integrator.annulus import annulus_of
from jaxpeb._integrator.hill import undisturbed_pebbles
from jaxpeb._integrator.lap import HALF_LAP
from jaxpeb._integrator.scales import LAP, Scales, Settings, reach, scales_of
from jaxpeb._physics import disk
from jaxpeb._physics.point import Point, Real
from jaxpeb._plain.flight import ORBITING, Rules
from jaxpeb._plain.layer import Layer, Source, layer_of, settling_time, source_of
from jaxpeb._plain.motion import Disk
from jaxpeb._sampling.proposal import FEW_LAPS
from jaxpeb._sampling.rate.wake import NEGLIGIBLE, wake, wake_length

_REACHES = 20  # to the walls of a short box, where the pull has changed the flux by about 1 / 20^2
_PATIENCE = 10  # crossing times of the box
_INNERMOST = 0.1  # radius, at which a pebble has missed whatever the settings
_MOST_STEPS = 1e8
_SPARE_STEPS = 10_000  # for the encounter: a hit takes a hundred, and a stalled pebble takes them all


class Model(NamedTuple):
    """All numbers of a point."""

    point: Point
    gas: Parts
    findings: Findings
    rules: Rules
    source: Source
    start: Real  # in a curved disk, x of the launch. In a box, the width in x over which most launches are spread.
    flux: Real  # of pebbles, over Sigma: exact through the curved disk's annulus, rough through a box's wall
    target: Real  # a pass within this distance in the plane is a near miss
    piloted: Real  # above 0 if a pilot aims the launches
    typical_steps: Real

    @property
    def sound(self) -> Real:
        """If not, no pebble flies, and the result is NaN."""
        return self.rules.most_steps > 0


def _equivalent(p: Point, layer: Layer) -> Point:
    """The point at which the paper's gas has this layer's mean alpha_z and drift. It only sizes things."""
    u, w = map(layer.mean, layer.drift)
    eta, inflow = -w - 0.5 * p.tau_s * u, 2 * p.tau_s * w - u
    return p._replace(alpha_z=jnp.where(p.alpha_z > 0, layer.mean(layer.alpha_z), 0), eta=eta, inflow=inflow)


def _rules(place: Disk, like: Point, layer: Layer, s: Scales, settings: Settings, found: Findings) -> Rules:
    """All but those of the frame. A captured pebble has to withstand the fastest flow and the strongest drag."""
    p = place.point
    harsh = like._replace(tau_s=p.tau_s / found.drag, eta=jnp.abs(like.eta) + found.speed, alpha_z=layer.alpha_z.max())
    limits = scales_of(harsh, settings._replace(capture=1.0))
    turn_radius = jnp.where(p.r_planet > 0, 0, limits.turn_radius)
    capture_radius = settings.capture * limits.capture_radius
    return Rules(settings.step, s.stirring, layer.alpha_z.max(), capture_radius, turn_radius, p.r_planet, 0.0, 0.0, 0.0)


def _in_box(model: Model, like: Point, s: Scales, settings: Settings) -> Model:
    """A short part of the lap that holds the gas's extent, and as much more as the planet's wake may come back from."""
    pebbles, extent = undisturbed_pebbles(like), model.findings.extent
    wide = like._replace(r_planet=jnp.maximum(like.r_planet, extent / 4))
    short = _REACHES * s.reach + 2 * (extent + like.e_p + settings.window) + like.i_p
    felt = wake(wide, s, pebbles, HALF_LAP) > NEGLIGIBLE  # this box has no lid to echo from
    whole = (settings.box == LAP) | (jnp.abs(pebbles.drift[1]) < 2 * settings.band)  # a map may reach corotation
    length = jnp.where(whole, HALF_LAP, short + jnp.where(felt, wake_length(wide, s, pebbles), 0))
    wall = jnp.minimum(settings.boundary * jnp.minimum(length, HALF_LAP), HALF_LAP)

    # On its way from the wall a pebble drifts and diffuses in x, and the shear then speeds it up.
    (u, w), band = map(jnp.abs, pebbles.drift), like.e_p + s.reach + extent / 4
    speed = jnp.sqrt(w**2 + band**2 + 0.75 * u * wall) + jnp.cbrt(pebbles.diffusivity * wall)
    stray = jnp.sqrt(2 * pebbles.diffusivity * wall / speed)
    width, crossing = band + u * wall / speed + stray + settings.band, 2 * wall / speed
    slowest = 2 * wall / (speed - band + jnp.sqrt(like.q_p / wall) + 0.1 * band)  # on a horseshoe
    rules = model.rules._replace(wall=wall, patience=jnp.inf, most_steps=_PATIENCE * slowest / ORBITING)
    steps = (crossing + model.source.time) / ORBITING
    return model._replace(
        rules=rules,
        start=width,
        flux=2 * width * (speed + settings.band),
        target=band + stray / 2,
        piloted=jnp.where(stray < width / 2, settings.importance, 0),  # or a launch says little of where it leads
        typical_steps=steps,
    )


def _in_annulus(model: Model, like: Point, s: Scales, settings: Settings) -> Model:
    """From the paper's r_ini to `miss_depth` inside the planet, both clear of the gas's extent."""
    annulus, clear = annulus_of(like, s, settings), like.e_p + model.findings.extent
    start = settings.boundary * (annulus.launch + jnp.maximum(model.findings.extent - 3 * s.reach, 0))
    wall = jnp.maximum(settings.boundary * jnp.minimum(annulus.edge, -clear), _INNERMOST - 1)
    crossing = (start - wall) / annulus.drift_speed
    patience = crossing + annulus.max_delay
    rules = model.rules._replace(wall=wall, patience=patience, most_steps=patience / ORBITING)
    piloted = (settings.importance > 0) & (annulus.laps < FEW_LAPS)
    flux, target = 2 * jnp.pi * annulus.drift_speed, s.reach + clear / 2
    return model._replace(
        rules=rules, start=start, flux=flux, target=target, piloted=piloted, typical_steps=crossing / ORBITING
    )


def build_model(place: Disk, numbers: Parts, settings: Settings, by_flux: bool) -> Model:
    """With `by_flux`, heights are drawn in proportion to the pebbles' drift, and the run-up makes them stationary."""
    p = place.point
    place = place._replace(point=p._replace(alpha_z=place.gas.alpha_z(0 * p.h_gas)) if place.gas.alpha_z else p)
    layer = layer_of(far := place._replace(curved=False, planet=False))
    like = _equivalent(place.point, layer)
    s = scales_of(like, settings, planar_stirring=sum(disk.planar_variances(like)))
    if by_flux:
        source = source_of(layer, layer.share * jnp.maximum(-layer.drift[0], 0), 0.0)
    else:
        source = source_of(layer, layer.share, jnp.maximum(settings.boundary, 1) * settling_time(far, layer))
    found = findings_of(p, place.gas, jnp.maximum(reach(p), p.r_planet))
    model = Model._make([p, numbers, found, _rules(place, like, layer, s, settings, found), source, *[0.0] * 5])
    model = (_in_annulus if place.curved else _in_box)(model, like, s, settings)
    spare = _SPARE_STEPS * jnp.where(settings.capture > 0, 1, 30)  # a spiral down to the surface is long
    most_steps = jnp.minimum((model.rules.most_steps + spare + source.time / ORBITING) / settings.step, _MOST_STEPS)
    rules = model.rules._replace(most_steps=jnp.where(found.sound & (model.flux > 0), most_steps, 0))
    model = model._replace(rules=rules, typical_steps=(model.typical_steps + 100) / settings.step)
    return jax.tree.map(lambda x: jnp.asarray(x, float), model)
