"""A `Gas` as the integrator takes it: code, which is compiled, and numbers, which are traced."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb._base.inputs.functions import shaped
from jaxpeb._base.inputs.params import STANDARD, params_of
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._base.runtime.closures import taken_apart
from jaxpeb._flight.gas.gas import At, Gas, checked_gas

SPATIAL = ("flow", "drag", "force", "density")  # the parts that vary round the planet


class Parts(NamedTuple):
    """The code, the numbers or the whole function of each part of a gas. None stands for the paper's."""

    flow: Any = None
    drag: Any = None
    alpha_z: Any = None
    force: Any = None
    density: Any = None
    profile: Any = None
    extent: Any = None
    inner_radius: Any = None
    outer_radius: Any = None
    inner_edge: Any = None


def at_of(p: Point, position: Any, velocity: Any, height: Real, round_star: tuple[Real, ...] = ()) -> At:
    """What the functions are told. `round_star` is the radius, the azimuth and perhaps `waves`."""
    wind = jnp.stack([-p.inflow, -p.eta, 0 * p.eta])
    return At(jnp.stack(position), jnp.stack(velocity), height, params_of(p), p.r_planet, wind, None, *round_star)


def code_and_numbers(gas: Gas) -> tuple[Parts, Parts]:
    """Each function is traced anew, as a global that it reads may have changed."""
    at = as_arrays(At(np.ones(3), np.ones(3), 0.0, STANDARD, 0.0, np.ones(3)))  # type: ignore[arg-type]
    length = at, ()
    if checked_gas(gas).outer_radius is not None:
        at = at._replace(radius=at.height, azimuth=at.height)
    vector, number = (at, (3,)), (at, ())
    examples = Parts(
        flow=vector,
        drag=(at._replace(slip=at.height), ()),
        alpha_z=(at.height, ()),
        force=vector,
        density=number,
        profile=(at, (2,)),
        **dict.fromkeys(("extent", "inner_radius", "outer_radius", "inner_edge"), length),
    )
    code, numbers = {}, {}
    for name, (example, shape) in examples._asdict().items():
        if (function := getattr(gas, name)) is None and name != "extent":
            continue
        if name not in (*SPATIAL, "profile") and not callable(function):
            function = partial(lambda value, _: value, function)
        part = f"the gas's {name}"
        if not callable(function):
            raise TypeError(f"{part} must be a function, got {function!r}")
        code[name], numbers[name] = taken_apart(part, partial(shaped, part, function, shape), example)
    return Parts(**code), Parts(**numbers)


def apart(numbers: Parts) -> tuple[Parts, tuple[Any, ...]]:
    """The single floats, which may differ from point to point, with None for the others; and those others."""
    own = jax.tree.map(lambda x: x if is_single(x) else None, numbers)
    return own, tuple(x for x in jax.tree.leaves(numbers) if not is_single(x))


def is_single(x: Any) -> bool:
    """Whether this is one float."""
    return x.shape == () and x.dtype.kind == "f"


def joined(own: Parts, shared: tuple[Any, ...]) -> Parts:
    """The reverse of `apart`."""
    others = iter(shared)
    return Parts(*(None if its is None else tuple(next(others) if x is None else x for x in its) for its in own))


def functions_of(code: Parts, numbers: Parts) -> Parts:
    """The two put together again."""
    return Parts(*(None if part is None else partial(part, its) for part, its in zip(code, numbers, strict=True)))
