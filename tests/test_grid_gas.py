"""Hydrodynamic runs round the planet."""

import dataclasses

import gases
import jax
import numpy as np
import pytest
import xarray
from conftest import KEY, STANDARD, near, rows_of
from test_gas_input import OUTFLOW, at

import jaxpeb
from jaxpeb import JaxpebWarning
from jaxpeb._flight.gas.arrays import Axis

X = np.linspace(-1, 1, 6)
CUBE = np.zeros((6, 6, 6))
ATHENA = jaxpeb.Params(1.25e-5, 0.1, 5e-3, 0.05, 0)
PLACES = 4e-3 * np.random.default_rng(1).normal(size=(3, 200))
ends_in_a_jump = pytest.mark.filterwarnings("ignore:the grid's flow .* ends in a jump")


def values(gas, p=ATHENA):
    found = jaxpeb.evaluate_gas(gas, p, *PLACES)
    return np.column_stack([found.flow / p.eta, found.drag])


@pytest.mark.slow
@ends_in_a_jump
def test_the_athena_run_gives_its_rates():
    for row in gases.runs()[:3]:
        assert near(gases.in_run(row, KEY, rtol=0.005), row["value"], row["error"], slack=0.015)


@pytest.mark.slow
def test_no_tight_grain_leaks_through_the_wall():
    """The sheet lies on a row of cell centres. Between two rows, the interpolation in theta would add up to 10%."""
    for row in rows_of("sphere.csv"):
        p = jaxpeb.Params(row["q_p"], row["tau_s"], row["eta"], 0.05, 0)
        gas = gases.sphere_on_grid(p, row["r_planet"], (128, 33, 128), check=False)
        found = jaxpeb.simulate_rate(p, KEY, rtol=0.004, gas=gas)  # the wall stops a pebble, whatever r_planet is
        assert near(found, row["rate"], 0.002 * row["rate"], slack=0.01)


def test_no_gas_crosses_a_wall_but_some_a_sink():
    outward = PLACES / np.linalg.norm(PLACES, axis=0)

    def crossing(inner):
        gas = gases.sphere_on_grid(ATHENA, 1.5e-3, (32, 8, 16), inner=inner)
        assert gas.inner_radius == pytest.approx(1.5e-3)
        return abs((jaxpeb.evaluate_gas(gas, ATHENA, *1.5e-3 * outward).velocity * outward.T).sum(axis=1)).max()

    assert crossing("wall") < 1e-5 * ATHENA.eta < 1e-3 * crossing("sink")


@ends_in_a_jump
def test_a_run_cannot_tell_of_impacts_inside_its_wall():
    with pytest.raises(ValueError, match="the run cannot tell"):
        jaxpeb.impacts(ATHENA, KEY, r_planet=1e-4, gas=gases.athena())


@ends_in_a_jump
def test_a_run_reads_the_same_in_any_of_its_usual_forms():
    unyt, run, expected = pytest.importorskip("unyt"), gases.run_arrays("athena_run.npz"), values(gases.athena())
    (r, theta, phi), fields = (run[f"x{k}v"] for k in "123"), [run[name].T for name in ("vel1", "vel2", "vel3", "rho")]
    named = [xarray.DataArray(x.T, {"phi": phi, "theta": theta, "r": r}) for x in fields]
    own = [x.rename(r="i", theta="j", phi="k") for x in named]
    for axes, (*velocity, density), tolerance in (
        ([r, theta, phi], named, 1e-6),
        ([own[0].i, own[0].j, own[0].k], own, 1e-6),
        ([r, theta.round(4), phi.astype("float32")], fields, 2e-3),
        (
            [r, theta, np.append(phi, phi[0] + 2 * np.pi).astype("float32")],
            [x[..., [*range(20), 0]] for x in fields],
            1e-4,
        ),
        (
            [r, theta, phi],
            [*fields[:3], unyt.unyt_array(fields[3], "g/cm**3") / unyt.unyt_quantity(1e3, "kg/m**3")],
            1e-5,
        ),
    ):
        units = {"length": 0.05, "headwind": 0.1, "scale_height": 1}
        gas = jaxpeb.grid_gas(axes, velocity, density, spherical=True, mirrored=True, **units)
        np.testing.assert_allclose(values(gas), expected, atol=tolerance * abs(expected).max())
    with pytest.raises(ValueError, match="cannot be matched"):
        jaxpeb.grid_gas([r, theta, phi], own[:3], spherical=True)


