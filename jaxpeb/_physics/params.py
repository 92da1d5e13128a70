"""The eight dimensionless numbers that define a run."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# A Python number, a NumPy or JAX array, or a tracer.
Real: TypeAlias = Any


def floats(values: Iterable[Any]) -> list[Any]:
    """Turn integers and lists into floats and arrays, so that `jax.grad` accepts them."""
    values = list(values)
    # Nothing but integers and None describes a tree (`in_axes`), and must stay as it is.
    if all(value is None or isinstance(value, int) for value in values):
        return values
    return [_float(value) for value in values]


def _float(value: Any) -> Any:
    if type(value) is int or isinstance(value, np.integer):
        return float(value)
    if isinstance(value, list) and all(isinstance(item, int | float) for item in value):
        return np.asarray(value, float)
    if isinstance(value, np.ndarray | jax.Array) and jnp.issubdtype(value.dtype, jnp.integer):
        return value * 1.0
    return value


class _Fields(NamedTuple):
    q_p: Real
    tau_s: Real
    eta: Real
    h_gas: Real
    alpha_z: Real
    t_corr: Real = 1.0
    i_p: Real = 0.0
    e_p: Real = 0.0


class Params(_Fields):
    """Planet, pebble and disk, in units of the planet's semi-major axis and orbital frequency.

    A named tuple and a pytree: change a field with `p._replace(tau_s=0.01)`.

    Attributes:
        q_p: planet mass over stellar mass.
        tau_s: stopping time times orbital frequency (Stokes number).
        eta: the gas orbits at (1 - eta) times the Keplerian speed; positive for inward drift.
        h_gas: gas aspect ratio H/r.
        alpha_z: vertical diffusivity over H^2 Omega; 0 is a laminar disk.
        t_corr: correlation time of the turbulence times orbital frequency.
        i_p: planet inclination in radians.
        e_p: planet eccentricity.
    """

    __slots__ = ()

    def __new__(
        cls,
        q_p: Real,
        tau_s: Real,
        eta: Real,
        h_gas: Real,
        alpha_z: Real,
        t_corr: Real = 1.0,
        i_p: Real = 0.0,
        e_p: Real = 0.0,
    ) -> Self:
        return super().__new__(cls, *floats((q_p, tau_s, eta, h_gas, alpha_z, t_corr, i_p, e_p)))

    def _replace(self, /, **changes: Real) -> Self:
        return type(self)(**{**self._asdict(), **changes})


REQUIRED = tuple(name for name in Params._fields if name not in Params._field_defaults)
STANDARD = Params(q_p=3e-7, tau_s=0.1, eta=1e-3, h_gas=0.03, alpha_z=1e-3)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def inside_jit() -> bool:
    """Whether the caller is being traced, even if all its arguments are constants."""
    return is_traced(jax.lax.iota(int, 1))


def as_arrays(tree: Any) -> Any:
    """Give every leaf JAX's current float type, so that equal shapes share a compilation."""
    dtype = jnp.result_type(float)
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if is_traced(x) else np.asarray(x, dtype), tree)
