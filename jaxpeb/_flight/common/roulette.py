"""Russian roulette: most fliers that are unlikely to pay are dropped, and the survivors count for more."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.noise import fraction

SURVIVAL_WEIGHT = 4  # Each round spares one flier in this many.


class Roulette(NamedTuple):
    """This is a flier's state in the roulette.

    One random number serves all its rounds: it lives while chance * weight <= 1.
    """

    chance: Array
    weight: Real

    @property
    def lost(self) -> Array:
        return self.chance * self.weight > 1

    def played(self, alive: Array, *rounds: Array) -> "Roulette":
        """Return the state after one round for each condition that holds. No round is played twice."""
        weight = jnp.ones_like(self.chance)
        for due in rounds:
            weight *= jnp.where(due, SURVIVAL_WEIGHT, 1)
        return self._replace(weight=keep(jnp.maximum(self.weight, jnp.where(alive, weight, 1))))


def unplayed(word: Array) -> Roulette:
    """Return the state before any round.

    Its chance is the lowest eight bits of a random word, which are exact for up to four rounds.
    """
    return Roulette(fraction(word, 0, 8), 1.0)