@ends_in_a_jump
def test_faces_with_centres_and_angles_with_units():
    units, run = pytest.importorskip("astropy.units"), gases.run_arrays("athena_run.npz")
    (r, theta, phi), fields = (run[f"x{k}v"] for k in "123"), [run[name].T for name in ("vel1", "vel2", "vel3", "rho")]
    faces = [Axis.of(x.astype(float), len(x)).faces for x in (r, theta, phi)]
    faces[1][1:-1] += 0.2 * np.diff(faces[1]).min()  # so that the centres are no midpoints
    centres = [r, np.degrees(theta) * units.deg, phi * units.rad]
    options = {"spherical": True, "mirrored": True, "length": 0.05, "headwind": 0.1, "scale_height": 1}
    gas = jaxpeb.grid_gas(faces, fields[:3], fields[3], centres=centres, **options)
    np.testing.assert_allclose(values(gas), values(gases.athena()), atol=1e-4)


def bump(x, y):
    return np.exp(-(x**2 + 2 * (y - 0.2) ** 2) * 4)


def test_faces_and_data_arrays_on_a_cube():
    faces = np.linspace(-3, 3, 31)
    x, y, z = np.meshgrid(*[centres := faces[1:] - 0.1] * 3, indexing="ij")
    density = 1 + bump(x, y) * np.exp(-9 * z**2)
    expected = values(jaxpeb.grid_gas([centres] * 3, density=density, length=0.01))
    for axes, given in (([faces] * 3, density), ([centres] * 3, xarray.DataArray(density.T, dims=("z", "y", "x")))):
        np.testing.assert_allclose(values(jaxpeb.grid_gas(axes, density=given, length=0.01)), expected, rtol=1e-5)


def test_theta_may_end_on_poles_that_are_typed_to_four_decimals():
    axes = np.linspace(1, 9, 5), np.linspace(0, np.pi, 9).round(4), np.linspace(-np.pi, np.pi, 9).astype("float32")
    density = np.broadcast_to(np.array([2.0, 1.5, 1, 1, 1])[:, None, None], (5, 9, 9))
    for half in (False, True):
        part = slice(5 if half else None)
        gas = jaxpeb.grid_gas(
            [axes[0], axes[1][part], axes[2]], None, density[:, part], spherical=True, mirrored=half, length=1e-3
        )
        assert jaxpeb.evaluate_gas(gas, ATHENA, 0, 0, -3e-3).drag == pytest.approx(1.5)


@pytest.mark.parametrize("polar", [False, True])
def test_a_2d_run_is_the_same_at_all_heights_and_may_lack_the_shear(polar):
    axes = (np.geomspace(0.003, 3, 200), np.linspace(0, 2 * np.pi, 200)) if polar else [np.linspace(-3, 3, 200)] * 2
    a, b = np.meshgrid(*axes, indexing="ij")
    x, y = (a * np.cos(b), a * np.sin(b)) if polar else (a, b)
    v_x, v_y = 0.5 * bump(x, y), -0.5 + 0 * x
    velocity = [v_x * np.cos(b) + v_y * np.sin(b), v_y * np.cos(b) - v_x * np.sin(b)] if polar else [v_x, v_y]
    options = {"spherical": polar, "inner": "sink", "length": 0.01, "headwind": 0.5, "shear": False}
    found, shape = values(jaxpeb.grid_gas(axes, velocity, 1 + bump(x, y), **options)), bump(*PLACES[:2] / 0.01)
    np.testing.assert_allclose(found, np.column_stack([shape, 0 * shape, 0 * shape, 1 + shape]), atol=0.01)
    # Readers give such a run a third axis with one cell.
    k, middle = (1, np.pi / 2) if polar else (2, 0.0)
    thick = [np.expand_dims(v, k) for v in (*velocity[:k], 0 * x, *velocity[k:], 1 + bump(x, y))]
    np.testing.assert_array_equal(
        values(jaxpeb.grid_gas([*axes[:k], [middle], *axes[k:]], thick[:3], thick[3], **options)), found
    )


