"""What is made of a user's functions, and how faulty ones are refused."""

import cProfile
from dataclasses import replace

import gases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import KEY, STANDARD, rows_of

import jaxpeb
from jaxpeb import Gas, JaxpebWarning
from jaxpeb._flight.gas.traced import code_and_numbers
from jaxpeb._flight.general import assembled

OUTFLOW = rows_of("gas.csv")[5]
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
        assert replace(assembled.RATE, code=code_and_numbers(gas)[0]).fits_one_kernel


def test_no_gas_crosses_the_sphere_or_piles_up():
    for direction in np.random.default_rng(0).normal(size=(5, 3)):
        here = at(*1e-3 * direction / np.linalg.norm(direction))
        total = here.wind + jnp.array([0, -1.5 * here.position[0], 0]) + jaxpeb.sphere_flow(here)
        assert abs(total @ here.position) < 1e-5 * 1e-3**2
        gradient = jax.jacfwd(lambda x, here=here: jaxpeb.sphere_flow(here._replace(position=x)))(2 * here.position)
        assert abs(jnp.trace(gradient)) < 1e-5 * abs(gradient).max()


def test_what_jax_would_misread_is_refused_by_name():
    units, shape = pytest.importorskip("astropy.units"), jax.ShapeDtypeStruct((), "float32")
    for drag, message in (
        (lambda at: jax.pure_callback(np.exp, shape, at.height), "drag uses pure_callback"),
        (lambda at: at.height * (74799 * units.km / units.au), "drag uses the quantity 74799"),
        (lambda at: jnp.asarray(np.array([2**40]))[0].astype(float), "1099511627776, which does not fit"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            code_and_numbers(Gas(drag=drag))


def test_a_unit_is_refused_under_a_profiler_too():
    units = pytest.importorskip("astropy.units")
    with cProfile.Profile(), pytest.raises(ValueError, match="drag uses the quantity 74799"):
        code_and_numbers(Gas(drag=lambda at: at.height * (74799 * units.km / units.au)))


def test_complex_and_whole_numbers_are_taken_as_they_are():
    modes, count = np.array([1 + 2j, 3j], "complex64"), np.array([2**24 + 1], "int32")

    def drag(at):
        return jnp.abs(jnp.asarray(modes).sum()) + (jnp.asarray(count)[0] % 2).astype(float)

    assert jaxpeb.evaluate_gas(Gas(drag=drag), STANDARD, 0.01, 0).drag == pytest.approx(26**0.5 + 1)


def test_any_gas_can_be_evaluated_and_drawn():
    gas, x = Gas(flow=jaxpeb.sphere_flow, alpha_z=lambda z: 1e-4 + z**2, extent=lambda at: 5 * at.r_planet), [1e-3, 0.1]
    found = jaxpeb.evaluate_gas(gas, STANDARD, x, 0.0, [[0.0], [0.03]], r_planet=1e-3, inflow=1e-4)
    assert found.velocity.shape == (2, 2, 3) and abs(found.velocity[0, 0, 0]) < 1e-9  # none crosses the surface
    np.testing.assert_allclose(found.velocity[0, 1], [-1e-4, -0.151, 0], rtol=1e-4)
    np.testing.assert_allclose(found.alpha_z[:, 0], [1e-4, 1.0001], rtol=1e-5)
    assert jaxpeb.plot_gas(gas, STANDARD, r_planet=1e-3).axes[0].get_xlim() == pytest.approx((-5.5e-3, 5.5e-3))
