"""alpha_z(z) as a pytree, so that a profile's parameters are traced like any other."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxpeb._inputs.door import POSITIVE
from jaxpeb._inputs.quantities import plain
from jaxpeb._physics import disk
from jaxpeb._physics.point import Real
from jaxpeb._runtime.arrays import as_arrays

Profile = Callable[[Array], Array]


def layered_profile(midplane: Real = 1e-3, surface: Real = 0.1) -> Profile:
    """alpha_z(z) that rises from `midplane` to `surface` around two scale heights (eq:alpha-z)."""
    midplane, surface = POSITIVE.check("midplane", midplane), POSITIVE.check("surface", surface)
    return Partial(disk.layered_alpha, *as_arrays((midplane, surface)))


def _constant(alpha_z: Array, z: Array) -> Array:
    return alpha_z + 0 * z


def constant_profile(alpha_z: Array) -> Profile:
    """The same alpha_z at every height."""
    return Partial(_constant, alpha_z)


@dataclass(frozen=True)
class _Traced:
    """Equal to another only while the function does the same: a global that it reads may have changed."""

    function: Profile
    text: str
    jaxpr: Any = field(compare=False)

    def __call__(self, closed_over: list[Array], z: Array) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, closed_over, z)[0]


def traced_profile(function: Profile) -> Profile:
    """A user's function, with the arrays and tracers that it closes over as leaves."""
    if isinstance(function, Partial):
        return function
    closed = jax.make_jaxpr(lambda z: jnp.asarray(plain("alpha_z(z)", function(z)), float))(jnp.zeros(()))
    return Partial(_Traced(function, str(closed.jaxpr), closed.jaxpr), closed.consts)
