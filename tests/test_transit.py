"""Pebbles that drift and diffuse through the whole disk."""

import warnings

import jax
import numpy as np
import pytest
from conftest import KEY, agree, approx, honest, near
from disks import expected_time, profile, transit_gas, transit_of, transit_params, transit_rows
from scipy.integrate import cumulative_trapezoid, solve_ivp

import jaxpeb
from jaxpeb import JaxpebWarning
from jaxpeb._flight.common.estimate import TransitEstimate
from jaxpeb._flight.common.stopping import Goal

ROWS = transit_rows()
SMOOTH, EMPTY_GAP, GAP = ROWS[0], ROWS[2], ROWS[3]
pytestmark = pytest.mark.filterwarnings("ignore:.*outside the validated range")


def by_rings(row):
    """The radii, the pebbles' surface density and their time, by the rings' equation and a solver of SciPy's."""
    r, sigma, h = profile(row)
    stokes, eta = row["tau_s"] / sigma, -0.5 * h**2 * np.gradient(np.log(sigma * h / r**2), np.log(r), edge_order=2)
    eta -= row["q_p"] / 2  # the star is lighter by q_p
    drift = -(2 * stokes * eta / r**0.5 + row["inflow"] / (r * sigma)) / (1 + stokes**2)
    diffusivity = row["alpha_z"] * h**2 * r**0.5 * (1 + 4 * stokes**2) / (1 + stokes**2) ** 2
    ring = 2 * np.pi * r * sigma

    def gradient(x, c):
        return (1 / np.interp(x, r, ring) + np.interp(x, r, drift) * c) / np.interp(x, r, diffusivity)

    (c,) = solve_ivp(gradient, r[[0, -1]], [-1 / (ring * drift)[0]], "LSODA", r, rtol=1e-7, max_step=0.01).y
    return r, sigma * c, np.diff(np.interp([1, 1.4], r, cumulative_trapezoid(ring * c, r, initial=0)))[0]


def close_in_time(found, expected, error=0.0, slack=0.0):
    return abs(found.time - expected) < 3 * np.hypot(found.time_error, error) + slack * expected


def test_the_solver_of_these_tests_gives_the_stored_times():
    for row in ROWS:
        if not row["run"]:
            assert by_rings(row)[2] == approx(row["rings"], rel=3e-3)


@pytest.mark.parametrize("rough", [0, 1], ids=["epsilon", "time"])
def test_the_value_that_is_further_from_the_goal_decides(rough):
    errors = np.roll([0.1, 0.01], rough)
    found = TransitEstimate(0.2, 0.2 * errors[0], 1000, 200, 0, 0.3, 0.0, 50.0, 50 * errors[1], 900, 0.3)
    assert Goal(0.05).deciding(found) == found.estimates[rough]
    assert Goal(0.05).deciding(found._replace(at_most=1e-3)) == found.of_time


