"""A profile in height as a pytree, so that its parameters are traced like any other."""

from collections.abc import Callable
from functools import partial

from jax import Array
from jax.tree_util import Partial

from jaxpeb._base.inputs.door import POSITIVE
from jaxpeb._base.inputs.functions import shaped
from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._base.runtime.closures import taken_apart

Profile = Callable[[Array], Array]


def layered_profile(midplane: Real = 1e-3, surface: Real = 0.1) -> Profile:
    """Return an alpha_z(z) that rises from `midplane` to `surface` around two scale heights (eq:alpha-z)."""
    midplane, surface = POSITIVE.check("midplane", midplane), POSITIVE.check("surface", surface)
    return Partial(disk.layered_alpha, *as_arrays((midplane, surface)))


def _constant(alpha_z: Array, z: Array) -> Array:
    return alpha_z + 0 * z


def constant_profile(alpha_z: Array) -> Profile:
    """Return a profile with the same alpha_z at every height."""
    return Partial(_constant, alpha_z)


def traced_profile(name: str, function: Profile) -> Profile:
    """Turn a user's function into a pytree, whose leaves are its numbers."""
    if isinstance(function, Partial):
        return function
    return Partial(*taken_apart(name, partial(shaped, name, function, ()), as_arrays(0.0)))
