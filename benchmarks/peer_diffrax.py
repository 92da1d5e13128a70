"""The laminar problem as a vmapped Diffrax solve, with every advantage that needs no new integrator.

It is planar, in float32 offsets, ends on an event, has jaxpeb's launch and capture rules, and
runs in a thread for each core. Neighbouring azimuths share a batch, so that they finish together.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import SEOM

from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime import devices
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._flight.common.scales import Settings

# solver, tolerance, pebbles in a batch: the quickest that gives the right epsilon is used
CANDIDATES = [
    ("Tsit5", 1e-2, 256),
    ("Bosh3", 1e-2, 256),
    ("Bosh3", 3e-2, 128),
    ("Bosh3", 3e-2, 256),
    ("Bosh3", 1e-1, 256),
    ("Heun", 1e-2, 256),
]


def _geometry(y):
    x, phi, _, _ = y
    sine, versine = jnp.sin(phi), 2 * jnp.sin(phi / 2) ** 2
    return sine, versine, jax.lax.rsqrt((x + versine) ** 2 + sine**2), jax.lax.rsqrt(1 + x)


def _field(_, y, model):
    p, (x, _, u, w), (sine, versine, inverse, v_k) = model.point, y, _geometry(y)
    direct, omega, turning = p.q_p * inverse**3, v_k**3, w * v_k**2
    du = (2 * omega + turning) * w + p.q_p * (v_k**4 - 1 + versine) - direct * (x + versine) - u / p.tau_s
    dw = -(0.5 * omega + turning) * u + (p.q_p - direct) * sine - (w + p.eta * v_k) / p.tau_s
    return u, omega - 1 + turning, du, dw


def _caught(y, model):
    (_, _, u, w), (sine, versine, inverse, v_k) = y, _geometry(y)
    energy = 0.5 * ((u - sine) ** 2 + (v_k - 1 + w + versine) ** 2) - model.point.q_p * inverse
    return energy < -model.point.q_p / model.scales.capture_radius


@partial(jax.jit, static_argnames="solver")
@partial(jax.vmap, in_axes=(None, 0, None, None))
def _solve(model, phi, tolerance, solver):
    p = model.point
    w = -p.eta / (1 + p.tau_s**2) * jax.lax.rsqrt(1 + model.frame.launch.middle)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        getattr(diffrax, solver)(),
        t0=0,
        t1=model.frame.max_delay,
        dt0=p.tau_s,
        y0=(model.frame.launch.middle, phi, 2 * p.tau_s * w, w),
        args=model,
        stepsize_controller=diffrax.PIDController(rtol=0, atol=tolerance * p.eta, pcoeff=0.3, icoeff=0.4),
        event=diffrax.Event(lambda t, y, args, **_: _caught(y, args) | (y[0] < args.frame.edge)),
        adjoint=diffrax.ForwardMode(),  # a plain while loop, without checkpoints
        max_steps=100_000,
        throw=False,
    )
    return _caught([y[0] for y in solution.ys], model)


def efficiency(p, n, candidate, seed=0):
    """The fraction of n stratified launches that hit; n is a multiple of the batch."""
    solver, tolerance, batch = candidate
    model = SEOM.unpack(jax.jit(SEOM.build_model)(as_arrays((Point(*p), Settings()))))._replace(
        ladder=None, tactics=None, layer=None
    )
    rng = np.random.default_rng(seed)
    phi = (2 * np.pi * (np.arange(n) + rng.random(n)) / n).astype(np.float32).reshape(-1, batch)
    with ThreadPoolExecutor(devices.cores()) as pool:
        return np.mean(list(pool.map(lambda phi: np.asarray(_solve(model, phi, tolerance, solver)), phi)))
