"""A history in a box: a pebble and its copies, kept within a weight window by splitting and roulette.

Both leave the mean alone, whenever they are done. Splitting pays where gusts in the plane carry a few of many
pebbles from the far side to the planet, and roulette where a planet holds pebbles for long.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._engine.sampler import Outcome
from jaxpeb._integrator import pebble as pebbles
from jaxpeb._integrator.arithmetic import Vector
from jaxpeb._integrator.ladder import Ladder
from jaxpeb._integrator.noise import fraction, threefry
from jaxpeb._integrator.pebble import Pebble, take_off
from jaxpeb._integrator.state import FLYING, HIT, MISS, UNRESOLVED, State
from jaxpeb._physics.point import Real
from jaxpeb._runtime.trees import select
from jaxpeb._runtime.xla import keep, when
from jaxpeb._sampling.rate.lap.importance import importance
from jaxpeb._sampling.rate.model import Model
from jaxpeb._sampling.rate.source import Launch
from jaxpeb._sampling.roulette import Roulette

_WINDOW = 2.0  # a weight may be off its target by this factor, either way
_MOST_COPIES = 8  # of one split
_LEAST_GAIN = 0.5  # the least importance, which bounds the weight of a pebble that has strayed
_EAGERNESS = 1.3  # the copies of a well-aimed pebble at its launch, as measured to be quickest
_DEPTH = 3  # splits that the bank can hold
_ALLOWANCE = 400  # steps, after which a pebble is probably held, and its target weight grows as their root
_ROULETTE = -8  # the counters of its random numbers run down from here


class Banked(NamedTuple):
    """The copies of one split that have yet to fly."""

    state: State
    weight: Array
    copies: Array


class Account(NamedTuple):
    """Sums over a history's fliers that have ended."""

    score: Real
    held: Real
    steps: Real


class History(NamedTuple):
    """One lane."""

    flight: Pebble
    weight: Real  # of the flier, over that of the launch
    excess: Array  # of the launch's weight
    account: Account
    bank: tuple[Banked, ...]  # the latest split first


def _seeing(pebble: Pebble, separation: Vector) -> Pebble:
    return pebble._replace(seen=pebble.seen._replace(separation=separation))


def step(model: Model, flight: Pebble) -> Pebble:
    """Between steps only the state holds the separation. A GPU would spend three launches on a second copy."""
    return _seeing(pebbles.advance(model, _seeing(flight, flight.state.separation))[0], ())


def vacant(zero: Array, ladder: Ladder) -> History:
    """Zeros like `zero`, for `start` to fill in."""
    pebble = _seeing(pebbles.vacant(zero, ladder), ())
    return History(pebble, zero, zero, Account(zero, zero, zero), (Banked(pebble.state, zero, zero),) * _DEPTH)


def start(model: Model, history: History, new: Array, launch: Launch) -> History:
    """Where `new`, put a pebble that has just been launched in the place of another."""
    pebble = take_off(model, history.flight, new, launch.state, launch.seed)
    weight, excess, account = select(new, (1.0, launch.excess, Account(0.0, 0.0, 0.0)), history[1:4])
    # A lane that was idle has flown on for nobody, and may have copies left.
    bank = tuple(banked._replace(copies=jnp.where(new, 0, banked.copies)) for banked in history.bank)
    return History(pebble, weight, excess, account, bank)


def _splits(model: Model) -> Array:
    return (model.frame.in_lap > 0) & (model.frame.pebbles.diffusivity > 0)


def _target_weight(model: Model, history: History) -> Array:
    """The inverse of a flier's importance, so that all add about the same to the score."""
    state = history.flight.state
    # A heavy launch should be split more. But it is also a poorly aimed one, whose chance is overrated: hence the root.
    gain = _EAGERNESS * importance(model, state.motion) * jnp.sqrt(history.excess)
    lateness = jnp.sqrt(1 + state.steps.astype(float) * model.scales.step / _ALLOWANCE)
    return lateness / jnp.where(_splits(model), jnp.maximum(gain, _LEAST_GAIN), 1)


def _play_roulette(history: History, target: Array) -> History:
    """A flier far below its target weight is raised to it, or dropped."""
    pebble, weight = history.flight, history.weight
    playing = (pebble.state.fate == FLYING) & (_WINDOW * weight < target)
    chance = fraction(threefry(pebble.seed, _ROULETTE - pebble.state.steps)[0], 0, 22)
    lost = playing & Roulette(chance, target / weight).lost
    pebble = pebble.with_fate(jnp.where(lost, MISS, pebble.state.fate))
    return history._replace(flight=pebble, weight=keep(jnp.where(playing, target, weight)))


def _book(history: History) -> History:
    """Add what a flier that has ended has earned."""
    state, weight = history.flight.state, history.weight
    earned = Account(
        score=jnp.where(state.fate == HIT, weight, 0),
        held=jnp.where(state.fate == UNRESOLVED, weight, 0),
        steps=jnp.where(state.fate == FLYING, 0, state.steps).astype(float),
    )
    return history._replace(account=jax.tree.map(jnp.add, history.account, earned))


def _split(history: History, target: Array) -> History:
    """A flier far above its target weight shares it with copies, which wait in the bank if that has room."""
    state, bank = history.flight.state, history.bank
    due = (state.fate == FLYING) & (history.weight > _WINDOW * target) & (bank[-1].copies == 0)
    fliers = keep(jnp.where(due, jnp.minimum(jnp.round(history.weight / target), _MOST_COPIES), 1))
    weight = history.weight / fliers
    return history._replace(weight=weight, bank=select(due, (Banked(state, weight, fliers - 1), *bank[:-1]), bank))


def _next_copy(model: Model, history: History) -> History:
    """Where a flier has ended, start the latest copy in the bank, with noise of its own."""
    pebble, weight, excess, account, (latest, *earlier) = history
    due = (pebble.state.fate != FLYING) & (latest.copies > 0)
    pebble = take_off(model, pebble, due, latest.state, (pebble.seed[0], pebble.seed[1] + 1))
    account = account._replace(steps=account.steps - jnp.where(due, latest.state.steps, 0).astype(float))
    latest = latest._replace(copies=keep(latest.copies - due.astype(float)))
    bank = select(latest.copies == 0, (*earlier, earlier[-1]._replace(copies=0.0)), (latest, *earlier))  # type: ignore[arg-type]
    return History(pebble, jnp.where(due, latest.weight, weight), excess, account, bank)


def review(model: Model, history: History) -> tuple[History, Outcome]:
    """Between steps: keep the weight in its window, change fliers, and see whether the history is over."""
    target = keep(_target_weight(model, history))
    booked = _book(_play_roulette(history, target))
    history = when(_splits(model), lambda: _next_copy(model, _split(booked, target)), booked)
    return history, Outcome(history.flight.state.fate != FLYING, *history.account, closest=jnp.zeros_like(target))
