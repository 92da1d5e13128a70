"""Fitting small networks to columns of data."""

from functools import partial
from itertools import pairwise

import jax
import numpy as np
import optax

from jaxpeb._base.runtime import devices
from jaxpeb._base.runtime.xla import options_for
from jaxpeb._surrogates.formulas import network


def part(tree, rows):
    return jax.tree.map(lambda column: column[rows], tree)


def untrained(seed, sizes):
    rng = np.random.default_rng(seed)
    layers = [
        network.DenseLayer(rng.normal(0, 0.5 / a**0.5, (a, b)), rng.normal(0, 0.3, b)) for a, b in pairwise(sizes)
    ]
    return [*layers[:-1], jax.tree.map(lambda x: 0.1 * x, layers[-1])]


def fit(seed, layers, loss, data, batches, steps, rate, decay):
    """Minimise the sum of loss(layers, name, rows of data[name], share of the steps done) over batches of each name."""
    optimiser = optax.contrib.muon(optax.linear_schedule(rate, 0.0, steps), weight_decay=decay)

    @partial(jax.jit, compiler_options=options_for(devices.first().platform, accelerator=False))
    def descend(layers, key, data):
        def step(number, carry):
            def total(layers):
                losses = []
                for name, rows in data.items():
                    size = len(jax.tree.leaves(rows)[0])
                    chosen = jax.random.randint(jax.random.fold_in(key, number), (batches[name],), 0, size)
                    losses.append(loss(layers, name, part(rows, chosen), number / steps).sum())
                return sum(losses) / sum(batches[name] for name in data)

            updates, state = optimiser.update(jax.grad(total)(carry[0]), carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, steps, step, (layers, optimiser.init(layers)))[0]

    return jax.device_get(descend(layers, jax.random.key(seed), data))
