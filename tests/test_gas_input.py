"""What is made of a user's functions and grids, and how faulty ones are refused."""

import gases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import KEY, STANDARD, rows_of

import jaxpeb
from jaxpeb import Gas, JaxpebWarning
from jaxpeb._gas.traced import code_and_numbers
from jaxpeb._plain.sampler import PlainSampler

OUTFLOW = rows_of("gas.csv")[5]
X = np.linspace(-1, 1, 6)
CUBE = np.zeros((6, 6, 6))
STRENGTH = 1.0


def at(*position):
    position = jnp.array(position, float)
    return jaxpeb.At(position, 0 * position, position[2], STANDARD, 1e-3, jnp.array([-1e-4, -1e-3, 0]))


def test_numbers_are_told_from_code(monkeypatch):
    def parts(drag):
        code, numbers = code_and_numbers(Gas(drag=drag))
        return code, [float(x) for x in jax.tree.leaves(numbers.drag)]

    def drag(at):
        return STRENGTH + at.height

    first = parts(drag)
    monkeypatch.setitem(globals(), "STRENGTH", 2.0)
    assert parts(drag) == (first[0], [2.0])
    assert parts(lambda at: 2.0 - at.height)[0] != first[0]
    # JAX does not show the constants of an inner `jit` as numbers, so they have to count as code.
    inner = (jax.jit(lambda z, k=k: k + z) for k in (1.0, 2.0))
    assert len({repr(parts(lambda at, f=f: f(at.height))) for f in inner}) == 2


@pytest.mark.parametrize(
    ("parts", "error", "message"),
    [
        ({"flow": lambda at: at.position[:2]}, ValueError, "flow must return three numbers"),
        ({"force": lambda at: None}, ValueError, "force must return three numbers"),
        ({"drag": lambda at: at.position}, ValueError, "drag must return one number"),
        ({"drag": lambda at: 1.0 if at.height > 0 else 2.0}, TypeError, "drag must be written in JAX"),
        ({"drag": lambda at: np.exp(at.height)}, TypeError, "drag must be written in JAX"),
        ({"drag": 2.0}, TypeError, "drag must be a function"),
        ({"box_scale": 0}, ValueError, "box_scale"),
    ],
)
def test_a_function_of_the_wrong_kind_is_refused_by_name(parts, error, message):
    with pytest.raises(error, match=message):
        jaxpeb.simulate_rate(STANDARD, KEY, n=100, gas=Gas(**parts))


def test_impossible_values_are_refused_and_a_lingering_flow_is_warned_of():
    def run(speed=1e-3, drag=1.0, alpha_z=1e-3, extent=5e-3):
        gas = Gas(flow=gases.recycling(speed, 1e-3), drag=lambda _: drag, alpha_z=alpha_z, extent=extent)
        jaxpeb.simulate_rate(STANDARD, KEY, n=100, gas=gas)

    for change, message in {
        ("speed", np.inf): "flow must be finite",
        ("drag", -1.0): "drag must be positive",
        ("drag", 0.0): "drag must be positive",
        ("alpha_z", -1e-3): "alpha_z must be positive",
        ("extent", -1.0): "extent must be",
    }.items():
        with pytest.raises(ValueError, match=message):
            run(**dict([change]))
    with pytest.raises(JaxpebWarning, match=r"flow has not died away at extent = 0\.001"):
        run(speed=1e-2, extent=1e-3)


def test_the_ready_made_parts_keep_the_fast_kernel():
    for gas in (*map(gases.gas_of, rows_of("gas.csv")), gases.on_grid(OUTFLOW, 8), gases.on_grid(OUTFLOW, 8, True)):
        assert PlainSampler("rate", code_and_numbers(gas)[0]).fits_one_kernel


def test_no_gas_crosses_the_sphere_or_piles_up():
    for direction in np.random.default_rng(0).normal(size=(5, 3)):
        here = at(*1e-3 * direction / np.linalg.norm(direction))
        total = here.wind + jnp.array([0, -1.5 * here.position[0], 0]) + jaxpeb.sphere_flow(here)
        assert abs(total @ here.position) < 1e-5 * 1e-3**2
        gradient = jax.jacfwd(lambda x, here=here: jaxpeb.sphere_flow(here._replace(position=x)))(2 * here.position)
        assert abs(jnp.trace(gradient)) < 1e-5 * abs(gradient).max()


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("spherical", [False, True])
def test_a_grid_converges_to_its_flow_in_second_order(spherical, mirrored):
    exact, scale = gases.gas_of(OUTFLOW).flow, OUTFLOW["scale"]
    places = scale * np.vstack([np.random.default_rng(0).normal(size=(300, 3)), np.eye(3), -np.eye(3), [[9, 9, 9]]])

    def error(cells):
        flow = gases.on_grid(OUTFLOW, cells, spherical, mirrored).flow
        return np.abs(jax.jit(jax.vmap(lambda x: flow(at(*x)) - exact(at(*x))))(places)).max() / OUTFLOW["outflow"]

    assert error(80) < min(0.3 * error(40), 0.03)


def test_a_runs_units_background_and_stratification_are_taken_off():
    x, y, z = np.meshgrid(*[np.linspace(-2, 2, 41)] * 3, indexing="ij")
    bump = np.exp(-4 * (x**2 + y**2 + z**2))
    velocity, density = (0.2 * bump, -0.03 - 1.5 * x, 0 * x), np.exp(-(z**2) / 2) * (1 + bump)
    gas = jaxpeb.grid_gas([x[:, 0, 0]] * 3, velocity, density, length=STANDARD.h_gas, headwind=0.03, scale_height=1)
    height = 0.5 * STANDARD.h_gas
    np.testing.assert_allclose(gas.flow(at(0, 0, height)), [0.2 * STANDARD.h_gas / np.e, 0, 0], rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(gas.drag(at(0, 0, height)), np.exp(-1 / 8) * (1 + 1 / np.e), rtol=1e-4)
    np.testing.assert_allclose(gas.drag(at(0, 1, height)), np.exp(-1 / 8), rtol=1e-4)
    with pytest.warns(JaxpebWarning, match="flow has not died away.*headwind"):
        jaxpeb.grid_gas([x[:, 0, 0]] * 3, velocity, length=0.03)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"axes": [X, X]}, "three axes"),
        ({"axes": [X, X[::-1], X]}, "axis y must be increasing"),
        ({"axes": [X[1:], X, X], "velocity": [CUBE[:, :, 1:]] * 3}, "transpose"),
        ({"axes": [X, X, X + 1.1]}, "surround the planet"),
        ({"axes": [np.arange(400.0)] * 3}, "crop or thin"),
        ({"velocity": [CUBE, CUBE + np.nan, CUBE]}, "velocity 1"),
        ({"velocity": [CUBE, CUBE]}, "three arrays"),
        ({"velocity": None}, "a velocity or a density"),
        ({"density": CUBE}, "density must be"),
        ({"mirrored": True}, "both sides"),
        ({"length": 1}, "give its unit as length"),
        ({"spherical": True, "axes": [X + 2, 90 * (X + 1), X]}, "radians"),
        ({"spherical": True, "axes": [X + 2, 1.5 * (X + 1), X]}, "once round"),
    ],
)
def test_a_faulty_grid_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        jaxpeb.grid_gas(**{"axes": [X] * 3, "velocity": [CUBE] * 3, "length": 1e-3} | changes)
