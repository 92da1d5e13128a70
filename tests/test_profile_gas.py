"""Radial profiles and Duffell's gap, as a pebble reads them."""

import pickle

import disks
import gases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from conftest import approx
from test_printer import printed

import jaxpeb
from jaxpeb import JaxpebWarning
from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._base.runtime.xla import fits_one_kernel
from jaxpeb._flight.gas.probes import at_rest
from jaxpeb._flight.gas.traced import apart, code_and_numbers, functions_of, joined
from jaxpeb._measurements.simulation.gas import mismatches

ROWS = disks.transit_rows()
ROW = ROWS[4]
P, (R, SIGMA, H) = disks.transit_params(ROW), disks.profile(ROW)
RADII, AU = np.linspace(0.35, 1.65, 131), 1.496e13


def read(gas, p=P, radii=RADII):
    """Sigma, the drag and eta."""
    found = jaxpeb.evaluate_gas(gas, p, radii - 1, 0)
    return np.array([found.density, found.drag, p.eta - found.flow[:, 1] * radii**0.5], float)


def expected(disk, radii=RADII):
    """The same from a function that gives Sigma and h, by finite differences of the pressure."""
    (sigma, h), step = disk(radii), 1e-6
    inner, outer = (np.log(np.prod(disk(r), axis=0) / r**2) for r in (radii * np.exp(-step), radii * np.exp(step)))
    return np.array([sigma, sigma * radii**-1.5, -0.5 * h**2 * (outer - inner) / (2 * step)])


def assert_same(found, wanted, rtol=1e-4, eta=1e-6):
    np.testing.assert_allclose(found[:2], wanted[:2], rtol=rtol)
    np.testing.assert_allclose(found[2], wanted[2], atol=eta, rtol=rtol)


@pytest.mark.parametrize("row", [ROWS[k] for k in (0, 4, 6)], ids=["smooth", "gap", "bump"])
def test_a_profile_gives_its_density_drag_and_headwind(row):
    wanted = expected(lambda r: disks.profile(row, r)[1:])
    assert_same(read(disks.transit_gas(row)), wanted)
    assert_same(read(disks.transit_gas(row), P._replace(eta=0.01)), wanted)
    assert_same(read(jaxpeb.profile_gas(*disks.profile(row, np.geomspace(0.2, 5, 120)))), wanted, 1e-3, 5e-5)


def test_the_same_inflow_crosses_every_ring():
    found = jaxpeb.evaluate_gas(disks.transit_gas(ROW), P, RADII - 1, 0, inflow=1e-5)
    np.testing.assert_allclose(RADII * found.density * found.velocity[:, 0], -1e-5, rtol=1e-5)


def test_a_profile_goes_on_as_a_power_law():
    gas, radii = disks.transit_gas(ROWS[0]), np.array([0.1, 0.2, 2, 4])
    assert_same(read(gas, radii=radii), expected(lambda r: disks.profile(ROWS[0], r)[1:], radii))
    assert (gas.inner_edge, gas.outer_radius) == (approx(0.3), approx(1.7))
    assert mismatches(gas, Point(*P)) == [] and "h_gas = 0.05" in mismatches(gas, Point(*P._replace(h_gas=0.04)))[0]


@pytest.mark.parametrize("planet", [3, 30, 100])
def test_dustpys_arrays(planet):
    """They are in cgs, taper off, and end on a floor that float32 cannot hold."""

    def smooth(x):
        return np.exp(-(x - 1) * planet / 60) / x

    def disk(x):
        _, sigma, h = disks.profile(ROW, x)
        return sigma * x * smooth(x), h

    x = np.geomspace(1, 1000, 250) / planet
    sigma, h = disk(x)
    sigma, radii = np.append(37 * sigma[:-1], 1e-101), np.linspace(0.4, 2.5, 50)
    for undisturbed, rtol in ((37, 1e-3), (37 * smooth(x), 1e-3), (None, 0.01)):
        gas = jaxpeb.profile_gas(x * planet * AU, sigma, h, planet * AU, undisturbed=undisturbed)
        assert_same(read(gas, radii=radii), expected(disk, radii), rtol, 5e-5)
    assert np.isfinite(read(gas, radii=np.geomspace(gas.inner_edge / 1.2, 1.2 * gas.outer_radius))).all()


@pytest.mark.parametrize("row", [row for row in ROWS if not row["run"]])
def test_the_undisturbed_disk_is_found_in_any_unit(row):
    r, sigma, h = disks.profile(row)
    assert_same(read(jaxpeb.profile_gas(5 * r, 200 * sigma, h, 5)), read(disks.transit_gas(row)), 2e-3)


