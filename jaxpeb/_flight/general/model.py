"""Building the model of one point from the parts of a sampler."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxpeb._base.physics.point import Point
from jaxpeb._flight.common.estimate import Outlook
from jaxpeb._flight.common.packing import blank
from jaxpeb._flight.common.scales import Settings, reach, scales_of
from jaxpeb._flight.gas.probes import NOTHING
from jaxpeb._flight.gas.traced import Parts
from jaxpeb._flight.general.conditions import Conditions
from jaxpeb._flight.general.control import Yardsticks
from jaxpeb._flight.general.flight import Rules
from jaxpeb._flight.general.layer import Columns
from jaxpeb._flight.general.motion import Disk
from jaxpeb._flight.general.parts import Delivery, Frame, Importance, Model, Source, Tally, Traverse

_HIT_STEPS = 100  # that an encounter typically adds to a flight
_SPARE_STEPS = 10_000  # that it may add. A pebble that stalls beside the planet takes them all.
_SPIRAL_STEPS = 300_000  # and that it may add if bound pebbles are followed down to the surface
_MOST_STEPS = 1e8  # of one flight whatever the parameters, which keeps their count within an int32


def structure_of(numbers: Parts, frame: Frame, source: Source, importance: Importance) -> Any:
    """The structure of the numbers of a model, which are all but its table and its shared arrays."""
    rules, delivery = blank(Rules, sticks=blank(Yardsticks)), blank(Delivery, outlook=blank(Outlook))
    of_parts = frame.blank, source.blank, importance.blank
    return jax.tree.structure(Model(blank(Point), numbers, NOTHING, blank(Settings), rules, delivery, *of_parts))


def _rules(c: Conditions, traverse: Traverse, run_in: Any) -> Rules:
    """A captured pebble has to withstand the fastest flow and the strongest drag. `run_in` counts earlier steps."""
    p, like, found, settings = c.disk.point, c.like, c.findings, c.settings
    harsh = like._replace(
        tau_s=p.tau_s / found.drag, eta=jnp.abs(like.eta) + found.speed, alpha_z=c.layer.alpha_z.max()
    )
    limits = scales_of(harsh, settings._replace(capture=1.0))
    sticks = Yardsticks(
        step_scale=settings.step,
        stirring=c.scales.stirring,
        most_alpha=harsh.alpha_z,
        thickness=c.scales.height + c.scales.reach,
        binding=p.q_p / reach(like),
        surface=like.r_planet,
        farthest=c.farthest_step,
    )
    spare = jnp.where(settings.capture > 0, _SPARE_STEPS, _SPIRAL_STEPS)
    return Rules(
        sticks=sticks,
        drag=1 / harsh.tau_s,
        wind=harsh.eta + jnp.abs(like.inflow) + p.e_p + p.i_p + jnp.sqrt(limits.stirring),
        capture_radius=jnp.minimum(settings.capture * limits.capture_radius, settings.cell),
        turn_radius=jnp.where(like.r_planet > 0, 0, limits.turn_radius),
        patience=traverse.patience,
        most_steps=jnp.minimum((traverse.most_steps + spare + run_in) / settings.step, _MOST_STEPS),
    )


def build_model(
    disk: Disk,
    numbers: Parts,
    settings: Settings,
    frame: Frame,
    source: Source,
    importance: Importance,
    tallies: Sequence[Tally],
) -> Model:
    """`numbers` are those of the gas that differ from point to point."""
    for tally in tallies:
        settings = tally.settings(settings)
    c = Conditions(disk, settings)
    walls, traverse = frame.walls(c)
    launches, table, delivery = source.launches(c, walls)
    rules = _rules(c, traverse, delivery.outlook.steps)
    for tally in tallies:
        rules = tally.rules(rules, c)

    sound = c.findings.sound & (delivery.flux > 0)
    rules = rules._replace(most_steps=jnp.where(sound, rules.most_steps, 0))
    steps = (delivery.outlook.steps + traverse.steps + _HIT_STEPS) / settings.step
    delivery = delivery._replace(outlook=delivery.outlook._replace(steps=steps))
    guidance = importance.guidance(c, walls)
    return Model(disk.point, numbers, c.findings, settings, rules, delivery, walls, launches, guidance, Columns(table))
