"""The transitions of `linear` as one table, and a step's coefficients by name."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime.trees import select
from jaxpeb._base.runtime.xla import Tree, keep, traced_once
from jaxpeb._flight.common import linear
from jaxpeb._flight.common.linear import RUNGS

Complex = tuple[Array, Array]  # A pair vectorises better than a complex dtype.


class Damping(NamedTuple):
    """This holds exp(-(1/tau_s + i) t) at the end of a step, and its repeated integrals over the step."""

    decay: Any
    once: Any
    twice: Any
    thrice: Any


class Response(NamedTuple):
    """This is what gust, v_z or z owes, at the end of a step, to each thing at its start. None stands for 0."""

    gust: Any
    v_z: Any
    z: Any
    force: Any
    rise: Any  # This is the response to the rise of the force over the step.


class Upright(NamedTuple):
    """This holds one thing for each of the vertical variables."""

    gust: Any
    v_z: Any
    z: Any


class Transition(NamedTuple):
    """A transition holds the coefficients of one step."""

    planar: Damping
    root: Any  # From this one of the four in `planar`, the SEOM's others follow without cancellation.
    vertical: Upright  # Each is a `Response`.
    noise: Upright  # Each is the response to three unit normals.
    z_variance: Any  # The noise builds up this variance in z.
    z_change: Any  # This is what z owes to itself, less 1.


def _is_short(h: Array, tau_s: Array) -> Array:
    return h * (1 + tau_s) < tau_s


def times(a: Complex, b: Complex) -> Complex:
    """Return the complex product."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _damping(root: Complex, h: Array, tau_s: Array) -> Damping:
    """Work out all four coefficients from the `root`.

    Each, plus (1/tau_s + i) times the next, is h^k / k!. Short steps start from the last.
    """
    rate, inverse = (1 / tau_s, 1.0), (tau_s / (1 + tau_s**2), -(tau_s**2) / (1 + tau_s**2))
    powers: tuple[Any, ...] = (1.0, h, 0.5 * h**2)
    down, up = [root], [root]
    for low, high in zip(powers, powers[::-1], strict=True):
        up.append(times((low - up[-1][0], -up[-1][1]), inverse))
        real, imaginary = times(down[0], rate)  # type: ignore[arg-type]
        down.insert(0, (high - real, -imaginary))
    return Damping(*keep(select(_is_short(h, tau_s), down, up)))


def _transition(planar: Array, vertical: linear.Vertical, sigma_z: Array, tau_s: Array) -> Transition:
    noise = sigma_z * vertical.noise
    root = jnp.where(_is_short(jnp.asarray(linear.STEPS, float), tau_s), planar[-1], planar[0])
    return Transition(
        Damping(*((c.real, c.imag) for c in planar)),
        (root.real, root.imag),
        Upright(*(Response(*row) for row in vertical.propagator)),
        Upright(*(tuple(row) for row in noise)),
        (noise[2] ** 2).sum(axis=0),
        vertical.z_change,
    )


_SHAPE = Transition(Damping(*[(0, 0)] * 4), (0, 0), Upright(*[Response(*[0] * 5)] * 3), Upright(*[(0, 0, 0)] * 3), 0, 0)
COEFFICIENTS = len(jax.tree.leaves(_SHAPE))
_ALL_ROWS = jax.tree.unflatten(jax.tree.structure(_SHAPE), range(COEFFICIENTS))
# In the SEOM the gust follows nothing but itself, and the noise is a triangular factor.
_SEOM_ROWS = _ALL_ROWS._replace(
    vertical=_ALL_ROWS.vertical._replace(gust=Response(_ALL_ROWS.vertical.gust.gust, None, None, None, None)),
    noise=Upright(*(row[: k + 1] + (None,) * (2 - k) for k, row in enumerate(_ALL_ROWS.noise))),
)
# A frame with gusts in the plane has further rows, with the response and the noise of each variable of `linear.Gusts`.
_GUST_SHAPE = tuple(((0, 0), (0,) * (k + 1)) for k in range(6))
GUST_COEFFICIENTS = len(jax.tree.leaves(_GUST_SHAPE))
GUST_ROWS = jax.tree.unflatten(jax.tree.structure(_GUST_SHAPE), range(COEFFICIENTS, COEFFICIENTS + GUST_COEFFICIENTS))