def test_a_doubtful_undisturbed_disk_is_warned_of():
    wavy = 200 / R * np.exp(0.5 * np.sin(20 * R))
    with pytest.warns(JaxpebWarning, match="give undisturbed"):
        jaxpeb.profile_gas(R, wavy, H)
    assert read(jaxpeb.profile_gas(R, wavy, 0.05, undisturbed=200), radii=np.ones(1))[0] == approx(
        np.exp(0.5 * np.sin(20)), rel=1e-4
    )


def test_quantities_and_labels():
    u = pytest.importorskip("astropy.units")
    r, sigma, wanted = 5 * R * u.au, 200 * SIGMA * u.g / u.cm**2, read(disks.transit_gas(ROW))
    labelled = [xarray.DataArray(x, dims="r") for x in (R, SIGMA, H)]
    for gas in (
        jaxpeb.profile_gas(r.to("cm"), sigma, H * r / r.to("m"), 5 * u.au, undisturbed=2000 * u.kg / u.m**2),
        jaxpeb.profile_gas(r, sigma, H, 5, undisturbed=200 / R * sigma.unit),
        jaxpeb.profile_gas(*labelled),
        jaxpeb.profile_gas(R.tolist(), SIGMA.tolist(), H.tolist()),
    ):
        assert_same(read(gas), wanted)
    for arguments, options, message in (
        ((r, sigma, H * r, 5), {}, "divide a scale height by r"),
        ((r, sigma, H, 5 * u.s), {}, "planet must be convertible to AU"),
        ((5 * R, sigma, H, 5 * u.au), {}, "units to both r and planet"),
        ((r, sigma, H, 5), {"undisturbed": 200}, "units to both sigma and undisturbed"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxpeb.profile_gas(*arguments, **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sigma": SIGMA - 0.5}, "sigma must be positive"),
        ({"sigma": np.where(R > 1.5, np.nan, SIGMA)}, "sigma must be positive and finite"),
        ({"sigma": np.ma.masked_where(R > 1.5, SIGMA)}, "masked"),
        ({"sigma": SIGMA[1:]}, "one value at each of 2801 radii"),
        ({"h": -H}, "h must be positive"),
        ({"h": H * R * AU}, "divide a scale height by r"),
        ({"h": H * R}, "divide a scale height by r"),
        ({"r": R[::-1]}, "must be increasing"),
        ({"r": R - 0.5}, "r must be positive"),
        ({"r": R[:3]}, "at least 8 radii"),
        ({"r": R * AU}, "must lie within the profile"),
        ({"planet": (1, 0)}, "one number"),
        ({"undisturbed": 0}, "undisturbed must be positive"),
    ],
)
def test_a_faulty_profile_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        jaxpeb.profile_gas(**{"r": R, "sigma": SIGMA, "h": H} | changes)


@pytest.mark.parametrize("depth", [0.3, 1, 4])
def test_a_profile_is_either_too_coarse_or_gives_its_pressure(depth):
    """The height of a barrier is the rise of ln P across it."""
    row, refused = ROW | {"depth": depth}, []
    for count in (10, 14, 18, 22, 26, 30, 40, 60):
        try:
            gas = jaxpeb.profile_gas(*disks.profile(row, np.linspace(0.3, 1.7, count)), undisturbed=1)
        except ValueError as error:
            assert "too coarse for its gap" in str(error)
            refused.append(count)
        else:
            found, wanted = read(gas), expected(lambda r: disks.profile(row, r)[1:])
            assert_same(found, wanted, 0.005, 0.02 * abs(wanted[2]).max())
    assert 10 in refused and 60 not in refused


def duffell(r, q, h, alpha):
    """As in Duffell (2020), with the Mach number."""
    mach = 1 / h
    q = q / (1 + (7 * mach**1.5 / alpha**0.25) ** 3 * (r ** (1 / 6) - 1) ** 6) ** (1 / 3)
    nonlinear = 1.04 / mach**3
    delta = np.minimum(1, (nonlinear / q) ** 0.5) + (q / (34 * nonlinear * (alpha * mach) ** 0.5)) ** 3
    return 1 / (1 + 0.45 / (3 * np.pi) * q**2 * mach**5 / alpha * delta)


@pytest.mark.parametrize(
    ("q_p", "h_gas", "alpha"), [(1e-12, 0.05, 1e-3), (6e-5, 0.05, 1e-3), (1e-3, 0.03, 1e-5), (3e-4, 0.1, 0.03)]
)
def test_duffells_gap(q_p, h_gas, alpha):
    p, radii = P._replace(q_p=q_p, h_gas=h_gas, alpha_z=alpha), np.linspace(0.2, 4, 381)
    wanted = expected(lambda r: (duffell(r, q_p, h_gas, alpha) / r, h_gas * r**0.25), radii)
    assert_same(read(jaxpeb.gap_gas(), p, radii), wanted)
    wanted = expected(lambda r: (duffell(r, q_p, h_gas, alpha) / r**0.5, h_gas + 0 * r), radii)
    assert_same(read(jaxpeb.gap_gas(0.5, 0, alpha), p._replace(alpha_z=0), radii), wanted)


def test_a_gap_needs_viscosity():
    with pytest.raises(ValueError, match="alpha must be"):
        jaxpeb.gap_gas(alpha=0)
    with pytest.raises(ValueError, match="infinitely deep without viscosity"):
        jaxpeb.simulate(P._replace(q_p=3e-5, alpha_z=0), jax.random.key(0), gas=jaxpeb.gap_gas())
    with pytest.raises(ValueError, match="infinitely deep without viscosity"):
        jaxpeb.plot_gas(jaxpeb.gap_gas(), P._replace(alpha_z=0))


def test_gases_of_one_kind_share_their_code():
    other = jaxpeb.profile_gas(*disks.profile(ROWS[0], np.geomspace(0.01, 90, 77)))
    assert code_and_numbers(other)[0] == code_and_numbers(disks.transit_gas(ROW))[0]
    assert code_and_numbers(jaxpeb.gap_gas())[0] == code_and_numbers(jaxpeb.gap_gas(0, 0))[0]
    assert code_and_numbers(disks.transit_gas(ROWS[7]))[0] == code_and_numbers(disks.transit_gas(ROWS[9]))[0]


@pytest.mark.parametrize("make", [jaxpeb.gap_gas, *(lambda k=k: disks.transit_gas(ROWS[k]) for k in (4, 9))])
def test_a_gas_fits_one_kernel_and_has_the_gradient_of_its_density(make):
    code, numbers = code_and_numbers(pickle.loads(pickle.dumps(make())))
    assert all(fits_one_kernel(part.jaxpr) for part in code if part)
    radii, (own, shared) = np.linspace(0.7, 1.5, 40_001), apart(numbers)

    def with_slope(radius, *arrays):
        parts = functions_of(code, joined(own, arrays))

        def log_density(radius):
            at = at_rest(as_arrays(Point(*P)), parts, jnp.full(3, 0.1))._replace(radius=radius)
            return jnp.log(parts.profile(at)[0] * (parts.density(at) if parts.density else 1))

        return jax.jvp(log_density, (radius,), (jnp.ones_like(radius),))

    arrays = list(map(jnp.asarray, shared))
    assert printed(with_slope, jnp.ones(()), *arrays)  # The fused round takes it.
    values, slopes = jax.jit(jax.vmap(lambda radius: with_slope(radius, *arrays)))(radii)
    rises = np.cumsum(slopes[1:] + slopes[:-1]) * (radii[1] - radii[0]) / 2
    np.testing.assert_allclose(rises, values[1:] - values[0], atol=5e-3)


def test_a_profile_can_be_drawn():
    figure = jaxpeb.plot_gas(jaxpeb.gap_gas(), P)
    eta, radii = figure.axes[2].lines[0].get_data()
    np.testing.assert_allclose(eta, read(jaxpeb.gap_gas(), radii=radii)[2], atol=1e-6)
    assert eta.min() < 0


def test_a_grid_mixes_pebbles_with_its_density_at_each_height():
    x = np.linspace(-0.1, 0.1, 41)
    ridge = 1 + 1.8 * np.exp(-(x[:, None, None] ** 2 + x[:, None] ** 2 + x**2) / 0.02**2)
    gas = jaxpeb.grid_gas([x, x, x], density=ridge * np.exp(-0.5 * (x / 0.05) ** 2), scale_height=0.05)
    found = jaxpeb.evaluate_gas(gas, P, 0, 0, x[1:-1])
    np.testing.assert_allclose(found.density, ridge[20, 20, 1:-1], rtol=1e-4)
    assert jaxpeb.evaluate_gas(gases.SPHERE, P, 0.1, 0).density == 1
