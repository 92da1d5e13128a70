"""`gap_gas`: a power-law disk with the gap that the planet of `Params` opens."""

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.inputs.door import FINITE, POSITIVE
from jaxpeb._base.physics.gap import duffell_gap, headwind
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.arrays import is_traced
from jaxpeb._flight.gas.gas import At, Gas
from jaxpeb._flight.gas.profile import in_place_of_headwind
from jaxpeb._flight.gas.radial import log_of

_INNER_EDGE, _OUTER_RADIUS = 0.3, 3.0  # The formula holds beyond both.


@dataclass(frozen=True, kw_only=True)
class _GapOfAlphaZ(Gas):
    """A gap whose viscosity is the `alpha_z` of `Params`."""

    def doubts(self, p: Point) -> list[str]:
        if not is_traced(p.alpha_z) and p.alpha_z == 0:
            raise ValueError(
                "Duffell's gap is infinitely deep without viscosity: give alpha_z > 0, or gap_gas an alpha"
            )
        return []


def _disk(slope: Real, flaring: Real, alpha: Real, at: At) -> tuple[Array, Array, Array]:
    """Sigma, h and eta."""
    p, log_r = at.params, log_of(at.radius)
    share, gap_slope = duffell_gap(log_r, p.q_p, p.h_gas, p.alpha_z if alpha is None else alpha)
    h = p.h_gas * jnp.exp(flaring * log_r)
    return share * jnp.exp(-slope * log_r), h, headwind(h, gap_slope - slope, flaring)


def _profile(slope: Real, flaring: Real, alpha: Real, at: At) -> Array:
    return jnp.stack(_disk(slope, flaring, alpha, at)[:2])


def _flow(slope: Real, flaring: Real, alpha: Real, at: At) -> Array:
    return in_place_of_headwind(at, _disk(slope, flaring, alpha, at)[2])


def gap_gas(
    slope: Real = 1.0,
    flaring: Real = 0.25,
    alpha: Real = None,
    *,
    box_scale: float = 1.0,
    step_scale: float = 1.0,
    check: bool = True,
) -> Gas:
    """A `Gas` with the gap of Duffell (2020) for the `Params` at hand (see docs/gas.md). Grains keep their size in it.

    Its pressure gradient takes the place of the `eta` of `Params`.

    Args:
        slope: the undisturbed surface density falls as the radius to this power.
        flaring: the aspect ratio rises as the radius to this power, and is `h_gas` at the planet.
        alpha: the viscosity that fills the gap. By default it is the `alpha_z` of `Params`.
        box_scale: as in `Gas`.
        step_scale: likewise.
        check: likewise.
    """
    numbers = {"slope": FINITE.check("slope", slope), "flaring": FINITE.check("flaring", flaring)}
    if alpha is not None:
        numbers["alpha"] = POSITIVE.check("alpha", alpha)
    for name, value in numbers.items():
        if jnp.ndim(value):
            raise ValueError(f"gap_gas needs {name} as one number, got the shape {jnp.shape(value)}")
    disk = numbers["slope"] * 1.0, numbers["flaring"] * 1.0, numbers.get("alpha")
    return (_GapOfAlphaZ if alpha is None else Gas)(
        flow=partial(_flow, *disk),
        profile=partial(_profile, *disk),
        inner_edge=_INNER_EDGE,
        outer_radius=_OUTER_RADIUS,
        box_scale=box_scale,
        step_scale=step_scale,
        check=check,
    )