@pytest.mark.slow
def test_a_2d_run_gives_the_rate_of_its_midplane_in_a_sheet():
    axes = [2.25e-3 * np.linspace(-1, 1, 128)] * 2
    flow = jaxpeb.evaluate_gas(gases.gas_of(OUTFLOW), STANDARD, *np.meshgrid(*axes, indexing="ij")).flow
    found = gases.measured(OUTFLOW, KEY, gas=jaxpeb.grid_gas(axes, [flow[..., 0], flow[..., 1]], check=False))
    assert near(found, OUTFLOW["rate"], OUTFLOW["rate_err"], slack=0.02)


def test_a_dense_envelope_hides_no_wrong_density_and_a_right_headwind_is_not_blamed():
    x, y, z = np.meshgrid(*[np.linspace(-2, 2, 21)] * 3, indexing="ij")
    with pytest.warns(JaxpebWarning, match="density has not died away.*factor 1.5"):
        jaxpeb.grid_gas([x[:, 0, 0]] * 3, density=1.5 + 1e6 * np.exp(-9 * (x**2 + y**2 + z**2)), length=0.01)
    with pytest.warns(JaxpebWarning) as caught:
        gases.athena()
    assert ["headwind" in str(w.message) for w in caught] == [False]
    with pytest.warns(JaxpebWarning, match="check headwind"):
        gases.athena(headwind=0.6)


@ends_in_a_jump
@pytest.mark.parametrize("change", [{"eta": 4.5e-3}, {"h_gas": 0.04}, {"e_p": 0.01}, {"i_p": 0.01}], ids=str)
def test_other_params_than_the_runs_are_warned_of(change):
    gas = gases.athena(box_scale=2, step_scale=0.5, check=False)
    gas = dataclasses.replace(gas, flow=None, drag=None, inner_radius=None)  # which other tests have compiled
    assert (gas.box_scale, gas.step_scale, gas.check) == (2, 0.5, False)
    with pytest.warns(JaxpebWarning, match=f"made for {next(iter(change))} = "):
        table = jaxpeb.sweep(ATHENA._replace(**change), quantity="rate", n=512, gas=gas)
    assert "mismatch" in table.extra["status"][0]
    with pytest.raises(JaxpebWarning, match=f"made for {next(iter(change))} = "):
        jaxpeb.simulate_rate(ATHENA._replace(**change), KEY, n=512, gas=gas)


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
        ({"axes": [X]}, "needs the axes"),
        ({"axes": [X, X[::-1], X]}, "axis y must be increasing"),
        ({"axes": [X[2:], X, X], "velocity": [CUBE[:, :, 2:]] * 3}, "transpose"),
        ({"axes": [X, X, X + 1.1]}, "surround the planet"),
        ({"axes": [np.arange(400.0)] * 3}, "crop or thin"),
        ({"velocity": [CUBE, CUBE + np.nan, CUBE]}, "velocity 1"),
        ({"velocity": [CUBE, CUBE]}, "must be 3 arrays"),
        ({"velocity": None}, "a velocity or a density"),
        ({"velocity": [CUBE, CUBE + 1e37, CUBE]}, "fill value"),
        ({"velocity": [CUBE, CUBE - 99999, CUBE]}, "fill value"),
        ({"density": CUBE + 1e37}, "fill value"),
        ({"axes": [np.linspace(-1, 1, 10), X, X]}, "ghost cells"),
        ({"inner": "open"}, "inner must be one of wall, sink"),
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
