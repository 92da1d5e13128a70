"""Random JAX programs from three numbers to three, made of the operations that the manual allows in a fused gas."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

TABLE = np.random.default_rng(0).normal(size=(5, 3)).astype("float32")
NODES = np.linspace(-3, 3, 7, dtype="float32")


def index(x, size):
    return (7 * abs(x)).astype("int32") % size


# Each keeps numbers of order 1, and changes little with its argument, so that rounding errors stay small.
OPERATIONS = (
    lambda x: jnp.sin(x) + 0.5 * x[::-1],
    lambda x: jnp.tanh(x * jnp.roll(x, 1)),
    lambda x: jnp.where(x > x[1], 0.5 * x, jnp.cos(x)),
    lambda x: x / jnp.sqrt(1 + x @ x),
    lambda x: jnp.cumsum(x) / 3,
    lambda x: jnp.cross(jnp.sin(x), TABLE[0]),
    lambda x: jnp.tanh(jnp.outer(x, x) @ TABLE[1] / 4),
    lambda x: jnp.asarray(TABLE)[index(x[0], 5)] - 0.3 * x,
    lambda x: x.at[index(x[2], 3)].set(0.7),
    lambda x: x.at[index(x, 3)].add(0.3 * x),
    lambda x: lax.dynamic_slice(jnp.pad(x, 1), (index(x[1], 3),), (3,)),
    lambda x: lax.dynamic_update_slice(x, -x[:2], (index(x[0], 2),)),
    lambda x: jnp.interp(x, NODES, np.sin(NODES)),
    lambda x: x[jnp.argmax(x)] - jnp.clip(x, -1, 1),
    lambda x: jax.nn.softmax(x) - x.min() / 2,
)


def _mapped(f, g):
    return lambda x: jax.vmap(f)(jnp.stack([x, g(x)])).mean(axis=0)


def _mapped_over_columns(f, g):
    return lambda x: jax.vmap(lambda y, z: f(y + 0.3 * z), (1, None), 1)(jnp.stack([x, -x], 1), g(x))[:, 1]


def _differentiated(f, g):
    return lambda x: jnp.tanh(sum(jax.jvp(f, (x,), (g(x),))))


def _looped(f, g):
    """The number of turns depends on the argument, and may be 0."""

    def looped(x):
        turns = index(g(x)[0], 3)
        return lax.while_loop(lambda s: s[0] < turns, lambda s: (s[0] + 1, f(s[1])), (0 * turns, x))[1]

    return looped


def _converged(f, g):
    return lambda x: g(lax.while_loop(lambda y: abs(y).sum() > 1.3, lambda y: 0.6 * y + 0.05 * jnp.sin(f(y)), x))


def _scanned(f, g):
    def scanned(x):
        last, rows = lax.scan(lambda y, number: (f(y) + 0.2 * number, y[0]), x, g(x), reverse=True)
        return 0.5 * (last + rows)

    return scanned


def _branched(f, g):
    return lambda x: lax.cond(x[0] > x[2], f, g, x)


def _switched(f, g):
    return lambda x: lax.switch(index(x[1], 3), [f, g, lambda y: x * y[0] / 3], x)


def _chained(f, g):
    return lambda x: jax.jit(g)(f(x))


NESTINGS = (
    _mapped,
    _mapped_over_columns,
    _differentiated,
    _looped,
    _converged,
    _scanned,
    _branched,
    _switched,
    _chained,
)


def generated(seed, depth=3):
    """Its first part is nested to this depth, and the other parts less."""
    rng = np.random.default_rng(seed)

    def program(depth):
        if not depth:
            return OPERATIONS[rng.integers(len(OPERATIONS))]
        return NESTINGS[rng.integers(len(NESTINGS))](program(depth - 1), program(rng.integers(depth)))

    return program(depth)
