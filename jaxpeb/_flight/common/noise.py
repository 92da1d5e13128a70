"""Each pebble's own stream of Gaussian noise, addressed by step number."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.runtime.xla import keep, traced_once
from jaxpeb._flight.common.arithmetic import Vector, sin_versin

Seed = tuple[Array, Array]

# These two are constants of the Threefry cipher.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_MIXERS = (0x85EBCA6B, 0xC2B2AE35, 0x85EBCA6B)  # These are the odd multipliers of MurmurHash3.
_ANGLE_BITS = 13  # The other 19 bits of a word let the radius reach 5.3 standard deviations.


def cipher(seed: Seed, counter: Array) -> Seed:
    """Encrypt the block (0, counter) with Threefry-2x32 (Salmon et al. 2011), the cipher of `jax.random`.

    Written out because JAX runs it as a loop on CPUs, which costs more than the rest of a step.
    It takes NumPy arrays too.
    """
    keys = (*seed, seed[0] ^ seed[1] ^ np.uint32(_PARITY))
    a, b = keys[0], counter.astype(np.uint32) + keys[1]
    for block in range(5):
        for rotation in _ROTATIONS[block % 2]:
            a = a + b
            b = a ^ ((b << rotation) | (b >> (32 - rotation)))
        a, b = a + keys[(block + 1) % 3], b + keys[(block + 2) % 3] + (block + 1)
    return a, b


threefry = traced_once(cipher)


def fraction(word: Array, first: int, count: int) -> Array:
    """Return a uniform number between 0 and 1 from `count` bits of a word, from bit `first` up."""
    return (((word >> first) & (2**count - 1)).astype(jnp.int32).astype(float) + 0.5) * 2.0**-count


def _normal_pair(word: Array) -> tuple[Array, Array]:
    """Turn one random word into two unit normals, by the method of Box and Muller."""
    radius = jnp.sqrt(-2 * jnp.log(fraction(word, _ANGLE_BITS, 32 - _ANGLE_BITS)))
    sine, versine = sin_versin(2 * math.pi * fraction(word, 0, _ANGLE_BITS))
    return radius * sine, radius * (1 - versine)


@traced_once
def normals(seed: Seed, counter: Array) -> Vector:
    """Draw three independent unit normals from one block of the cipher."""
    a, b = keep(threefry(seed, counter))
    return (*_normal_pair(a), _normal_pair(b)[1])


@traced_once
def six_normals(seed: Seed, counter: Array) -> Vector:
    """Draw six unit normals from one block of the cipher.

    The third word is a hash of the other two, at a tenth of the cost of a second block.
    """
    a, b = keep(threefry(seed, counter))
    c = a
    for multiplier in _MIXERS:
        c = ((c ^ (c >> 16)) + b) * np.uint32(multiplier)
    return (*_normal_pair(a), *_normal_pair(b), *_normal_pair(keep(c ^ (c >> 16))))
