"""Each pebble's own stream of Gaussian noise, addressed by step number."""

import math

import jax.numpy as jnp
from jax import Array

from jaxpeb._physics.arithmetic import Vector, keep, sin_versin

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_ANGLE_BITS = 13  # the other 19 bits of a word let the radius reach 5.3 standard deviations


def threefry(seed: tuple[Array, Array], counter: Array) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al. 2011) of the block (0, counter), the cipher of `jax.random`.

    Written out because JAX runs it as a loop on CPUs, which costs more than the rest of a step.
    """
    keys = (*seed, seed[0] ^ seed[1] ^ jnp.uint32(_PARITY))
    a, b = keys[0], counter.astype(jnp.uint32) + keys[1]
    for block in range(5):
        for rotation in _ROTATIONS[block % 2]:
            a = a + b
            b = a ^ ((b << rotation) | (b >> (32 - rotation)))
        a, b = a + keys[(block + 1) % 3], b + keys[(block + 2) % 3] + (block + 1)
    return a, b


def normals(seed: tuple[Array, Array], counter: Array) -> Vector:
    """Three independent unit normals (Box-Muller)."""

    def pair(word: Array) -> tuple[Array, Array]:
        def uniform(bits: Array, count: int) -> Array:
            return (bits.astype(jnp.int32).astype(float) + 0.5) * 2.0**-count

        radius = jnp.sqrt(-2 * jnp.log(uniform(word >> _ANGLE_BITS, 32 - _ANGLE_BITS)))
        sine, versine = sin_versin(2 * math.pi * uniform(word & (2**_ANGLE_BITS - 1), _ANGLE_BITS))
        return radius * sine, radius * (1 - versine)

    a, b = keep(threefry(seed, counter))
    return (*pair(a), pair(b)[1])
