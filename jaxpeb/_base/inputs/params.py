"""The dimensionless numbers that define a run."""

from collections.abc import Iterable
from typing import NamedTuple, Self

from jaxpeb._base.inputs.labels import lined_up
from jaxpeb._base.inputs.quantities import as_numbers
from jaxpeb._base.physics.point import PARAMS, T_CORR, Point, Real


class _ParamFields(NamedTuple):
    q_p: Real
    tau_s: Real
    eta: Real
    h_gas: Real
    alpha_z: Real
    t_corr: Real = T_CORR
    i_p: Real = 0.0
    e_p: Real = 0.0


class Params(_ParamFields):
    """Planet, pebble and disk, in units of the planet's semi-major axis and orbital frequency.

    A named tuple and a pytree: change a field with `p._replace(tau_s=0.01)`. Fields may be
    arrays. astropy quantities are converted, and xarray's dimensions are matched by name.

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
        t_corr: Real = T_CORR,
        i_p: Real = 0.0,
        e_p: Real = 0.0,
    ) -> Self:
        values = (q_p, tau_s, eta, h_gas, alpha_z, t_corr, i_p, e_p)
        # Nothing but integers and None describes a tree (`in_axes`), and must stay as it is.
        if all(value is None or isinstance(value, int) for value in values):
            return super().__new__(cls, *values)
        numbers = {name: as_numbers(name, value) for name, value in zip(cls._fields, values, strict=True)}
        return super().__new__(cls, *lined_up(numbers)[0].values())

    @classmethod
    def _make(cls, iterable: Iterable[Real]) -> Self:  # type: ignore[override]
        return cls(*iterable)

    def _replace(self, /, **changes: Real) -> Self:
        return type(self)(**{**self._asdict(), **changes})


REQUIRED = tuple(name for name in Params._fields if name not in Params._field_defaults)
STANDARD = Params(q_p=3e-7, tau_s=0.1, eta=1e-3, h_gas=0.03, alpha_z=1e-3)


def params_of(p: Point) -> Params:
    """Return a point's `Params`, without the values that are given beside them, such as r_planet."""
    return Params(*(getattr(p, name) for name in PARAMS))
