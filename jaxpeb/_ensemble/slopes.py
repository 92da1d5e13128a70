"""d ln(epsilon) / d ln(x) from a two-level factorial design of ensembles.

A hit is a step function of the parameters, so differentiating the loop gives zero. Instead every
ensemble moves all parameters at once, up or down by one factor, in orthogonal patterns. Each
pebble then informs every slope, and mirrored patterns cancel all terms of second order.
"""

from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._ensemble import devices
from jaxpeb._ensemble.ensemble import prepare
from jaxpeb._ensemble.sampling import CELLS
from jaxpeb._kernels.model import Settings, reach
from jaxpeb._physics.disk import gas_variance, stationary_covariance
from jaxpeb._physics.params import Params, Real, as_arrays, is_traced

SPAN = 0.1  # in ln(x), either way: the bias grows as its square, the noise as its inverse
_THIN_LAYER = 0.5  # h_P over the planet's reach at the far end of the difference in alpha_z = 0


def design(columns: int) -> np.ndarray:
    """Signs, one row an ensemble: a Hadamard matrix over its negative."""
    hadamard: np.ndarray = np.ones((1, 1))
    while len(hadamard) < columns:
        hadamard = np.kron(hadamard, [[1, 1], [1, -1]])
    return np.vstack([hadamard, -hadamard])[:, :columns]


def moved(p: Params, names: tuple[str, ...], signs: np.ndarray) -> Params:
    """The parameters of one row of a design."""
    return as_arrays(p._replace(**{k: getattr(p, k) * np.exp(SPAN * s) for k, s in zip(names, signs, strict=True)}))


def contrasts(signs: np.ndarray, epsilon: Real) -> Array:
    """The slopes that a design's efficiencies give; NaN if one of them is 0."""
    logs = jnp.log(jnp.where(epsilon > 0, epsilon, jnp.nan))
    return (signs * (logs - logs.mean())[:, None]).mean(axis=0) / SPAN


def matters(p: Params, name: str) -> Real:
    """False where a parameter is 0, or is absent from the equations, so its slope is exactly 0."""
    return p.alpha_z > 0 if name in ("h_gas", "t_corr") else getattr(p, name) > 0


@partial(jax.custom_jvp, nondiff_argnums=(4,))
def log_gradient(p: Params, settings: Settings, key: Array, n: Real, hybrid: bool) -> tuple[Array, Params]:
    """A rough epsilon, and d ln(epsilon) / dx for every parameter, from about 2 n pebbles."""
    signs = design(len(p))
    rows = [moved(p, p._fields, row) for row in signs]
    each = jnp.where(n > 0, jnp.maximum(n // 8, 4 * CELLS), 0)

    # alpha_z = 0 cannot be scaled, yet epsilon falls linearly from it: take a one-sided difference.
    variance_per_alpha = gas_variance(1.0, p.h_gas, p.t_corr) * stationary_covariance(p.tau_s, 0.0, p.t_corr)[2, 2]
    thin = (_THIN_LAYER * reach(p)) ** 2 / variance_per_alpha
    rows += [p, as_arrays(p._replace(alpha_z=thin))]
    counts = jnp.stack([each] * len(signs) + [jnp.where(p.alpha_z > 0, 0, 4 * each)] * 2)

    def measure(row: tuple[Params, Array, Array]) -> Array:
        ensemble = prepare(row[0], settings, row[1], hybrid, importance=True)
        return ensemble.estimate(ensemble.run(row[2])).epsilon

    keys = jax.random.split(jax.random.fold_in(key, 2**31), len(rows))  # beyond any stage of the value itself
    if is_traced(rows, settings, keys, counts):
        epsilon = jax.lax.map(measure, (jax.tree.map(lambda *x: jnp.stack(x), *rows), keys, counts))
    else:
        epsilon = jnp.stack(list(devices.in_parallel(measure, zip(rows, keys, counts, strict=True))))

    slopes = contrasts(signs, epsilon[:-2])
    gradient = Params(*(jnp.where(matters(p, k), s / x, 0) for k, s, x in zip(p._fields, slopes, p, strict=True)))
    from_laminar = jnp.log(epsilon[-1] / epsilon[-2]) / thin
    return epsilon[:-2].mean(), gradient._replace(alpha_z=jnp.where(p.alpha_z > 0, gradient.alpha_z, from_laminar))


@log_gradient.defjvp
def _no_second_derivative(*_: object) -> NoReturn:
    raise NotImplementedError("simulate has first derivatives only; jaxpeb.efficiency has a Hessian")
