"""d ln(epsilon) / d ln(x), and the same of a rate, from a two-level factorial design of ensembles.

A hit is a step function of the parameters, so differentiating the loop gives zero. Instead every
ensemble moves all parameters at once, up or down by one factor, in orthogonal patterns. Each
pebble then informs every slope, and mirrored patterns cancel all terms of second order.
"""

import math
from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpeb._base.inputs.measured import Quantity
from jaxpeb._base.physics import disk
from jaxpeb._base.physics.elementary import library, minimum
from jaxpeb._base.physics.point import GUSTS, Point, Real
from jaxpeb._base.runtime.arrays import as_arrays, is_traced
from jaxpeb._base.runtime.trees import first
from jaxpeb._engine.totals import CELLS
from jaxpeb._flight.common.scales import reach
from jaxpeb._flight.common.streams import substream
from jaxpeb._measurements.simulation.ensemble import Estimator, Measurement, Setup, measure, refined

SPAN = 0.1  # ln(x) is moved by this either way. The bias grows as its square, and the noise as its inverse.
_STREAMS = 2**30  # The ensembles' random streams start at this number, which is beyond any stage of the value itself.
# The next three set the far ends of the one-sided differences from 0.
_THIN_LAYER = 0.5  # This is h_P over the planet's reach.
_SLOW_INFLOW = 0.25  # This is the inflow over the drift by the headwind.
_SMALL_RADIUS = 0.05  # This is the planet's radius over its reach.
_MOST_ENTRIES = 16  # An array of a gas can be differentiated by if it has at most this many entries.

Name = str | tuple[int, int]  # A name is a field of the point, or a leaf of the gas's numbers and an entry in it.


def design(columns: int) -> np.ndarray:
    """Return the signs by which the ensembles move the parameters: a Hadamard matrix over its negative."""
    hadamard: np.ndarray = np.ones((1, 1))
    while len(hadamard) < columns:
        hadamard = np.kron(hadamard, [[1, 1], [1, -1]])
    return np.vstack([hadamard, -hadamard])[:, :columns]


def changes_in(tangents: Setup) -> dict[Name, Array]:
    """Return the tangents that are not known to be 0, by name. A gas's extent is left out, as it only sizes the box."""
    found: dict[Name, Array] = {k: t for k, t in tangents.point._asdict().items() if not isinstance(t, SymbolicZero)}
    if tangents.gas is None:
        return found
    for leaf, t in enumerate(jax.tree.leaves(tangents.gas._replace(extent=None))):
        if isinstance(t, SymbolicZero):
            continue
        if jnp.iscomplexobj(t):
            raise NotImplementedError("the gas closes over a complex number that depends on what is differentiated")
        if t.size > _MOST_ENTRIES:
            raise NotImplementedError(
                f"the gas closes over an array of {t.size} numbers that depends on what is differentiated, and "
                f"{_MOST_ENTRIES} is the most. Multiply by your parameter inside the function"
            )
        found |= {(leaf, entry): x for entry, x in enumerate(t.ravel())}
    return found


def value_of(setup: Setup, name: Name) -> Real:
    """Return the parameter of the point, or the number of the gas, that has this name."""
    return getattr(setup.point, name) if isinstance(name, str) else jax.tree.leaves(setup.gas)[name[0]].ravel()[name[1]]


def ensembles(rows: list[Setup]) -> list[Setup]:
    """Make the rows of a design independent and importance-sampled.

    They are not checked, as all have to keep the same settings.
    """
    rows = [row._replace(settings=as_arrays(row.settings._replace(importance=1.0, check=0.0))) for row in rows]
    return [x._replace(point=as_arrays(x.point), words=substream(x.words, _STREAMS + k)) for k, x in enumerate(rows)]


def moved(setup: Setup, names: tuple[Name, ...], signs: np.ndarray) -> Setup:
    """Move the named numbers of a setup up or down, by the signs of one row of a design."""
    p, (leaves, gas) = setup.point, jax.tree.flatten(setup.gas)
    for name, sign in zip(names, signs, strict=True):
        if isinstance(name, str):
            p = p._replace(**{name: getattr(p, name) * math.exp(SPAN * sign)})
        else:
            x = leaves[name[0]]
            factors = np.where(np.arange(x.size) == name[1], np.exp(SPAN * sign), 1.0)
            leaves[name[0]] = x * as_arrays(factors.reshape(x.shape))
    return setup._replace(point=p, gas=jax.tree.unflatten(gas, leaves))


