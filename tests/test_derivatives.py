"""The emulator's derivatives, against differences of its values in float64."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import LAMINAR, STANDARD, UNOPTIMISED, approx, finish, random_point, start

import jaxpeb
from jaxpeb import Params
from jaxpeb._base.physics.point import Point
from jaxpeb._surrogates.formulas import derivatives, emulator

CALM = LAMINAR._replace(eta=0.0)
EXCITED = STANDARD._replace(i_p=1e-3, e_p=2e-3)


def differences(function, x, step=1e-4):
    """The derivatives with respect to the logarithms of x, along a first axis."""
    moves = np.exp(step * np.eye(len(x))).reshape(len(x), len(x), *[1] * (np.ndim(x) - 1))
    return np.array([function(x * move) - function(x / move) for move in moves]) / (2 * step)


@pytest.mark.parametrize("count", [derivatives.MANY, pytest.param(derivatives.MANY + 1, marks=pytest.mark.slow)])
def test_gradients_are_right_in_float32_for_few_points_and_for_many(count):
    p = random_point(count)
    x = np.array(p._replace(r_planet=4e-5 * np.cbrt(p.q_p / 3e-6) / np.geomspace(0.1, 100, count)))
    gradient = jax.jit(jax.vmap(jax.grad(lambda x: jnp.log(emulator.epsilon(Point(*x))[0])), 1, 1))
    found = np.asarray(gradient.lower(x).compile(UNOPTIMISED)(x))
    expected = differences(lambda x: np.log(emulator.epsilon(Point(*x))[0]), x)
    np.testing.assert_allclose(x * found, expected, rtol=0.01, atol=0.01)


def test_every_way_of_differentiating_agrees():
    def error(tau_s):
        return jaxpeb.emulate_rate(EXCITED._replace(tau_s=tau_s, eta=np.array([[1e-3], [0.0]]))).error.sum()

    tau_s = np.array([0.03, 0.1, 2.0])
    expected = differences(error, tau_s) / tau_s
    for way in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(way(error)(tau_s), expected, rtol=0.01)


def mixture(p):
    return jaxpeb.emulate_rate(p, r_planet=2e-5).rate + jaxpeb.emulate(p._replace(eta=p.eta**2 + 1e-3)).epsilon


def moved(**change):
    return mixture(CALM._replace(**change)) - mixture(CALM)


@pytest.mark.slow
def test_hessians_are_finite_in_float32_and_right_at_zero():
    """Both steps are in reverse mode here."""
    gradient = jax.grad(lambda x: mixture(Params(*x)))
    at_one = jax.jacrev(lambda x: (gradient(x),) * 2, has_aux=True)
    points = np.vstack([CALM, np.transpose(random_point(500)[:8])])
    hessian, gradient = jax.device_get(jax.jit(jax.vmap(at_one), compiler_options=UNOPTIMISED)(points))
    assert np.isfinite(hessian).all()
    assert np.isfinite(gradient).all()
    gradient, curvature = Params(*gradient[0]), Params(*np.diag(hessian[0]))
    assert gradient.q_p == approx(moved(q_p=3e-7 + 1e-12) / 1e-12, rel=1e-3)
    assert gradient.eta == gradient.h_gas == gradient.t_corr == gradient.i_p == gradient.e_p == 0
    assert curvature.e_p == approx(2 * moved(e_p=1e-7) / 1e-14, rel=1e-2)
    assert curvature.i_p == approx(2 * moved(i_p=1e-7) / 1e-14, rel=1e-2)
    assert gradient.alpha_z == approx(moved(alpha_z=1e-13) / 1e-13, rel=1e-2)


USERS_PROGRAM = """
import json, jax, jaxpeb, numpy as np

def epsilon(x):
    return jaxpeb.emulate(jaxpeb.Params(*x)).epsilon

def rate(x):
    return jaxpeb.emulate_rate(jaxpeb.Params(*x), r_planet=2e-5).rate

def midpoint_step(q_p, rest):
    return q_p + 1e-3 * rate([q_p + 5e-4 * rate([q_p, *rest]), *rest])

def track(x):
    return jax.lax.fori_loop(0, 30, lambda _, q_p: midpoint_step(q_p, x[1:]), x[0])

if __name__ == "__main__":
    x = np.array(POINT)
    ways = jax.grad(epsilon), jax.hessian(rate), jax.grad(track)
    print(json.dumps([jax.jit(way)(x).tolist() for way in ways]))
"""


@pytest.mark.slow
def test_a_gradient_a_hessian_and_a_track_at_xlas_default_options():
    x, user = np.array(EXCITED), {"__name__": "user"}
    source = USERS_PROGRAM.replace("POINT", str(x.tolist()))
    gradient, hessian, of_track = map(np.array, json.loads(finish(start("-c", source, XLA_FLAGS=""))[0]))
    exec(source, user)

    def track(x):
        q_p = x[0]
        for _ in range(30):
            q_p = user["midpoint_step"](q_p, x[1:])
        return q_p

    assert track(x) > 2 * x[0]
    for found, expected in (
        (x * gradient, differences(user["epsilon"], x)),
        (np.outer(x, x) * hessian, x * differences(lambda x: differences(user["rate"], x) / x, x)),
        (x * of_track, differences(track, x)),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-3 * abs(expected).max())
