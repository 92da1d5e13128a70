"""The tally of a transit: how pebbles leave the zone, where they spend their time, and the steady state from that."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.physics.elementary import library
from jaxpeb._base.physics.point import Real
from jaxpeb._engine.totals import REPLICATES, Totals
from jaxpeb._flight.common.estimate import ENOUGH_HITS, TransitEstimate, estimate
from jaxpeb._flight.common.state import HIT, MISS
from jaxpeb._flight.general.flight import Step
from jaxpeb._flight.general.parts import Model, Posting, Tally
from jaxpeb._flight.general.transit import SIDES, ZoneWalls, from_inside
from jaxpeb._flight.general.zone import GENEROUS, HELD, INNER_BINS, INNER_JOINT, OUTER_BINS, OUTER_JOINT, Beyond

_BINS = INNER_BINS + OUTER_BINS
_SEARCHED = 2**14  # if none of so many pebbles gets across a barrier, with all their copies, it has no short cut
_SURELY = 30.0  # times HELD, above which even a time from very few pebbles shows that they are held


class Journey(NamedTuple):
    """The books of `Passage`."""

    hit: Array  # the weight that has hit
    crossed: Array  # and that which has reached the wall on the other side from its launch
    counts: Array  # 1 if the history says anything of the planet: it has crossed or hit, or come in from inside
    times: tuple[Array, ...]  # weight times time, in each bin


class Steady(NamedTuple):
    """The steady state for a unit flux. The first axis after those of the points runs over samples of the pebbles."""

    caught: Real
    passing: Real
    unresolved: Real
    masses: Real  # in each bin, along the last axis
    flux: Real  # that the pebbles of the sample have really carried

    def beyond(self, mass: Beyond) -> Real:
        """A mass outside the bins."""
        forced, free = (library(self.masses).asarray(x)[..., None] for x in mass)
        return (1 - self.unresolved) * forced + free * self.masses[..., -OUTER_JOINT:].sum(-1)


def edges_of(walls: ZoneWalls) -> Real:
    """The x of the bins' edges, along the last axis."""
    xp = library(walls.inner_end)
    inner, outer = (xp.asarray(x)[..., None] for x in (walls.inner_end, walls.outer_end))
    steps = xp.broadcast_to(xp.arange(-INNER_BINS, OUTER_BINS + 1.0), (*inner.shape[:-1], _BINS + 1))
    return steps * xp.where(steps < 0, -inner / INNER_BINS, outer / OUTER_BINS)


def _launched_inside(walls: ZoneWalls, totals: Totals) -> Real:
    """Which replicates have the pebbles from inside."""
    xp = library(totals.n)
    last = xp.broadcast_to(np.arange(REPLICATES) % SIDES == SIDES - 1, totals.n.shape)
    return last & (xp.asarray(walls.returns)[..., None] > 0)


def steady_of(walls: ZoneWalls, totals: Totals) -> Steady:
    """From all pebbles, and then from all but each replicate in turn, for the jackknife.

    The pebbles from inside are added in such an amount that the inner joint holds what the inner disk asks of it.
    """
    xp = library(totals.n)
    unit, joint = (xp.asarray(x)[..., None] for x in (walls.time_unit, walls.inner_joint))
    inside = _launched_inside(walls, totals)
    scores = xp.concatenate([xp.stack([totals.caught, totals.held], -1), totals.further], -1)

    def samples(side: Real) -> tuple[Real, ...]:
        own = xp.where(side[..., None], scores, 0)
        whole = own.sum(-2, keepdims=True)
        sums = xp.concatenate([whole, xp.maximum(whole - own, 0)], -2)
        return sums[..., 0], sums[..., 1], sums[..., 2], unit[..., None] * sums[..., 4:]

    (hit, held, crossed, masses), (hit_in, held_in, crossed_in, masses_in) = samples(~inside), samples(inside)
    filled, filled_in = (x[..., :INNER_JOINT].sum(-1) for x in (masses, masses_in))
    supplied = filled_in + joint * (hit_in + held_in + crossed_in)
    amount = xp.where(supplied > 0, (joint * crossed - filled) / xp.where(supplied > 0, supplied, 1), 0)
    passing = xp.where(supplied > 0, (filled + amount * filled_in) / joint, crossed)
    caught, held = xp.maximum(hit + amount * hit_in, 0), xp.maximum(held + amount * held_in, 0)
    flux = caught + passing + held
    per_flux = xp.where(flux > 0, 1 / xp.where(flux > 0, flux, 1), 0)
    masses = per_flux[..., None] * (masses + amount[..., None] * masses_in)
    return Steady(per_flux * caught, per_flux * passing, per_flux * held, masses, flux)


def time_of(model: Model[ZoneWalls, Any, Any], steady: Steady) -> Real:
    """The mean time between the planet's orbit and r_out."""
    xp, edges = library(steady.masses), edges_of(model.walls)
    low, high, end = edges[..., :-1], edges[..., 1:], xp.asarray(model.settings.r_out - 1)[..., None]
    shares = xp.where(low < 0, 0, xp.clip((end - low) / (high - low), 0, 1))
    return (steady.masses * shares[..., None, :]).sum(-1) + steady.beyond(model.walls.up_to_r_out)


