"""The emulator where random points never go: at the corners of its range, and beyond it."""

import jax
import numpy as np
import pytest
from conftest import KEY, ORBITS, STANDARD, B, approx, random_point
from emulator.points import columns, corners
from emulator.tables import load

import jaxpeb
from jaxpeb import JaxpebWarning, Params, ol18
from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point
from jaxpeb._surrogates.formulas import emulator, network
from jaxpeb._surrogates.formulas.features import features

POINTS = Point(*np.hstack([random_point(2000), columns(corners("tests", 2000))]))
HILL = disk.hill_radius(POINTS.q_p)


def test_an_envelope_among_boulders():
    p, radius = Params(1e-9, 10, 1e-4, 0.03, 0), 1.7e-4
    e, r = jaxpeb.emulate_rate(p, r_planet=radius), jaxpeb.simulate_rate(p, KEY, rtol=0.02, r_planet=radius)
    assert abs(e.rate - r.rate) < 3 * np.hypot(e.error, r.error) < 0.3 * r.rate


@pytest.mark.filterwarnings("ignore:.*unresolved")
def test_a_larger_planet_on_an_inclined_orbit():
    p, radii = Params(3.45e-9, 0.0861, 3.42e-5, 0.0104, 1.08e-6, 0.199, 0.0046), np.array([3.95e-5, 2.15e-4])
    e = jaxpeb.emulate_rate(p, r_planet=radii)
    r = jaxpeb.Rate(*np.transpose([jaxpeb.simulate_rate(p, KEY, rtol=0.01, r_planet=x) for x in radii]))
    assert e.rate[1] > e.rate[0]
    assert (abs(e.rate - r.rate) < 3 * np.hypot(e.error, r.error)).all()


def test_the_finest_dust_does_not_swamp_a_sum():
    cell = {"m_planet": 1e-4, "r_au": 0.1, "sigma": 1, "h_gas": 0.02, "eta": 0.01, "alpha_z": 1e-3}
    tau_s = np.geomspace(1e-10, 1e-14, 5)
    for kind in (np.asarray, jax.numpy.asarray):
        found = np.asarray(jaxpeb.accretion_rate(tau_s=kind(tau_s), **cell))
        np.testing.assert_allclose(found, found[0], rtol=0.05)


@pytest.mark.parametrize("hill_radii", [1e-3, 0.25])
def test_the_rate_of_tiny_grains_levels_off(hill_radii):
    """What settles falls with tau_s, and what the gas carries onto the surface stays. A few corners are slow to."""
    p = POINTS._replace(r_planet=hill_radii * HILL, alpha_z=np.where(POINTS.alpha_z > 0, POINTS.alpha_z + 1e-8, 0))
    sizes = 1e-12, 1e-13, 1e-14, 1e-18, 1e-20
    rates, errors = np.transpose([emulator.rate(p._replace(tau_s=x)) for x in sizes], (1, 0, 2))
    assert (np.diff(rates, axis=0) < errors[1:]).all()
    level = emulator.rate(p._replace(tau_s=1e-13, r_planet=0.0))[0] < 1e-3 * rates[1]
    assert level.mean() > 0.5
    change = abs(np.diff(rates, axis=0))[:, level]
    assert (change[1] < errors[2, level]).all() and np.mean(change[1] < 0.03 * rates[2, level]) > 0.99
    assert (change[3] < 1e-3 * rates[4, level]).all()


def test_a_larger_planet_catches_no_less():
    """A point mass catches least. Beyond that a dip stays within the error."""
    radii = np.append(0, np.geomspace(1e-4, emulator.LARGEST_RADIUS, 30))
    rates, errors = np.transpose([emulator.rate(POINTS._replace(r_planet=x * HILL)) for x in radii], (1, 0, 2))
    assert (rates >= rates[0]).all()
    assert (np.maximum.accumulate(rates - errors) <= rates + errors).all()


@pytest.mark.parametrize("tau_s", [POINTS.tau_s, 1e-14, 1e3], ids=["inside", "dust", "boulders"])
def test_the_error_has_a_floor_and_the_networks_are_bounded(tau_s):
    p = POINTS._replace(tau_s=tau_s, eta=POINTS.eta + 1e-9)
    for value, error in (emulator.rate(p), emulator.epsilon(p)):
        assert (np.isfinite(value) & (error >= 0.003 * value)).all()
    f = features(p)
    assert all(abs(network.stacked(inputs)).max() < 10 for inputs in f.inputs.values())
    for output in (-1e6, 1e6):  # whatever a network might say
        fitted = emulator.fitted_rate(f, lambda *_, x=output: (x, x))
        assert (abs(fitted.correction) < 8.01).all()
        assert (fitted.error() >= 0.003).all()


@pytest.mark.parametrize("quantity", ["rate", "epsilon"])
def test_the_searched_corners_hold(quantity):
    """benchmarks/emulation.py has the details."""
    p, measured, error, _ = load(f"searched-{quantity}.csv")
    value, doubt = getattr(emulator, quantity)(p)
    wrong = (abs(value - measured) > 0.2 * measured) & (abs(value - measured) > 4 * np.hypot(doubt, error))
    assert wrong.mean() <= 2 / 400
    assert (abs(np.log(value[wrong] / measured[wrong])) < np.log(2)).all()


@pytest.mark.parametrize("orbit", ORBITS, ids=str)
def test_any_orbit_gets_a_small_value_and_a_warning(orbit):
    p, radius = STANDARD._replace(i_p=orbit["i_p"], e_p=orbit["e_p"]), orbit["r_planet"]
    with pytest.warns(JaxpebWarning, match="e_p is outside"):
        e = jaxpeb.emulate(p, r_planet=radius)
    with pytest.warns(JaxpebWarning, match="e_p is outside"):
        assert ol18.emulate(**B, ip=p.i_p, ep=p.e_p, Rp=radius) == e
    assert 0 < e.epsilon < min(e.error, 0.01 * jaxpeb.emulate(STANDARD).epsilon)
    assert jax.jit(jaxpeb.emulate)(p, r_planet=radius).epsilon == approx(e.epsilon, rel=1e-3)


def test_an_inclination_beyond_pi_is_taken_for_degrees():
    with pytest.raises(ValueError, match="degrees"):
        jaxpeb.emulate_rate(STANDARD._replace(i_p=60))