def width(hybrid: bool) -> int:
    """Return the number of columns in one point's table."""
    return 2 * RUNGS if hybrid else RUNGS


def tabulate(p: Point, sigma_z: Array, hybrid: bool) -> Array:
    """Make a table with a row for each coefficient.

    It has a column for each rung of the SEOM and then, if `hybrid`, of the SCA.
    """
    scales = (p.tau_s, p.alpha_z, p.t_corr)
    methods = [_transition(linear.planar_ladder(p.tau_s), linear.vertical_ladder(*scales), sigma_z, p.tau_s)]
    if hybrid:
        sca = linear.terminal_planar_ladder(p.tau_s), linear.terminal_vertical_ladder(*scales)
        methods.append(_transition(*sca, sigma_z, p.tau_s))
    return jnp.concatenate([jnp.stack(jax.tree.leaves(method)) for method in methods], axis=1)


def gust_table(gusts: linear.Gusts, sigma_z: Array) -> Array:
    """Make the further rows of the table that `GUST_ROWS` names."""
    return jnp.concatenate([x for k in range(6) for x in (gusts.response[k], sigma_z * gusts.noise[k, : k + 1])])


@traced_once
def _look_up(row: Array, column: Array) -> Array:
    dimensions = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    return keep(jax.lax.gather(row, column[None], dimensions, (1,), mode="promise_in_bounds"))


class Stride(NamedTuple):
    """A stride is a step's length and method.

    It holds the column ready, as a GPU would spend a kernel on working that out.
    """

    column: Array
    terminal: Array | None  # In the hybrid method, this says whether the step is the SCA's.

    @property
    def rung(self) -> Array:
        return self.column.astype(jnp.int32) & (RUNGS - 1)


class Ladder(NamedTuple):
    """A ladder is one point's table, which may stand beside those of other points."""

    table: Array
    start: Array | None  # This is its first column, if it stands beside others.
    hybrid: bool
    planar_gusts: bool = False

    @property
    def rows(self) -> Transition:
        """The row of each coefficient."""
        return _ALL_ROWS if self.hybrid else _SEOM_ROWS

    def column(self, rung: Array, terminal: Array | None = None) -> Array:
        """Return the column of a rung of the SEOM or, where `terminal`, of the SCA."""
        column = rung if terminal is None else jnp.where(terminal, rung + RUNGS, rung)
        if self.start is not None:
            return self.start + column
        # The type is too narrow to need a bounds check.
        return keep(column.astype(jnp.uint16 if self.hybrid else jnp.uint8))

    def stride(self, rung: Array, terminal: Array | None = None) -> Stride:
        """Return a step of the SEOM or, where `terminal`, of the SCA. Rung 0 has no length to speak of."""
        if not self.hybrid:
            terminal = None
        elif terminal is None:
            terminal = jnp.zeros_like(rung, bool)
        return Stride(self.column(rung, terminal), terminal)

    def transition(self, p: Point, stride: Stride) -> tuple[Damping, Upright]:
        """Return a step's planar and vertical coefficients.

        A look-up is dear, so the SEOM works out those that it can.
        """
        rows, h = self.rows, linear.step_of(stride.rung)
        if self.hybrid:
            return self.read((rows.planar, rows.vertical), stride.column)
        needed = rows.vertical._replace(v_z=rows.vertical.v_z._replace(z=None, force=None, rise=None))
        root, (gust, v_z, z) = self.read((rows.root, needed), stride.column)
        restoring = disk.hydrostatic_velocity(p.alpha_z, 0, 1) / p.tau_s - 1
        v_z = v_z._replace(z=restoring * z.v_z, force=z.v_z, rise=z.force / h)  # v_z is the rate of change of z.
        return _damping(root, h, p.tau_s), Upright(gust, v_z, z)

    def read(self, rows: Tree, column: Array) -> Tree:
        """Look up the coefficients of some part of `rows` in this column."""
        return jax.tree.map(lambda row: _look_up(jax.lax.index_in_dim(self.table, row, keepdims=False), column), rows)
