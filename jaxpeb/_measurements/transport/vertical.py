"""`vertical`: ensembles of particles that settle and diffuse in z (Ormel & Liu 2018)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpeb._base.inputs.choices import check_choice, check_count
from jaxpeb._base.inputs.door import NOT_NEGATIVE, POSITIVE
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import T_CORR, Real
from jaxpeb._base.runtime.arrays import as_arrays, is_traced
from jaxpeb._base.runtime.cache import kept
from jaxpeb._base.runtime.forks import check_not_stranded
from jaxpeb._flight.common import linear
from jaxpeb._flight.common.noise import normals, threefry
from jaxpeb._flight.general.control import ORBITING
from jaxpeb._measurements.simulation import options
from jaxpeb._measurements.transport.column import Column, Particle, dragged_step, sca_step, seom_step
from jaxpeb._measurements.transport.profiles import Profile, constant_profile, traced_profile

METHODS = ("seom", "sca")
FORMS = ("ito", "stratonovich")
_SAMPLES = 512  # The ensemble is looked at this many times, however long the run.
_BURN_IN = _SAMPLES // 4  # These first looks do not count, as the layer is still growing from the midplane.
_RELAXATIONS = 40  # A run of default length lasts this many relaxation times.
_PATHS = 8  # The heights of this many particles are returned as paths.
_HISTOGRAMS = 64  # The scatter between this many independent histograms gives the error of the density.
_WIDTHS = 5  # By default the histogram reaches this many times the width of the thickest possible layer.
_STEP = 0.01  # A step is this share of the shortest time in which a particle settles or diffuses a scale height.
_MEMORY = 0.25  # In a profile, the SEOM's step is at most this share of the longer of tau_s and t_corr.
_PROBES = np.linspace(-6, 6, 97)  # A profile's extremes are looked for at these heights.
_MOST_STEPS = 2**30  # Steps are counted in an int32.


class VerticalResult(NamedTuple):
    """The distribution in height, in units of the gas scale height.

    Attributes:
        scale_height: the rms z.
        error: one standard deviation of it, from the scatter between particles.
        edges: of the histogram's bins.
        density: P(z) in each bin. Samples beyond the edges count in its normalisation.
        density_error: one standard deviation of each.
        times: of the points on the paths.
        paths: z(t) of a few particles, with shape (particles, times).
    """

    scale_height: Array
    error: Array
    edges: Array
    density: Array
    density_error: Array
    times: Array
    paths: Array


class _Scheme(NamedTuple):
    method: str
    form: str
    profile: bool
    n: int
    bins: int


class _Limits(NamedTuple):
    """These are the limits of a run in time, step and height. None stands for the default."""

    duration: Real
    dt: Real
    z_max: Real


def _probed(profile: Profile) -> Array:
    return jax.vmap(profile)(jnp.asarray(_PROBES, float))


def _clock(column: Column, limits: _Limits, scheme: _Scheme) -> tuple[Array, Array, Array]:
    """Return the rung, the steps between samples (0 for impossible input), and the relaxation time."""
    alpha, t_corr, seom = _probed(column.alpha_z), column.t_corr, scheme.method == "seom"
    stopping = _probed(column.stopping_time)
    relaxation = 1 / (stopping.min() + alpha.min())
    tau_s = stopping[abs(_PROBES) <= 1].max()  # Higher up a drag may fade, but few particles go there.
    dt = _STEP / (tau_s + alpha.max()) if scheme.profile else jnp.inf
    if seom:
        relaxation = jnp.maximum(relaxation, jnp.maximum(t_corr, tau_s))
        if scheme.profile:
            dt = jnp.minimum(dt, _MEMORY * jnp.maximum(tau_s, t_corr))
        if column.drag:
            dt = jnp.minimum(dt, ORBITING)
    interval = (_RELAXATIONS * relaxation if limits.duration is None else limits.duration) / _SAMPLES
    dt = dt if limits.dt is None else limits.dt
    rung = linear.rung_below(jnp.minimum(interval, dt))
    steps = jnp.round(interval / linear.step_of(rung))
    valid = (
        (POSITIVE if seom else NOT_NEGATIVE).holds(stopping).all()
        & POSITIVE.holds(alpha).all()
        & POSITIVE.holds(t_corr)
    )
    valid &= POSITIVE.holds(interval) & (dt > 0) & (steps * _SAMPLES < _MOST_STEPS)
    return rung, jnp.where(valid, steps, 0).astype(jnp.int32), relaxation


@kept
def _run(column: Column, limits: _Limits, key: Array, *, scheme: _Scheme) -> VerticalResult:
    rung, steps, _ = _clock(*jax.lax.stop_gradient((column, limits)), scheme)
    stratonovich = scheme.form == "stratonovich"
    seom = dragged_step if column.drag else seom_step
    step = seom(column, rung) if scheme.method == "seom" else sca_step(column, rung, stratonovich)
    index = jnp.arange(scheme.n, dtype=jnp.int32)
    seeds = threefry(tuple(jax.random.bits(key, (2,), jnp.uint32)), index)
    widest = jnp.sqrt(disk.diffusive_variance(_probed(column.stopping_time).min(), _probed(column.alpha_z).max()))
    z_max = jax.lax.stop_gradient(_WIDTHS * widest if limits.z_max is None else limits.z_max)
    groups = min(scheme.n, _HISTOGRAMS)

    def advance(k: Array, particles: Particle) -> Particle:
        return jax.vmap(lambda particle, seed: step(particle, normals(seed, k)))(particles, seeds)

    def sample(carry: tuple, k: Array) -> tuple[tuple, Array]:
        particles, squares, counts = carry
        particles = jax.lax.fori_loop(k * steps, (k + 1) * steps, advance, particles)
        z, counted = particles.z, k >= _BURN_IN
        cell = jnp.clip(jnp.floor((z / z_max + 1) * scheme.bins / 2), -1, scheme.bins).astype(jnp.int32)
        counts = counts.at[index % groups, cell + 1].add(counted.astype(jnp.int32))
        return (particles, squares + jnp.where(counted, z**2, 0), counts), z[:_PATHS]

    # All start at rest in the midplane: the distribution is found, not assumed.
    zero = jnp.zeros(scheme.n)
    start = (Particle(zero, zero, zero), zero, jnp.zeros((groups, scheme.bins + 2), jnp.int32))
    (_, squares, counts), paths = jax.lax.scan(sample, start, jnp.arange(_SAMPLES, dtype=jnp.int32))

    squares /= _SAMPLES - _BURN_IN
    height = jnp.sqrt(squares.mean())
    densities = (
        counts[:, 1:-1].astype(float) / counts.sum(axis=1, keepdims=True).astype(float) * scheme.bins / (2 * z_max)
    )
    result = VerticalResult(
        scale_height=height,
        error=squares.std(ddof=1) / (2 * height * scheme.n**0.5),
        edges=jnp.linspace(-z_max, z_max, scheme.bins + 1),
        density=densities.mean(axis=0),
        density_error=densities.std(axis=0, ddof=1) / groups**0.5,
        times=jnp.arange(1.0, _SAMPLES + 1) * (steps.astype(float) * linear.step_of(rung)),
        paths=paths.T,
    )
    return jax.tree.map(lambda x: x * jnp.where(steps > 0, 1, jnp.nan), result)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _transport(column: Column, limits: _Limits, key: Array, scheme: _Scheme) -> VerticalResult:
    return _run(column, limits, key, scheme=scheme)


def _transport_jvp(scheme: _Scheme, primals: tuple, tangents: tuple) -> tuple[VerticalResult, VerticalResult]:
    """Differentiate in forward mode along each input, so that `jax.grad` too needs no record of the run."""
    column, limits, key = primals
    values, tree = jax.tree.flatten(column)
    changes = {k: t for k, t in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(t, SymbolicZero)}

    def run(moving: dict[int, Array]) -> tuple[Array, VerticalResult]:
        result = _run(
            jax.tree.unflatten(tree, [moving.get(k, x) for k, x in enumerate(values)]), limits, key, scheme=scheme
        )
        return result.scale_height, result

    if not changes:
        raise NotImplementedError("duration, dt and z_max are numerical settings, and cannot be differentiated")
    gradient, result = jax.jacfwd(run, has_aux=True)({k: values[k] for k in changes})
    change = sum(jnp.sum(gradient[k] * t) for k, t in changes.items())
    return result, jax.tree.map(jnp.zeros_like, result)._replace(scale_height=change)


_transport.defjvp(_transport_jvp, symbolic_zeros=True)


def _checked_profile(name: str, function: Any) -> Profile:
    if not callable(function):
        raise TypeError(f"{name} must be a function of z, in gas scale heights; got {function!r}")
    probed = _probed(profile := traced_profile(name, function))
    if probed.shape != _PROBES.shape:
        raise ValueError(f"{name} must return one number for one height")
    POSITIVE.check(name, probed)
    return profile


def _checked_column(tau_s: Real, alpha_z: Any, t_corr: Real, method: str, drag: Any) -> Column:
    tau_s, t_corr = NOT_NEGATIVE.check("tau_s", tau_s), POSITIVE.check("t_corr", t_corr)
    if any(np.ndim(x) for x in (tau_s, t_corr, 0 if callable(alpha_z) else alpha_z)):
        raise ValueError("tau_s, alpha_z and t_corr must be single numbers; use jax.vmap for many")
    if method == "seom" and not is_traced(tau_s) and tau_s == 0:
        raise ValueError("the SEOM divides by the stopping time, so tracers (tau_s = 0) need method 'sca'")
    if callable(alpha_z):
        base, profile = 0.0, _checked_profile("alpha_z(z)", alpha_z)
    else:
        profile = constant_profile(base := as_arrays(POSITIVE.check("alpha_z", alpha_z)))
    tau_s, t_corr, base = as_arrays((tau_s, t_corr, base))
    return Column(tau_s, t_corr, base, profile, None if drag is None else _checked_profile("drag(z)", drag))


def vertical(
    tau_s: Real,
    alpha_z: Real | Profile,
    key: Array,
    *,
    t_corr: Real = T_CORR,
    method: str = "seom",
    form: str = "ito",
    n: int = 4096,
    duration: float | None = None,
    dt: float | None = None,
    bins: int = 80,
    z_max: float | None = None,
    drag: Profile | None = None,
) -> VerticalResult:
    """Follow particles from the midplane into their stationary layer. `scale_height` is differentiable.

    Args:
        tau_s: the stopping time; 0 gives tracers, with the SCA only.
        alpha_z: a number, a `layered_profile`, or a smooth JAX function of z in gas scale heights.
        key: a `jax.random` key.
        t_corr: the correlation time of the turbulence.
        method: "seom" (eq:eom-all) or "sca".
        form: of the SCA, "ito" (eq:xt) or "stratonovich" (eq:xt-strat).
        n: the number of particles.
        duration: by default 40 relaxation times. The first quarter is not counted.
        dt: the longest step. Without a profile every step is exact.
        bins: of the histogram.
        z_max: the histogram runs from -z_max to z_max; by default five widths.
        drag: a JAX function of z that multiplies 1 / tau_s. For Epstein drag it is exp(-z^2 / 2).
    """
    check_choice("method", method, METHODS)
    check_choice("form", form, FORMS)
    check_not_stranded()
    column, given = _checked_column(tau_s, alpha_z, t_corr, method, drag), _Limits(duration, dt, z_max)._asdict()
    limits = _Limits(*(None if value is None else POSITIVE.check(name, value) for name, value in given.items()))
    scheme = _Scheme(
        method, form, callable(alpha_z) or drag is not None, check_count("n", n, least=2), check_count("bins", bins)
    )
    limits = as_arrays(limits)
    _, steps, relaxation = _clock(column, limits, scheme)
    if not is_traced(steps, relaxation):
        if not steps:
            raise ValueError(f"the run would take over {_MOST_STEPS:.0e} steps: lower duration or raise dt")
        if duration is not None and limits.duration < _RELAXATIONS / 4 * relaxation:
            warn(
                f"duration = {limits.duration:g} is short against the relaxation time, {relaxation:.3g}: "
                "the layer is too thin"
            )
    return _transport(column, limits, options.checked_key(key), scheme)