def contrasts(signs: np.ndarray, values: Real) -> Real:
    """Return the slopes that a design's values give; NaN if one of them is 0."""
    xp = library(values)
    logs = xp.log(xp.where(values > 0, values, np.nan))
    return (signs.astype(logs.dtype) * (logs - logs.mean())[:, None]).mean(axis=0) / SPAN


def matters(setup: Setup, name: str) -> Real:
    """Return False where a parameter is 0 or absent from the equations, so that its slope is exactly 0.

    A gas may read any parameter.
    """
    p, always = setup.point, setup.gas is not None or name not in ("h_gas", "t_corr", *GUSTS)
    return (getattr(p, name) != 0) & ((p.alpha_z > 0) | always)


def _from_zero(p: Point, quantity: Quantity) -> dict[str, tuple[Real, Real]]:
    """Return the ends of a difference, for parameters that matter in first order at 0, where they cannot be scaled."""
    variance = disk.gas_variance(1.0, p.h_gas, p.t_corr) * disk.stationary_covariance(p.tau_s, 0.0, p.t_corr)[2, 2]
    zero = 0 * p.q_p
    ends = {"alpha_z": (zero, (_THIN_LAYER * reach(p)) ** 2 / variance), "r_planet": (zero, _SMALL_RADIUS * reach(p))}
    if quantity.drifting:
        return ends | {"inflow": (zero, minimum(_SLOW_INFLOW * disk.coupled_drift(p), 0.5))}
    # A rate is even in eta and the inflow together, so it has a slope at 0 in one only if the other is not 0.
    eta = _SLOW_INFLOW * minimum(abs(p.inflow) / (2 * p.tau_s), reach(p))
    inflow = _SLOW_INFLOW * minimum(abs(2 * p.eta * p.tau_s), reach(p))
    return ends | {"eta": (-eta, eta), "inflow": (-inflow, inflow)}


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def log_gradient(
    setup: Setup, names: tuple[Name, ...], sampler: Estimator
) -> tuple[Measurement, Array, dict[Name, Array]]:
    """Return the setup's result and, from about 2 n pebbles more, a rough value and d ln(value) / dx for `names`.

    All ensembles are measured in one call, so that a trace holds the kernel once.
    """
    p, signs = setup.point, design(len(names))
    each = jnp.where(setup.n > 0, jnp.maximum(setup.n // (len(signs) // 2), 4 * CELLS), 0)
    rows, counts = [moved(setup, names, row) for row in signs], [each] * len(signs)
    small = {name: ends for name, ends in _from_zero(p, sampler.quantity).items() if name in names}
    for name, (low, high) in small.items():
        rows += [setup._replace(point=p._replace(**{name: end})) for end in (low, high)]
        counts += [jnp.where((getattr(p, name) == 0) & (high > low), jnp.maximum(setup.n // 2, each), 0)] * 2
    # An ensemble of no pebbles needs no pilot either.
    setups = [
        row._replace(n=n, settings=row.settings._replace(importance=(n > 0).astype(float)))
        for row, n in zip(ensembles(rows), counts, strict=True)
    ]
    measured = measure([setup, *setups], sampler)
    found, values = first(measured._replace(model=None, proposal=None)), jnp.asarray(measured.result.value[1:])
    if not is_traced(found.revision) and found.revision:
        setups = [row._replace(settings=refined(row.settings)) for row in setups]
        values = jnp.asarray(measure(setups, sampler).result.value)

    slopes = zip(names, contrasts(signs, values[: len(signs)]), strict=True)
    gradient: dict[Name, Array] = {}
    for number, slope in slopes:
        x = value_of(setup, number)
        # A number of the gas that is 0 cannot be scaled, and nothing tells how far to move it.
        at_zero, scaled = (0, matters(setup, number)) if isinstance(number, str) else (jnp.nan, x != 0)
        gradient[number] = jnp.where(scaled, slope / x, at_zero)
    for (name, (low, high)), (near, far) in zip(small.items(), values[len(signs) :].reshape(-1, 2), strict=True):
        # 1 / epsilon is linear in the inflow, so this difference is exact for it.
        change = 1 - near / far if name == "inflow" and sampler.quantity.drifting else jnp.log(far / near)
        gradient[name] = jnp.where((getattr(p, name) == 0) & (high > low), change / (high - low), gradient[name])
    return found, values[: len(signs)].mean(), gradient


@log_gradient.defjvp
def _no_second_derivative(*_: object) -> NoReturn:
    raise NotImplementedError("simulate has first derivatives only; jaxpeb.efficiency has a Hessian")
