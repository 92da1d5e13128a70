"""A history: a pebble and its copies, which take turns in one lane, and the score that they earn together.

Where a point has copies, the pebble itself never scores. It finds the close passes, and pauses after
each. Copies then start from where its lap began, are steered at that pass, and score a hit in that
window alone, while the pebble flies on to take its own chances. The sum has the mean of plain counting.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.trees import select
from jaxpeb._base.runtime.xla import keep, when
from jaxpeb._engine.sampler import Outcome
from jaxpeb._flight.common.noise import Seed, fraction, threefry
from jaxpeb._flight.common.roulette import Roulette, unplayed
from jaxpeb._flight.common.state import FLYING, HIT, MISS, UNRESOLVED, State
from jaxpeb._flight.tuned.efficiency import passes, steering
from jaxpeb._flight.tuned.efficiency.aim import aim_at
from jaxpeb._flight.tuned.efficiency.flight import SteeredFlight
from jaxpeb._flight.tuned.efficiency.launches import BandLaunch, launch
from jaxpeb._flight.tuned.efficiency.model import EfficiencyModel
from jaxpeb._flight.tuned.efficiency.passes import LAPPED, NEW_LAP, PASSED, LapTimes, Pass, Watch
from jaxpeb._flight.tuned.efficiency.steering import UNSTEERED, Guide
from jaxpeb._flight.tuned.integrator import pebble as pebbles
from jaxpeb._flight.tuned.integrator.ladder import Ladder
from jaxpeb._flight.tuned.integrator.pebble import take_off

_LONGER = 5  # A held pebble faces the second round of roulette after this many times its allowance.
_OVERDUE = 5  # A pebble that has taken this many times the typical steps gets half as many copies.
_SPAWN = -3  # The random words that aim a copy have this counter.


class Departure(NamedTuple):
    """A departure is a pebble or a copy that is about to fly, or to fly on."""

    state: State
    lap: LapTimes
    roulette: Roulette


class Bank(NamedTuple):
    """This is the secondary bank, with its accounts. Only a point with copies needs it."""

    lap_start: State  # Copies are made from this state.
    lap_weight: Array  # The pebble had this weight at the start of the lap.
    paused: Departure  # The pebble waits here while its copies fly.
    serial: Array  # This counts the copies made so far. Added to the pebble's seed, it gives a copy's.
    split_remainder: Array  # This fraction of a copy is carried from pass to pass.
    copy_weight: Array  # The present copy started with this weight.
    score: Real
    steps: Real  # All copies together have taken this many steps.


class SteeredHistory(NamedTuple):
    """This is a launched pebble with its steered copies. They take turns in one lane."""

    flight: SteeredFlight
    roulette: Roulette
    bank: Bank


def vacant(zero: Array, ladder: Ladder) -> SteeredHistory:
    """Return a history of zeros like `zero`, for `start` to fill in."""
    pebble, lap, roulette = pebbles.vacant(zero, ladder), LapTimes(zero, zero), Roulette(zero, zero)
    watch = Watch(Pass._make([zero, *[(zero, zero)] * 3, zero, zero]), zero, zero, zero)
    guide = Guide(zero, zero, zero, zero, zero, (zero, zero))
    bank = Bank(pebble.state, zero, Departure(pebble.state, lap, roulette), pebble.seed[0], zero, zero, zero, zero)
    return SteeredHistory(SteeredFlight(pebble, lap, zero, guide, watch, pebble.state.steps, zero), roulette, bank)


def _with_copies(model: EfficiencyModel, work: Callable[[], SteeredHistory], history: SteeredHistory) -> SteeredHistory:
    return history if model.ladder.hybrid else when(model.tactics.copies > 0, work, history)


def _play_roulette(model: EfficiencyModel, history: SteeredHistory) -> SteeredHistory:
    """Play roulette with fliers that have taken too many steps, and with pebbles that have drifted past hope."""
    t, state, copying = model.tactics, history.flight.pebble.state, model.tactics.copies > 0
    steps = (state.steps - jnp.where(copying, history.bank.lap_start.steps, 0)).astype(float)
    # With copies, hope is judged between laps, so that every pass of a lap is found.
    x = jnp.where(copying & (state.fate != LAPPED), 0, state.motion.x)
    alive = (state.fate == FLYING) | (state.fate == LAPPED)
    rounds = (steps > t.allowance, steps > _LONGER * t.allowance, x < t.little_hope, x < t.no_hope)
    roulette = history.roulette.played(alive, *rounds)
    pebble = history.flight.pebble.with_fate(jnp.where(alive & roulette.lost, MISS, state.fate))
    return history._replace(flight=history.flight._replace(pebble=pebble), roulette=roulette)


def _score_copy(history: SteeredHistory, landed: Array) -> Bank:
    """Book the steps of a copy that has `landed`, and its hit if that fell in its window."""
    flight, roulette, bank = history
    state, clock = flight.pebble.state, flight.lap.clock
    scored = landed & (state.fate == HIT) & (clock > flight.watch.opened) & (clock <= flight.closes)
    weight = bank.copy_weight * roulette.weight * steering.weight(flight.guide)
    return bank._replace(
        score=bank.score + jnp.where(scored, weight, 0),
        steps=bank.steps + jnp.where(landed, state.steps - bank.lap_start.steps, 0).astype(float),
    )


def _bank_pebble(history: SteeredHistory, bank: Bank, pausing: Array) -> Bank:
    """Put aside a pebble that is `pausing`."""
    flier = Departure(history.flight.pebble.state, history.flight.lap, history.roulette)
    return bank._replace(paused=select(pausing, flier, bank.paused))


class _Split(NamedTuple):
    """This says how many copies a pass gets, and what they weigh."""

    copies: Array  # This is 0 unless the pebble has just paused.
    weight: Array  # Each copy weighs one over their mean number.
    comb: Array
    remainder: Array


def _split(model: EfficiencyModel, watch: Watch, bank: Bank, importance: Array, pausing: Array) -> _Split:
    """Decide whether the pass gets copies, and how many.

    Both follow by systematic sampling along the pebble's passes.
    """
    # A held pebble makes hundreds of passes. With fewer copies for each, it frees its lane in reasonable time.
    overdue = bank.paused.state.steps.astype(float) / (_OVERDUE * model.frame.typical_steps)
    chance = passes.chance(model, watch.nearest)
    # Chance and importance both fall with the width of a pass. Only the lesser counts, or weights would soar.
    expected = model.tactics.copies * (importance / jnp.clip(importance, chance, 1)) / (1 + overdue**2)
    comb = keep(watch.comb + jnp.where(pausing, chance, 0))
    due = keep(bank.split_remainder + jnp.where(comb >= 1, expected, 0))
    return _Split(due.astype(jnp.int32), 1 / (chance * expected), comb - jnp.floor(comb), due - jnp.floor(due))


def _hand_over(model: EfficiencyModel, history: SteeredHistory) -> SteeredHistory:
    """Where a flier has stopped: score it if it is a copy, and start the next copy or resume the pebble."""
    flight = history.flight
    stopped = (model.tactics.copies > 0) & (flight.pebble.state.fate != FLYING)
    landed, pausing = stopped & (flight.copy > 0), stopped & (flight.copy == 0)
    bank = _bank_pebble(history, _score_copy(history, landed), pausing)

    own_seed: Seed = (flight.pebble.seed[0], flight.pebble.seed[1] - jnp.where(landed, bank.serial, 0))
    serial = bank.serial + stopped.astype(jnp.uint32)
    copy_seed = (own_seed[0], own_seed[1] + serial)
    words = keep(threefry(copy_seed, jnp.int32(_SPAWN)))
    aim = aim_at(model, bank.lap_start, flight.watch.nearest, words)
    split = _split(model, flight.watch, bank, aim.importance, pausing)
    left = keep(flight.copy + split.copies - landed.astype(jnp.int32))

    copy = (Departure(aim.state, NEW_LAP, unplayed(words[0])), copy_seed, aim.guide)
    flier, seed, guide = select(left > 0, copy, (bank.paused, own_seed, UNSTEERED))
    lap, guide, roulette = select(
        stopped, (flier.lap, guide, flier.roulette), (flight.lap, flight.guide, history.roulette)
    )
    closes = jnp.where(bank.paused.state.fate == PASSED, bank.paused.lap.clock, jnp.inf)
    pebble, watch = take_off(model, flight.pebble, stopped, flier.state, seed), flight.watch._replace(comb=split.comb)
    weight = jnp.where(stopped, bank.lap_weight * aim.weight * split.weight, bank.copy_weight)
    bank = bank._replace(serial=serial, split_remainder=split.remainder, copy_weight=weight)
    return SteeredHistory(SteeredFlight(pebble, lap, flight.closest, guide, watch, left, closes), roulette, bank)


def review(model: EfficiencyModel, history: SteeredHistory) -> tuple[SteeredHistory, Outcome]:
    """Between steps: play roulette, change fliers, and see whether the history is over."""
    thinned = _play_roulette(model, history)
    flight, roulette, bank = history = _with_copies(model, lambda: _hand_over(model, thinned), thinned)
    state, copying = flight.pebble.state, model.tactics.copies > 0
    return history, Outcome(
        over=(state.fate == HIT) | (state.fate == MISS) | (state.fate == UNRESOLVED),
        score=jnp.where(copying, bank.score, jnp.where(state.fate == HIT, roulette.weight, 0)),
        held=jnp.where(state.fate == UNRESOLVED, roulette.weight, 0),
        steps=state.steps.astype(float) + jnp.where(copying, bank.steps, 0),
        closest=flight.closest,
    )


def _open_window(history: SteeredHistory, new: Array) -> SteeredHistory:
    """Let a pebble that is `new`, or whose copies are done, fly on in a new window and perhaps a new lap."""
    flight, roulette, bank = history
    fate, seed, watch = flight.pebble.state.fate, flight.pebble.seed, flight.watch
    new_lap = new | (fate == LAPPED)
    window = new_lap | (fate == PASSED)
    flight = flight._replace(pebble=flight.pebble.with_fate(jnp.where(window, FLYING, fate)))
    lap = select(new_lap, NEW_LAP, flight.lap)
    watch = watch._replace(
        nearest=watch.nearest._replace(distance2=jnp.where(window, jnp.inf, watch.nearest.distance2)),
        opened=jnp.where(window, lap.clock, watch.opened),
        comb=jnp.where(new, fraction(seed[1], 9, 23), watch.comb),
    )
    empty = bank._replace(
        serial=jnp.zeros_like(bank.serial), split_remainder=fraction(seed[0], 0, 16), score=0.0, steps=0.0
    )
    bank = select(new, empty, bank)
    bank = select(new_lap, bank._replace(lap_start=flight.pebble.state, lap_weight=roulette.weight), bank)
    guide, copy = select(new, (UNSTEERED, 0), (flight.guide, flight.copy))
    return SteeredHistory(flight._replace(lap=lap, guide=guide, watch=watch, copy=copy), roulette, bank)


def start(model: EfficiencyModel, history: SteeredHistory, new: Array, drawn: BandLaunch) -> SteeredHistory:
    """Where `new`, replace a history that is over with a pebble that has just been launched."""
    pebble = take_off(model, history.flight.pebble, new, launch(model, drawn), drawn.seed)
    flight = history.flight._replace(pebble=pebble, closest=jnp.where(new, jnp.inf, history.flight.closest))
    begun = SteeredHistory(flight, select(new, unplayed(drawn.seed[1]), history.roulette), history.bank)
    history = _with_copies(model, lambda: _open_window(begun, new), begun)
    # Without `keep`, XLA copies the guide between the kernels, and shares so many small tasks out among threads.
    return history._replace(flight=history.flight._replace(guide=keep(history.flight.guide)))