@pytest.mark.parametrize(
    ("options", "message"),
    [({"r_out": 1.0}, "r_out must be"), ({"rtol": 5}, "1% is 0.01"), ({"turbulence": "radial"}, "turbulence")],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxpeb.simulate_transit(transit_params(SMOOTH), KEY, **options)


@pytest.mark.slow
@pytest.mark.parametrize("k", [k for k in range(len(ROWS)) if k != 8])  # benchmarks/transit.py has that dear row too
def test_the_rows_of_the_brute_force(k):
    found, (time, error) = transit_of(row := ROWS[k], KEY), expected_time(row)
    assert close_in_time(found, time, error, slack=0.1) and found.time_error <= 0.05 * found.time
    assert not found.unresolved
    if np.isfinite(row["epsilon"]):
        assert near(found, row["epsilon"], row["epsilon_err"], slack=0.03) and found.error <= 0.05 * found.epsilon


@pytest.mark.slow
@pytest.mark.parametrize("tau_s", [1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0])
def test_without_a_planet_the_rings_equation_holds(tau_s):
    """The gap of the loosest pebbles is shallow, as the equation does not know of their inertia."""
    row = EMPTY_GAP | {"tau_s": tau_s, "inflow": 3.75e-5, "depth": 0.1 if tau_s > 0.1 else 0.5}
    found, (r, sigma, time) = transit_of(row, KEY, rtol=0.02), by_rings(row)
    assert close_in_time(found, time, slack=0.02) and found.radius[-1] == approx(1.4)
    # The bins are a little wide for the gap, and there are about 25 independent values.
    np.testing.assert_array_less(
        abs(found.sigma - (x := np.interp(found.radius, r, sigma))), 4 * found.sigma_error + 0.03 * x
    )


@pytest.mark.slow
def test_tracers_have_a_uniform_concentration():
    row = EMPTY_GAP | {"tau_s": 1e-5, "inflow": 2e-4, "depth": 1.5}
    found = transit_of(row, KEY, rtol=0.007)
    unit = profile(row, np.asarray(found.radius))[1] / (2 * np.pi * row["inflow"])
    np.testing.assert_array_less(abs(found.sigma / unit - 1), 4 * found.sigma_error / unit + 0.02)
    assert np.max(found.sigma_error / unit) < 0.03


@pytest.mark.slow
def test_a_small_epsilon_is_the_rate_over_the_flux():
    """The planet thins out its own supply by about half of epsilon."""
    p = jaxpeb.Params(3e-6, 0.1, 4e-3, 0.05, 3e-3)
    found = jaxpeb.simulate(p, KEY, rtol=0.03, turbulence="isotropic", gas=jaxpeb.Gas(check=False))
    rate, flux = jaxpeb.simulate_rate(p, KEY, turbulence="isotropic"), 4 * np.pi * p.eta * p.tau_s / (1 + p.tau_s**2)
    assert found.epsilon < 0.04 and near(found, rate.rate / flux, rate.error / flux, slack=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("k", [3, 5], ids=["diffusing", "loose"])
def test_the_place_of_the_walls_changes_nothing(k):
    usual, wider = (transit_of(ROWS[k], KEY, rtol=0.03, box_scale=scale) for scale in (1.0, 1.7))
    assert agree(usual, wider) and close_in_time(usual, wider.time, wider.time_error, slack=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:pebbles diffuse back")
def test_float32_changes_nothing_where_the_drift_is_slowest():
    row = ROWS[11] | {"q_p": 6e-5, "tau_s": 1e-3, "alpha_z": 3e-3}
    narrow = transit_of(row, KEY, n=4096)
    with jax.enable_x64():
        wide = jax.device_get(transit_of(row, KEY, n=4096))
    assert (narrow.time.dtype, wide.time.dtype) == (np.float32, np.float64)
    wide = jax.tree.map(float, wide._replace(radius=0, sigma=0, sigma_error=0))
    assert agree(narrow, wide) and close_in_time(narrow, wide.time, wide.time_error) and narrow.hits > 50


@pytest.mark.slow
def test_slow_pebbles_cross_a_wide_undisturbed_disk():
    p, r = jaxpeb.Params(3e-6, 0.04, 1e-3, 0.03, 0), np.linspace(0.3, 3, 2801)
    gas = jaxpeb.profile_gas(r, r ** (2 - 2 * p.eta / p.h_gas**2), p.h_gas, check=False)
    assert agree(jaxpeb.simulate(p, KEY, rtol=0.02, gas=gas), jaxpeb.simulate(p, KEY), slack=0.01)


@pytest.mark.slow
def test_simulate_gives_the_same_epsilon_and_says_which_ring_has_to_fill():
    options = {"n": 2048, "gas": transit_gas(GAP, check=False)}
    whole = jaxpeb.simulate_transit(transit_params(GAP), KEY, **options)
    with pytest.warns(JaxpebWarning, match=r"once the trap at R = 1\.1\d has filled, which takes about .*e\+0[34] /"):
        found = jaxpeb.simulate(transit_params(GAP), KEY, sampling="importance", **options)
    assert (found.epsilon, found.error) == (whole.epsilon, whole.error)
    assert np.trapezoid(
        *(x[whole.radius > 1] for x in (2 * np.pi * whole.radius * whole.sigma, whole.radius))
    ) == approx(whole.time, rel=0.02)


@pytest.mark.slow
def test_a_deeper_gap_holds_pebbles_for_longer_and_then_for_good():
    for depth in np.linspace(0.6, 1.6, 6):
        row = EMPTY_GAP | {"depth": depth, "alpha_z": 4e-3}
        expected = by_rings(row)[2]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = transit_of(row, KEY)
        held = any("count as held" in str(w.message) for w in caught)
        assert held == (expected > 1e9) == np.isinf(found.time) and found.unresolved_fraction == float(held)
        assert held or close_in_time(found, expected, slack=0.1)
    assert held and found.epsilon == 0 and np.isnan(found.sigma).all()


@pytest.mark.slow
def test_the_errors_are_honest():
    runs = np.array([transit_of(GAP, key, n=1024)[:4] for key in jax.random.split(KEY, 50)])
    assert honest(runs[:, :2]) and honest(runs[:, 2:])


@pytest.mark.slow
def test_the_slopes_of_the_time():
    """In a smooth disk the time is inverse to the drift."""
    p, gas = transit_params(SMOOTH | {"q_p": 1e-7, "alpha_z": 1e-3}), transit_gas(SMOOTH, check=False)
    found = jaxpeb.sensitivity(p, KEY, wrt=["tau_s", "alpha_z"], quantity="time", gas=gas)
    times = [by_rings(SMOOTH | {"tau_s": p.tau_s * x, "alpha_z": 1e-3})[2] for x in (1 / 1.01, 1.01)]
    assert found.slope.tau_s == approx(np.diff(np.log(times))[0] / np.log(1.01**2), abs=3 * found.error.tau_s + 0.01)
    assert abs(found.slope.alpha_z) < 3 * found.error.alpha_z + 0.01 and found.error.tau_s <= 0.03


@pytest.mark.slow
def test_whole_paths_give_the_same_epsilon():
    row = GAP | {"depth": 0.3, "tau_s": 0.1, "alpha_z": 1e-2}
    expected, n = transit_of(row, KEY, rtol=0.02), 768
    paths = jaxpeb.trajectories(transit_params(row), KEY, n, steps=20_000, gas=transit_gas(row, check=False))
    assert not paths.unresolved.any() and np.sum(paths.weight) == approx(1, rel=1e-4)
    assert near(expected, np.mean(paths.hit), np.std(paths.hit) / n**0.5, slack=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("alpha_z", [0, 1e-5])
@pytest.mark.parametrize("centre", [0.95, 0.98, 1.0])
def test_pebbles_pass_the_planet_on_their_way_to_a_trap_just_inside_its_orbit(centre, alpha_z):
    """The planet sees the same pebbles as in the paper's gas, with the drift and the drag of its orbit."""
    row = SMOOTH | {"q_p": 1e-6, "tau_s": 0.05, "alpha_z": alpha_z, "depth": -0.7, "centre": centre, "width": 0.08}
    r, sigma, h = profile(row)
    eta = np.interp(1, r, -0.5 * h**2 * np.gradient(np.log(sigma * h / r**2), np.log(r)))
    local = transit_params(row)._replace(tau_s=row["tau_s"] / np.interp(1, r, sigma), eta=eta)
    found = transit_of(row, KEY, rtol=0.1)
    assert agree(found, jaxpeb.simulate(local, KEY), slack=0.05) and not found.unresolved


@pytest.mark.slow
@pytest.mark.parametrize("box_scale", [1.0, 3.0])
def test_no_pebble_waits_in_a_deep_trap_near_the_planet(box_scale):
    row = GAP | {"q_p": 1e-12, "tau_s": 0.1, "alpha_z": 1e-3, "depth": 0.35, "width": 0.06}
    found = transit_of(row, KEY, box_scale=box_scale, rtol=0.1, max_steps=2e7)
    assert not found.unresolved and close_in_time(found, by_rings(row)[2], slack=0.1)


@pytest.mark.slow
def test_the_lightest_planet_in_a_laminar_disk_leaves_the_time_of_the_drift():
    found = transit_of(SMOOTH | {"q_p": 1e-10, "alpha_z": 0}, KEY, n=2048)
    assert found.time == approx(by_rings(SMOOTH | {"q_p": 1e-10, "alpha_z": 1e-5})[2], rel=0.01)


@pytest.mark.slow
def test_a_result_that_depends_on_the_inner_edge_says_so():
    with pytest.warns(JaxpebWarning, match="depends on where"):
        transit_of(EMPTY_GAP | {"tau_s": 3e-3, "depth": 0}, KEY, n=256)


@pytest.mark.slow
def test_pebbles_that_are_held_still_have_paths():
    row = GAP | {"depth": 2.5}
    paths = jaxpeb.trajectories(transit_params(row), KEY, 768, steps=20_000, gas=transit_gas(row, check=False))
    assert paths.unresolved.all() and np.isfinite(paths.radius[:, 100]).all() and np.nanmin(paths.radius) > 1.1
