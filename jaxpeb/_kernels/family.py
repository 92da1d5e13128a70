"""A pebble and its copies, which take turns in one lane, and the score that they earn together.

Where a point has copies, the pebble itself never scores. It finds the close passes, and pauses after
each. Copies then start from where its lap began, are steered at that pass, and score a hit in that
window alone, while the pebble flies on to take its own chances. The sum has the mean of plain counting.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._kernels import passes, steering
from jaxpeb._kernels.aim import aim_at
from jaxpeb._kernels.control import FLYING, HIT, LAPPED, MISS, PASSED, UNRESOLVED
from jaxpeb._kernels.forces import Encounter, Motion
from jaxpeb._kernels.ladder import Ladder
from jaxpeb._kernels.model import Model
from jaxpeb._kernels.noise import Seed, fraction, threefry
from jaxpeb._kernels.passes import Pass, Watch
from jaxpeb._kernels.pebble import Pebble, State, advance, take_off
from jaxpeb._kernels.steering import UNSTEERED, Guide
from jaxpeb._physics.arithmetic import select
from jaxpeb._physics.params import Real
from jaxpeb._runtime.xla import keep, when

THINNING = 4  # each round of roulette spares one pebble in this many
_LONGER = 5  # times its allowance, after which a held pebble faces the second round
_OVERDUE = 5  # times the typical steps, at which a pebble gets half the copies
_SPAWN = -3  # the counter of the random words that aim a copy


class Flight(NamedTuple):
    """What a step reads and writes."""

    pebble: Pebble
    guide: Guide
    watch: Watch
    copy: Array  # 0 for the pebble itself, else how many copies of this pass are left, this one included
    closes: Array  # the copy's window


class Odds(NamedTuple):
    """Roulette: a flier lives while luck * thinning < 1, and then counts `thinning` times."""

    luck: Array
    thinning: Real


class Brood(NamedTuple):
    """What only a point with copies needs."""

    start: State  # of the lap
    start_thinning: Array
    paused: State  # the pebble, while its copies fly
    paused_odds: Odds
    serial: Array  # copies made so far; added to the pebble's seed, it gives a copy's
    owed: Array  # a fraction of a copy, carried from pass to pass
    stake: Array  # the weight of the present copy
    score: Real
    steps: Real  # of all copies


class Family(NamedTuple):
    """One lane."""

    flight: Flight
    odds: Odds
    brood: Brood


class Outcome(NamedTuple):
    """How a family ended, before the weight of its launch."""

    over: Array
    score: Array
    held: Array
    steps: Array
    closest: Array


def _luck(word: Array) -> Array:
    return fraction(word, 0, 8)


def vacant(zero: Array, ladder: Ladder) -> Family:
    """Zeros like `zero`, for `found` and `open_window` to fill in."""
    count, word = zero.astype(jnp.int32), zero.astype(jnp.uint32)
    state, odds = State._make([Motion(*[zero] * 7), *[zero] * 6, count, count]), Odds(zero, zero)
    stride = ladder.stride(count)
    watch = Watch(Pass._make([zero, *[(zero, zero)] * 3, zero, zero]), zero, zero, zero)
    pebble = Pebble(state, Encounter((zero,) * 3, (zero,) * 3, zero, (zero,) * 3), stride, zero, (word, word))
    flight = Flight(pebble, Guide(zero, zero, zero, zero, zero, (zero, zero)), watch, count, zero)
    return Family(flight, odds, Brood(state, zero, state, odds, word, zero, zero, zero, zero))


def found(model: Model, family: Family, new: Array, pebble: Pebble) -> Family:
    """Where `new`, put a pebble that has just been launched in the place of one that is over."""
    old = family.flight.pebble
    flier = take_off(model, old, new, pebble.state, pebble.seed)._replace(
        closest=jnp.where(new, pebble.closest, old.closest)
    )
    return family._replace(
        flight=family.flight._replace(pebble=flier),
        odds=select(new, Odds(_luck(pebble.seed[1]), 1.0), family.odds),
    )


def step(model: Model, flight: Flight) -> Flight:
    """One step of whichever is flying."""
    if model.ladder.hybrid:  # which has no copies
        return flight._replace(pebble=advance(model, flight.pebble)[0])
    pebble, guide = advance(model, flight.pebble, flight.guide)
    fate, dwell, stride, watch = when(
        model.tactics.copies > 0,
        lambda: passes.observe(
            model, flight.pebble.state, pebble, flight.watch, flight.copy > 0, flight.closes, flight.guide.shift
        ),
        (pebble.state.fate, pebble.state.dwell, pebble.stride, flight.watch),
    )
    pebble = pebble._replace(state=pebble.state._replace(fate=fate, dwell=dwell), stride=stride)
    return flight._replace(pebble=pebble, guide=guide or UNSTEERED, watch=watch)


def _roulette(model: Model, family: Family) -> Family:
    """Thin out fliers that have taken too many steps, and pebbles that have drifted past hope."""
    t, state, copying = model.tactics, family.flight.pebble.state, model.tactics.copies > 0
    steps = (state.steps - jnp.where(copying, family.brood.start.steps, 0)).astype(float)
    # With copies, hope is judged between laps, so that every pass of a lap is found.
    x = jnp.where(copying & (state.fate != LAPPED), 0, state.motion.x)
    thinning = jnp.ones_like(steps)
    for late in (steps > t.allowance, steps > _LONGER * t.allowance, x < t.little_hope, x < t.no_hope):
        thinning *= jnp.where(late, THINNING, 1)
    alive = (state.fate == FLYING) | (state.fate == LAPPED)
    odds = family.odds._replace(thinning=keep(jnp.maximum(family.odds.thinning, jnp.where(alive, thinning, 1))))
    state = state._replace(fate=jnp.where(alive & (odds.luck * odds.thinning > 1), MISS, state.fate))
    return family._replace(flight=family.flight._replace(pebble=family.flight.pebble._replace(state=state)), odds=odds)


def _hand_over(model: Model, family: Family) -> Family:
    """Where a flier has stopped: score it if it is a copy, and start the next copy or resume the pebble."""
    flight, odds, brood = family
    pebble, watch, state = flight.pebble, flight.watch, flight.pebble.state
    stopped = (model.tactics.copies > 0) & (state.fate != FLYING)
    landed, pausing = stopped & (flight.copy > 0), stopped & (flight.copy == 0)

    scored = landed & (state.fate == HIT) & (state.clock > watch.opened) & (state.clock <= flight.closes)
    score = brood.score + jnp.where(scored, brood.stake * odds.thinning * steering.weight(flight.guide), 0)
    steps = brood.steps + jnp.where(landed, state.steps - brood.start.steps, 0).astype(float)
    own_seed: Seed = (pebble.seed[0], pebble.seed[1] - jnp.where(landed, brood.serial, 0))
    paused, paused_odds = select(pausing, (state, odds), (brood.paused, brood.paused_odds))

    serial = brood.serial + stopped.astype(jnp.uint32)
    copy_seed = (own_seed[0], own_seed[1] + serial)
    words = keep(threefry(copy_seed, jnp.int32(_SPAWN)))
    aim = aim_at(model, brood.start, watch.nearest, words)

    # A held pebble makes hundreds of passes. With fewer copies for each, it frees its lane in reasonable time.
    overdue = paused.steps.astype(float) / (_OVERDUE * model.scales.typical_steps)
    chance = passes.chance(model, watch.nearest)
    # Chance and promise both fall with the width of a pass. Only the lesser counts, or weights would soar.
    promise = aim.promise / jnp.clip(aim.promise, chance, 1)
    expected = model.tactics.copies * promise / (1 + overdue**2)
    credit = keep(watch.credit + jnp.where(pausing, chance, 0))
    owed = keep(brood.owed + jnp.where(credit >= 1, expected, 0))
    left = keep(flight.copy + owed.astype(jnp.int32) - landed.astype(jnp.int32))
    stake = jnp.where(stopped, brood.start_thinning * aim.weight / (chance * expected), brood.stake)

    copy = (aim.state, copy_seed, Odds(_luck(words[0]), 1.0), aim.guide)
    resumed = (paused, own_seed, paused_odds, UNSTEERED)
    state, seed, next_odds, guide = select(left > 0, copy, resumed)
    flight = Flight(
        take_off(model, pebble, stopped, state, seed),
        select(stopped, guide, flight.guide),
        watch._replace(credit=credit - jnp.floor(credit)),
        left,
        jnp.where(paused.fate == PASSED, paused.clock, jnp.inf),
    )
    brood = Brood(*brood[:2], paused, paused_odds, serial, owed - jnp.floor(owed), stake, score, steps)
    return Family(flight, select(stopped, next_odds, odds), brood)


def _with_copies(model: Model, work: Callable[[], Family], family: Family) -> Family:
    return family if model.ladder.hybrid else when(model.tactics.copies > 0, work, family)


def review(model: Model, family: Family) -> tuple[Family, Outcome]:
    """Between steps: play roulette, change fliers, and see whether the family is done."""
    thinned = _roulette(model, family)
    flight, odds, brood = family = _with_copies(model, lambda: _hand_over(model, thinned), thinned)
    state, copying = flight.pebble.state, model.tactics.copies > 0
    return family, Outcome(
        over=(state.fate == HIT) | (state.fate == MISS) | (state.fate == UNRESOLVED),
        score=jnp.where(copying, brood.score, jnp.where(state.fate == HIT, odds.thinning, 0)),
        held=jnp.where(state.fate == UNRESOLVED, odds.thinning, 0),
        steps=state.steps.astype(float) + jnp.where(copying, brood.steps, 0),
        closest=flight.pebble.closest,
    )


def open_window(model: Model, family: Family, new: Array) -> Family:
    """Let a pebble that is `new`, or whose copies are done, fly on in a new window and perhaps a new lap."""

    def opened() -> Family:
        flight, odds, brood = family
        state, seed = flight.pebble.state, flight.pebble.seed
        lap = new | (state.fate == LAPPED)
        window = lap | (state.fate == PASSED)
        clock, dwell = select(lap, (0.0, 0.0), (state.clock, state.dwell))
        state = state._replace(fate=jnp.where(window, FLYING, state.fate), clock=clock, dwell=dwell)
        watch = flight.watch._replace(
            nearest=flight.watch.nearest._replace(distance2=jnp.where(window, jnp.inf, flight.watch.nearest.distance2)),
            opened=jnp.where(window, state.clock, flight.watch.opened),
            credit=jnp.where(new, fraction(seed[1], 9, 23), flight.watch.credit),
        )
        first = brood._replace(serial=jnp.zeros_like(brood.serial), owed=fraction(seed[0], 0, 16), score=0.0, steps=0.0)
        brood = select(new, first, brood)
        brood = select(lap, brood._replace(start=state, start_thinning=odds.thinning), brood)
        guide, copy = select(new, (UNSTEERED, 0), (flight.guide, flight.copy))
        return Family(Flight(flight.pebble._replace(state=state), guide, watch, copy, flight.closes), odds, brood)

    return _with_copies(model, opened, family)
