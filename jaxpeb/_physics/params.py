"""The dimensionless numbers that define a run."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb._physics.quantities import plain

# A Python number, a NumPy or JAX array, or a tracer.
Real: TypeAlias = Any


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

    A named tuple and a pytree: change a field with `p._replace(tau_s=0.01)`. Fields may be
    arrays, and astropy quantities are converted.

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
        values = (q_p, tau_s, eta, h_gas, alpha_z, t_corr, i_p, e_p)
        # Nothing but integers and None describes a tree (`in_axes`), and must stay as it is.
        if all(value is None or isinstance(value, int) for value in values):
            return super().__new__(cls, *values)
        return super().__new__(cls, *map(plain, cls._fields, values))

    @classmethod
    def _make(cls, iterable: Iterable[Real]) -> Self:  # type: ignore[override]
        return cls(*iterable)

    def _replace(self, /, **changes: Real) -> Self:
        return type(self)(**{**self._asdict(), **changes})


class Point(NamedTuple):
    """`Params`, whose length is fixed, and the two numbers that are given beside it. For internal use."""

    q_p: Real
    tau_s: Real
    eta: Real
    h_gas: Real
    alpha_z: Real
    t_corr: Real = 1.0
    i_p: Real = 0.0
    e_p: Real = 0.0
    r_planet: Real = 0.0
    inflow: Real = 0.0

    @property
    def params(self) -> Params:
        return Params(*self[: len(Params._fields)])


BESIDE = Point._fields[len(Params._fields) :]
REQUIRED = tuple(name for name in Params._fields if name not in Params._field_defaults)
STANDARD = Params(q_p=3e-7, tau_s=0.1, eta=1e-3, h_gas=0.03, alpha_z=1e-3)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def inside_jit() -> bool:
    """Whether the caller is being traced, even if all its arguments are constants."""
    return is_traced(jax.lax.iota(int, 1))


def as_arrays(tree: Any) -> Any:
    """Give every leaf JAX's current float type, so that equal shapes share a compilation. Masked entries are NaN."""
    dtype = jnp.result_type(float)

    def convert(x: Real) -> Real:
        return jnp.asarray(x, dtype) if is_traced(x) else np.asarray(unmasked(x), dtype)

    return jax.tree.map(convert, tree)


def unmasked(x: Real) -> Real:
    """NaN in place of masked entries."""
    return x.filled(np.nan) if isinstance(x, np.ma.MaskedArray) else x
