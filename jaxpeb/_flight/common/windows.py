"""Weight windows: a pebble and its copies, kept near a target weight by splitting and roulette.

Both leave the mean alone, whenever they are done. Neither knows where a pebble has come from, or how it moves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.trees import select
from jaxpeb._base.runtime.xla import keep, when
from jaxpeb._engine.sampler import Outcome
from jaxpeb._flight.common.noise import Seed, fraction, threefry
from jaxpeb._flight.common.roulette import Roulette
from jaxpeb._flight.common.state import FLYING, HIT, MISS, UNRESOLVED

_ROULETTE = -8  # the counters of its random numbers run down from here

# A flier has a `seed`, a method `with_fate`, and a `state` with its `fate` and `steps`, from which a copy can go on.
AnyFlier = Any
# take_off(flier, now, state, seed) replaces the flier with another, where `now`.
TakeOff = Callable[[AnyFlier, Array, Any, Seed], AnyFlier]


class Window(NamedTuple):
    """How closely weights follow their target. It is fixed when a program is compiled."""

    width: float = 2.0  # a weight may be off its target by this factor, either way
    depth: int = 3  # splits that the bank can hold. With 0, there is neither splitting nor roulette.
    copies: int = 8  # of one split, at most
    steps: int = 16  # that a general sampler takes between two looks at the weight


_USUAL = Window()


class Banked(NamedTuple):
    """These copies of one split have yet to fly."""

    state: Any
    weight: Array
    copies: Array


class Account(NamedTuple):
    """An account sums up those fliers of a history that have ended."""

    score: Real
    held: Real
    steps: Real


class History(NamedTuple):
    """A history is a launched pebble with all its copies. They take turns in one lane."""

    flight: AnyFlier
    weight: Real  # This is the flier's weight over that of the launch.
    excess: Array  # This is the launch's weight over that of a well-aimed one.
    account: Account
    bank: tuple[Banked, ...]  # the latest split first
    books: Any = ()  # whatever else the sampler keeps for the history


def vacant(flier: AnyFlier, zero: Array, window: Window = _USUAL, books: Any = ()) -> History:
    """Zeros like `zero`, for `start` to fill in."""
    return History(
        flier, zero, zero, Account(zero, zero, zero), (Banked(flier.state, zero, zero),) * window.depth, books
    )


def start(history: History, new: Array, flier: AnyFlier, excess: Real) -> History:
    """Give the history this flier. Where `new`, the flier has just been launched, and the history begins afresh."""
    weight, excess, account = select(new, (1.0, excess, Account(0.0, 0.0, 0.0)), history[1:4])
    # A lane that was idle has flown on for nobody, and may have copies left.
    bank = tuple(banked._replace(copies=jnp.where(new, 0, banked.copies)) for banked in history.bank)
    return History(flier, weight, excess, account, bank, history.books)


def _play_roulette(history: History, target: Array, width: float) -> History:
    """A flier far below its target weight is raised to it, or dropped."""
    pebble, weight = history.flight, history.weight
    playing = (pebble.state.fate == FLYING) & (width * weight < target)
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


def _split(history: History, target: Array, window: Window) -> History:
    """A flier far above its target weight shares it with copies, which wait in the bank if that has room."""
    state, bank = history.flight.state, history.bank
    due = (state.fate == FLYING) & (history.weight > window.width * target) & (bank[-1].copies == 0)
    fliers = keep(jnp.where(due, jnp.minimum(jnp.round(history.weight / target), window.copies), 1))
    weight = history.weight / fliers
    return history._replace(weight=weight, bank=select(due, (Banked(state, weight, fliers - 1), *bank[:-1]), bank))


def _next_copy(history: History, take_off: TakeOff) -> History:
    """Where a flier has ended, start the latest copy in the bank, with noise of its own."""
    pebble, weight, excess, account, (latest, *earlier), books = history
    due = (pebble.state.fate != FLYING) & (latest.copies > 0)
    pebble = take_off(pebble, due, latest.state, (pebble.seed[0], pebble.seed[1] + 1))
    account = account._replace(steps=account.steps - jnp.where(due, latest.state.steps, 0).astype(float))
    latest = latest._replace(copies=keep(latest.copies - due.astype(float)))
    bank = select(latest.copies == 0, (*earlier, history.bank[-1]._replace(copies=0.0)), (latest, *earlier))  # type: ignore[arg-type]
    return History(pebble, jnp.where(due, latest.weight, weight), excess, account, bank, books)


def ends_now(history: History) -> Array:
    """Whether its flier has ended and no copy is waiting."""
    ended = history.flight.state.fate != FLYING
    return ended & (history.bank[0].copies == 0) if history.bank else ended


def review(
    history: History, target: Array, splits: Array, take_off: TakeOff, window: Window = _USUAL
) -> tuple[History, Outcome]:
    """Between steps: keep the weight in its window, change fliers, and see whether the history is over."""
    if window.depth:
        booked = _book(_play_roulette(history, target, window.width))
        history = when(splits, lambda: _next_copy(_split(booked, target, window), take_off), booked)
    else:
        history = _book(history)
    return history, Outcome(history.flight.state.fate != FLYING, *history.account, closest=jnp.zeros_like(target))