def filling_time(walls: ZoneWalls, steady: Steady) -> Real:
    """The time that the flux takes to fill the bins and the ring of the outer trap."""
    return steady.masses.sum(-1) + steady.beyond(walls.outer_ring)


def _as_scores(samples: Real, totals: Totals) -> Real:
    """Sums by replicate whose mean and scatter are the value and the jackknife's error of these samples."""
    n, value = totals.n.sum(-1, keepdims=True), samples[..., :1]
    offsets = (n - totals.n) * (value - samples[..., 1:])
    return totals.n * value + offsets - totals.n * offsets.sum(-1, keepdims=True) / library(n).maximum(n, 1)


@dataclass(frozen=True)
class Passage(Tally):
    """The share of the flux that the planet catches, and the time that pebbles take. It needs a `WholeDisk`."""

    def nothing(self, zero: Array) -> tuple[Array, ...]:
        return (zero,) * _BINS

    def gather(self, model: Model[ZoneWalls, Any, Any], gathered: Any, step: Step) -> tuple[Array, ...]:
        """A step's time counts where it starts, which is a fair sample whatever the gusts then do."""
        x, walls = step.start.radius - 1, model.walls
        index = INNER_BINS + jnp.floor(
            x * jnp.where(x < 0, -INNER_BINS / walls.inner_end, OUTER_BINS / walls.outer_end)
        )
        return tuple(time + jnp.where(index == k, step.time, 0) for k, time in enumerate(gathered))

    def books(self, index: Array) -> Journey:
        zero = jnp.zeros_like(index, float)
        return Journey(zero, zero, zero, self.nothing(zero))

    def enter(self, model: Model[ZoneWalls, Any, Any], books: Journey, posting: Posting) -> Journey:
        gathered, flight, weight = posting
        inside, hit = from_inside(flight.seed), flight.fate == HIT
        crossed = (flight.fate == MISS) & ((flight.motion.position[0] > 0) == inside)
        counts = jnp.where(hit | crossed | (inside & (gathered[0] > 0)), 1, books.counts)
        per_time = weight / model.walls.time_unit
        times = tuple(before + per_time * time for before, time in zip(books.times, gathered, strict=True))
        return Journey(
            books.hit + jnp.where(hit, weight, 0), books.crossed + jnp.where(crossed, weight, 0), counts, times
        )

    def scores(self, books: Journey) -> tuple[Array, ...]:
        return books.hit, books.crossed, books.counts, *books.times

    @np.errstate(all="ignore")
    def result(self, model: Model[ZoneWalls, Any, Any], totals: Totals) -> TransitEstimate:
        xp, walls, steady = library(totals.n), model.walls, steady_of(model.walls, totals)
        n, counts = totals.n.sum(-1), totals.further[..., 1]
        inside = _launched_inside(walls, totals)
        through, came_in = (xp.where(side, counts, 0).sum(-1) for side in (~inside, inside))
        # One history that gets across stands for this share of the flux, and so might a hit that has not been seen.
        carried = xp.where(inside, 0, totals.caught + totals.further[..., 0]).sum(-1)
        one = xp.where(through > 0, carried / xp.maximum(through, 1) / steady.flux[..., 0], 1)

        too_long = filling_time(walls, steady)[..., 0] > HELD * xp.where(through < ENOUGH_HITS, _SURELY, 1)
        sealed = (walls.likely_held > 0) & (through == 0) & (n >= _SEARCHED)
        held = (walls.held > 0) | sealed | (~xp.isnan(walls.outer_trap) & too_long)
        for_good = xp.asarray(held)[..., None]
        shares = totals._replace(
            hits=xp.where(for_good, 0, totals.hits),
            unresolved=xp.where(for_good, totals.n, totals.unresolved),
            caught=xp.where(for_good, 0, _as_scores(steady.caught, totals)),
            held=totals.n * xp.where(for_good, 1, steady.unresolved[..., :1]),
        )
        epsilon = estimate(shares, xp.where(held, 1, xp.maximum(n, 1) * one))
        epsilon = epsilon._replace(error=xp.where(held, 0, epsilon.error).astype(epsilon.error.dtype))

        samples = xp.where(walls.returns > 0, xp.minimum(through, came_in), through)
        times = totals._replace(caught=_as_scores(time_of(model, steady), totals), held=0 * totals.held)
        times = times._replace(hits=totals.n * (samples / xp.maximum(n, 1))[..., None], unresolved=0 * totals.n)
        time = estimate(times, 0 * one, unit=xp.ones_like(one))
        known = (samples > 0) & ~held

        # Without a hit, a rough rate may still show that the planet catches next to nothing.
        areas = 2 * np.pi * xp.diff(edges_of(walls))[..., INNER_BINS - 1 : INNER_BINS + 1]
        richest = (steady.masses[..., 0, INNER_BINS - 1 : INNER_BINS + 1] / areas).max(-1)
        rough = xp.where(known & (epsilon.hits == 0), GENEROUS.factor * walls.eating * richest + epsilon.held, 1)
        floats = (
            xp.where(known, time.value, xp.where(held, np.inf, np.nan)),
            xp.where(known, time.error, xp.where(held, 0, np.inf)),
            xp.minimum(rough, epsilon.upper_limit),
        )
        time, error, at_most = (x.astype(epsilon.value.dtype) for x in floats)
        return TransitEstimate(*epsilon, time, error, xp.round(samples).astype(np.int32), at_most)
