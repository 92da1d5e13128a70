"""Hydrodynamic runs round the star."""

import re
from functools import partial

import disks
import gases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from conftest import KEY, approx, near

import jaxpeb
from jaxpeb import JaxpebWarning
from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._flight.gas import rings
from jaxpeb._flight.gas.probes import at_rest
from jaxpeb._flight.gas.traced import code_and_numbers, functions_of
from jaxpeb._flight.general.exponential import Coordinates
from jaxpeb._flight.general.geometry import CURVED
from jaxpeb._flight.general.motion import Disk, equation_of_motion
from jaxpeb._measurements.simulation.gas import mismatches

RUN = gases.run_arrays("fargo_10_earths.npz")
R, PHI, OMEGA = RUN["r_faces"], RUN["phi_faces"], float(RUN["omega_frame"])
VELOCITY, DENSITY = [RUN["v_r"], RUN["v_phi"].astype(float)], RUN["density"] / RUN["density_0"][:, None]
CENTRES = [(x[1:] + x[:-1]) / 2 for x in (R, PHI)]
GAS, P = gases.fargo("fargo_10_earths.npz", check=False)
RADIUS, AZIMUTH = np.random.default_rng(0).uniform([[0.5], [-np.pi]], [[1.7], [np.pi]], (2, 2000))


def values(gas, radius=RADIUS, azimuth=AZIMUTH, z=0.0):
    found = jaxpeb.evaluate_gas(gas, P, radius * np.cos(azimuth) - 1, radius * np.sin(azimuth), z)
    return np.column_stack([found.flow / P.eta, found.drag])


@pytest.mark.slow
def test_the_fargo_runs_give_their_efficiencies_paths_and_isolation():
    """In one test, as they share a compilation."""
    *rows, held = gases.runs()[3:]
    for row in rows:
        # The integration is good to 1%. A wake's streams make more of that, as they may meet the planet or miss it.
        slack = 0.01 if row["run"] == "fargo_start.npz" else 0.03
        assert near(gases.in_run(row, KEY, rtol=0.01), row["value"], row["error"], slack=slack), row
    for tau_s in (held["tau_s"], 0.3):  # at the second, the planet's reach is a thirtieth of the way to the star
        with pytest.warns(JaxpebWarning) as caught:
            found = gases.in_run(held | {"tau_s": tau_s}, KEY)
        assert (found.epsilon, found.unresolved_fraction) == (0, approx(1, abs=1e-3))
        assert any("so they count as held" in str(w.message) for w in caught)
    table = jaxpeb.sweep(P._replace(tau_s=0.5), rtol=0.05, gas=GAS)
    assert table.epsilon[0] == approx(rows[-1]["value"], abs=3 * np.hypot(table.epsilon_err[0], rows[-1]["error"]))
    for tau_s in (0.5, 0.03):
        paths = jaxpeb.trajectories(P._replace(tau_s=tau_s), KEY, 16, gas=GAS)
        assert not paths.unresolved.any() and not paths.hit.all()
        assert (paths.radius[:, 0] > 1.12).all() and (np.nanmin(paths.radius[~paths.hit], axis=1) < 0.9).all()


@pytest.mark.slow
def test_an_undisturbed_run_gives_the_papers_torque():
    gas, p = gases.fargo("fargo_start.npz", check=False)
    found, expected = (jaxpeb.simulate_torque(p._replace(tau_s=0.5), KEY, n=4096, gas=x) for x in (gas, None))
    assert near(found, expected.torque, expected.error, slack=0.03) and found.error < 0.15 * abs(found.torque)


def test_a_rate_is_refused_by_name():
    for call in (
        jaxpeb.simulate_rate,
        jaxpeb.impacts,
        lambda *x, gas: jaxpeb.pebble_density(*x, [0, 0.1], [0, 0.1], gas=gas),
    ):
        with pytest.raises(ValueError, match="a rate assumes a uniform surface density"):
            call(P, KEY, gas=GAS)


def test_an_undisturbed_run_leaves_only_the_planets_share_of_the_mass():
    flow = values(gases.fargo("fargo_start.npz")[0], np.linspace(0.7, 1.5, 50), 1.0)[:, :2]
    np.testing.assert_allclose(flow[:, 1] * np.linspace(0.7, 1.5, 50) ** 0.5, -P.q_p / 2 / P.eta, atol=2e-3)


def test_units_axes_and_the_planets_place_change_nothing():
    expected, fixed = values(GAS), VELOCITY[1] + OMEGA * CENTRES[0][:, None]
    rolled = [np.roll(x, 100, axis=1) for x in (*VELOCITY, DENSITY)]
    for gas in (
        jaxpeb.disk_gas([R, PHI], [VELOCITY[0], fixed], DENSITY, staggered=True),
        jaxpeb.disk_gas(CENTRES, VELOCITY, DENSITY, omega_frame=OMEGA, staggered=True),
        jaxpeb.disk_gas([5 * R, PHI], [3 * VELOCITY[0], 3 * fixed], DENSITY, planet=(5, 0), gm_star=45, staggered=True),
        jaxpeb.disk_gas(
            [R, PHI + np.pi], rolled[:2], rolled[2], planet=(1, PHI[100] + 2 * np.pi), omega_frame=OMEGA, staggered=True
        ),
    ):
        np.testing.assert_allclose(values(gas), expected, atol=2e-3)


@pytest.mark.parametrize("strength", [1.0, 0.03])
def test_the_flow_shows_where_the_planet_is(strength):
    mean = [x.mean(axis=1, keepdims=True) for x in VELOCITY]
    velocity = [usual + strength * (x - usual) for x, usual in zip(VELOCITY, mean, strict=True)]

    def turned(cells, **options):
        rolled = [np.roll(x, cells, axis=1) for x in velocity]
        return jaxpeb.disk_gas([R, PHI], rolled, omega_frame=OMEGA, staggered=True, **options)

    with pytest.warns(JaxpebWarning, match="phi = 3.142, so that phi is taken"):
        np.testing.assert_allclose(values(turned(192)), values(turned(0)), atol=2e-3)
    for cells in (2, 8, 100, 300, 382):
        with pytest.warns(JaxpebWarning, match="is planet right") as caught:
            turned(cells, planet=(1, 0))
        seen = float(re.search(r"phi = ([\d.]+)", str(caught[0].message))[1])
        assert abs(seen - cells * (PHI[1] - PHI[0])) < PHI[1] - PHI[0]
    with pytest.warns(JaxpebWarning, match=r"at about r = (0\.99|1).* and not at \(1.2, 0\)"):
        turned(0, planet=(1.2, 0))


def test_noise_is_not_taken_for_a_planet():
    run, rng = gases.run_arrays("fargo_start.npz"), np.random.default_rng(0)
    noisy = [run[name] + 1e-4 * rng.normal(size=DENSITY.shape) for name in ("v_r", "v_phi")]
    gas = jaxpeb.disk_gas([R, PHI], noisy, omega_frame=OMEGA)
    found = values(gas, CENTRES[0][60], CENTRES[1])[:, 0]
    np.testing.assert_allclose(found * P.eta, noisy[0][60] - noisy[0][60].mean(), atol=1e-7)


@pytest.mark.parametrize("staggered", [False, True])
def test_values_at_centroids(staggered):
    r, phi = np.geomspace(0.4, 2.5, 49), np.linspace(0, 2 * np.pi, 9)
    centroids = 2 / 3 * np.diff(r**3) / np.diff(r**2)
    v_phi = np.repeat(((1 - P.eta) / centroids**0.5 - centroids)[:, None], 8, axis=1)
    make = partial(jaxpeb.disk_gas, [r, phi], [0 * v_phi, v_phi], omega_frame=1, staggered=staggered)
    assert values(make(centres=[centroids, None]), np.ones(1), 1.0)[0, 1] == approx(-P.q_p / 2 / P.eta, abs=1e-3)
    with pytest.warns(JaxpebWarning, match="eta is off by 0.00018: give centres"):
        assert abs(values(make(), np.ones(1), 1.0)[0, 1]) > 0.08


HEAVY = disks.transit_rows()[9]


def on_rings(gas, radii, waves=1.0):
    """The flow, the drag and the density, by radius and azimuth."""
    p, parts = as_arrays(Point(*P)), functions_of(*code_and_numbers(gas))

    def read(radius, azimuth):
        at = at_rest(p, parts, jnp.array([0.1, 0.1, 0]))._replace(radius=radius, azimuth=azimuth, waves=waves)
        return jnp.append(parts.flow(at), jnp.stack([parts.drag(at._replace(slip=radius)), parts.density(at)]))

    places = np.meshgrid(radii, np.linspace(-np.pi, np.pi, 2501)[1:], indexing="ij")
    return np.moveaxis(np.array(jax.jit(jax.vmap(jax.vmap(read)))(*places), float), -1, 0)


@pytest.mark.parametrize("undisturbed", [False, True])
def test_no_gas_crosses_a_ring_and_the_means_are_exact(undisturbed):
    """That includes the radii at which the run fades. Its own mean flow is up to 4e-5."""
    gas = disks.transit_gas(HEAVY) if undisturbed else gases.fargo(HEAVY["run"])[0]
    radii = np.linspace(0.6, 1.6, 4097)[:-1].reshape(-1, 16)[::5] + 1 / 8192  # Each row spans two of the fine cells.
    found, means = on_rings(gas, radii.ravel()), on_rings(gas, radii.ravel(), waves=0.0)[..., 0]
    *flow, drag, density = found
    weighted = np.array([np.average(x, axis=1, weights=density) for x in flow])
    np.testing.assert_array_equal(means[0], 0)
    np.testing.assert_allclose(weighted[1], means[1], atol=1e-3 * P.eta)
    flux = weighted[0].reshape(radii.shape).mean(axis=1)
    assert abs(flux).max() < 2 * 1e-4 * P.eta  # This is the drift at tau_s = 1e-4.
    np.testing.assert_allclose([drag.mean(axis=1), density.mean(axis=1)], means[3:], rtol=2e-4)
    assert (gas.inner_edge, gas.outer_radius) == (approx(0.6), approx(1.6))


def test_the_same_inflow_crosses_every_ring_of_a_run():
    radii, azimuth = np.linspace(0.55, 1.65, 23)[:, None], np.linspace(-np.pi, np.pi, 3001)[1:]
    x, y = radii * np.cos(azimuth) - 1, radii * np.sin(azimuth)
    for gas, slope in ((disks.transit_gas(HEAVY), 0), (gases.fargo(HEAVY["run"])[0], 0.5)):
        found = jaxpeb.evaluate_gas(gas, P, x, y, inflow=1e-3)
        flux = (radii ** (1 - slope) * found.density * found.velocity[..., 0]).mean(axis=1)
        np.testing.assert_allclose(flux, -1e-3, rtol=0.003)


def test_with_the_undisturbed_density_grains_keep_their_size():
    run, (radius, azimuth) = gases.run_arrays(HEAVY["run"]), np.meshgrid(CENTRES[0][9:-13], CENTRES[1], indexing="ij")
    found = jaxpeb.evaluate_gas(disks.transit_gas(HEAVY), P, radius * np.cos(azimuth) - 1, radius * np.sin(azimuth))
    sigma = run["density"][9:-13] / np.interp(1, CENTRES[0], run["density_0"])
    np.testing.assert_allclose([found.density, found.drag * radius**1.5], [sigma, sigma], rtol=2e-4)


def test_a_run_is_interpolated_by_splines_as_far_as_memory_allows(monkeypatch):
    """Between its cells, linear interpolation misses this wave by 2.7%."""
    r, phi = np.geomspace(0.5, 2, 81), np.linspace(0, 2 * np.pi, 97)[:-1]
    radius = np.clip(RADIUS, 0.6, 1.8)

    def miss():
        velocity = [1e-3 * np.sin(7 * phi + 8 * np.log(r)[:, None]), np.outer((1 - P.eta) / r**0.5, np.ones(96))]
        gas = jaxpeb.disk_gas([r, phi], velocity)
        found = values(gas, radius)[:, 0] * P.eta / 1e-3
        return abs(found - np.sin(7 * AZIMUTH + 8 * np.log(radius))).max(), gas.flow.args[0].velocity.waves.fields[
            0
        ].size

    assert miss()[0] < 2.5e-3
    monkeypatch.setattr(rings, "_MOST_NODES", 40_000)
    error, nodes = miss()
    assert error < 0.01 and nodes <= 40_000


def test_a_mean_flow_is_warned_of_if_it_outruns_the_pebbles():
    def doubts(gas, row, **changes):
        return mismatches(gas, Point(*disks.transit_params(row))._replace(**changes))

    for row in disks.transit_rows()[7:10]:
        assert doubts(gas := disks.transit_gas(row), row) == []
    assert "own mean flow" in doubts(gas, HEAVY, tau_s=1e-3)[0]
    viscous = [RUN["v_r"] - 1e-4 / R[:-1, None] ** 0.5, VELOCITY[1]]
    gas, row = jaxpeb.disk_gas([R, PHI], viscous, DENSITY, omega_frame=OMEGA, staggered=True), disks.transit_rows()[8]
    assert "give its inflow" in doubts(gas, row)[0] and doubts(gas, row, inflow=1e-4) == []


def test_a_flared_3d_run_without_a_planet_is_its_profile():
    r, theta, phi = np.geomspace(0.5, 2, 64), np.pi / 2 - np.linspace(0.2, 0, 25), np.linspace(0, 6, 12)
    spherical, polar, _ = np.meshgrid(r, theta, phi, indexing="ij")
    radius, height = spherical * np.sin(polar), spherical * np.cos(polar)
    density = 1e-11 * radius**-2.25 * np.exp(-0.5 * (height / (P.h_gas * radius**1.25)) ** 2)
    velocity = [0 * radius, 0 * radius, (1 - P.eta) * np.sin(polar) / spherical**0.5]
    gas = jaxpeb.disk_gas([r, theta, phi], velocity, density, undisturbed=1e-11 * r**-2.25, flaring=0.25)
    x, z = np.meshgrid([0.7, 1.0, 1.5], [0, 0.03, -0.06])
    found = jaxpeb.evaluate_gas(gas, P, x - 1, 0, z)
    np.testing.assert_allclose(found.density, 1 / x, rtol=0.01)
    np.testing.assert_allclose(found.drag, x**-2.5 * np.exp(-0.5 * (z / (P.h_gas * x**1.25)) ** 2), rtol=0.01)


def test_a_slightly_wrong_frame_is_blamed():
    def doubts(omega_frame):
        gas = jaxpeb.disk_gas([R, PHI], VELOCITY, omega_frame=omega_frame, staggered=True)
        return mismatches(gas, Point(*P))

    assert doubts(OMEGA) == doubts(1.0) == []
    for error in (-1e-3, -2e-4, 2e-4, 5e-4, 0.02):
        assert doubts(OMEGA + error) and all("omega_frame" in doubt for doubt in doubts(OMEGA + error))


def test_without_the_indirect_term_a_pebble_feels_only_the_star_and_the_planet():
    def acceleration(gas, q_p):
        disk = Disk(as_arrays(Point(*P._replace(q_p=q_p))), functions_of(*code_and_numbers(gas)), CURVED)
        zero = jnp.zeros(())
        pebble = Coordinates((zero + 0.2, zero + 1, zero), (zero,) * 3)
        felt = equation_of_motion(disk, disk.centre((zero, zero)), pebble, (zero,) * 3)
        return np.array(felt.rates.acceleration)

    gas, q_p = gases.fargo("fargo_10_earths.npz", indirect_term=False)[0], 1e-3
    separation = np.array([1.2 - np.cos(1), np.sin(1), 0])
    expected = np.array([1 / 1.2**2, 0, 0]) - separation / np.linalg.norm(separation) ** 3  # the star is lighter by q_p
    np.testing.assert_allclose(acceleration(gas, q_p) / q_p, expected, atol=1e-5)
    assert abs(acceleration(GAS, q_p) / q_p - expected).max() > 0.5


@pytest.mark.parametrize(("place", "third"), [(1, [np.pi / 2]), (1, [1.5, 1.64]), (2, [0, 0]), (2, [-1, 1]), (2, 0.0)])
def test_a_2d_run_may_have_a_third_axis_of_one_cell(place, third):
    axes, thick = [R, PHI], [np.expand_dims(x, place) for x in (*VELOCITY, DENSITY)]
    axes.insert(place, third)
    three = thick[:2]
    three.insert(place, 0 * thick[0])
    named = [xarray.DataArray(x.squeeze()[None], dims=("z", "r", "phi")).T for x in thick]
    flat = jaxpeb.disk_gas([R, PHI], VELOCITY, DENSITY, omega_frame=OMEGA, staggered=True)
    for given in (
        (axes, three, thick[2]),
        (axes, thick[:2], thick[2]),
        (axes, VELOCITY, DENSITY),
        ([R, PHI], thick[:2], thick[2]),
        (axes, named[:2], named[2]),
    ):
        gas = jaxpeb.disk_gas(*given, omega_frame=OMEGA, staggered=True)
        assert jax.tree.all(jax.tree.map(np.array_equal, gas.flow.args, flat.flow.args))
        assert jax.tree.all(jax.tree.map(np.array_equal, gas.drag.args, flat.drag.args))


def test_a_run_in_astropys_quantities():
    u = pytest.importorskip("astropy.units")
    degrees, length, gm_star = np.degrees(PHI + 1) * u.deg, 5.2 * u.au, 1.3e20 * u.m**3 / u.s**2
    kepler, fixed = ((gm_star / length) ** 0.5).to("km/s"), {"density": DENSITY, "staggered": True}
    speeds, place = [x * kepler for x in VELOCITY], (length.to("cm"), 1 * u.rad)
    whole = {"omega_frame": OMEGA * kepler / length * u.rad, "gm_star": gm_star, "planet": place}
    labelled = xarray.DataArray(degrees.value, dims="phi", attrs={"units": "deg"})
    for gas in (
        jaxpeb.disk_gas([R, degrees], VELOCITY, planet=(1, np.degrees(1) * u.deg), omega_frame=OMEGA, **fixed),
        jaxpeb.disk_gas([R, labelled], VELOCITY, planet=(1, 1), omega_frame=OMEGA, **fixed),
        jaxpeb.disk_gas([R * length, degrees], VELOCITY, planet=place, omega_frame=OMEGA / 5.2, gm_star=5.2, **fixed),
        jaxpeb.disk_gas([R * length, degrees], speeds, centres=[CENTRES[0] * place[0], None], **whole, **fixed),
    ):
        np.testing.assert_allclose(values(gas), values(GAS), atol=2e-3)
    for axes, velocity, changes, message in (
        ([R, degrees], VELOCITY, {"planet": place}, "the planet's r is in cm, but the run's r has no unit"),
        ([R, PHI * u.m], VELOCITY, {}, "axis phi must be convertible to rad"),
        ([R * length, degrees], speeds, whole | {"gm_star": 1.0}, "gm_star needs one too"),
        ([R * length, degrees], speeds, whole | {"planet": place[::-1]}, "the planet's r must be convertible to AU"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxpeb.disk_gas(axes, velocity, **changes)


def test_centred_velocities_and_a_sector():
    v_r, v_phi = (VELOCITY[0] + np.roll(VELOCITY[0], -1, 0)) / 2, (VELOCITY[1] + np.roll(VELOCITY[1], -1, 1)) / 2
    centred = values(jaxpeb.disk_gas([R, PHI], [v_r, v_phi], DENSITY, omega_frame=OMEGA))
    unshifted = values(jaxpeb.disk_gas([R, PHI], VELOCITY, DENSITY, omega_frame=OMEGA))
    assert np.std(centred - values(GAS)) < 0.5 * np.std(unshifted - values(GAS))
    *velocity, density = (x[:, 96:288] for x in (*VELOCITY, DENSITY))
    gas = jaxpeb.disk_gas([R, PHI[96:289]], velocity, density, omega_frame=OMEGA, staggered=True)
    sector, whole = values(gas), values(GAS)
    whole[:, 0] += (values(gas, azimuth=1.0) - values(GAS, azimuth=1.0))[:, 0]  # the mean flow, which a sector keeps
    np.testing.assert_allclose(sector[abs(AZIMUTH) < 1.5], whole[abs(AZIMUTH) < 1.5], atol=2e-3)
    assert abs(values(gas, azimuth=1.0) - values(GAS, azimuth=1.0)).max() < 0.01
    v_r, *_, weights = on_rings(gas, np.linspace(0.6, 1.6, 30))
    assert abs(np.average(v_r, axis=1, weights=weights)).max() < 1e-3 * P.eta
    assert abs(sector[abs(AZIMUTH) > 1.65, :2]).max() < 0.5  # the wake, of up to 5, is not drawn out round the ring


@pytest.mark.parametrize("staggered", [False, True])
@pytest.mark.parametrize("top", [0.0, 0.15], ids=["one side", "both"])
def test_a_3d_run(top, staggered):
    """Its gas lags the circular speed at each height by eta, rises away from the midplane, and is stratified."""
    faces = np.geomspace(0.5, 2, 65), np.pi / 2 + np.linspace(-0.15, top, 41), np.linspace(0, 2 * np.pi, 9)

    def nodes(k):
        r, theta, _ = np.meshgrid(
            *(x[:-1] if staggered and j == k else (x[1:] + x[:-1]) / 2 for j, x in enumerate(faces)), indexing="ij"
        )
        return r, np.sin(theta), np.cos(theta)

    (r, _, cosine), (r_1, sine_1, cosine_1), (r_2, sine_2, _), (r_3, _, cosine_3) = map(nodes, range(4))
    velocity = [0.01 * r * cosine**2, -0.01 * r_1 * cosine_1 * sine_1, (1 - P.eta) * sine_2 / r_2**0.5]
    gas = jaxpeb.disk_gas(faces, velocity, np.exp(-0.5 * (r_3 * cosine_3 / P.h_gas) ** 2), staggered=staggered)
    z = np.linspace(-0.08, 0.08, 21)
    # The gas that crosses each sphere is taken out.
    sine = np.linspace(-0.15, 0.15, 1001)
    mean = 0.011 * np.average(sine**2, weights=np.exp(-0.5 * (1.1 * sine / P.h_gas) ** 2))
    expected = np.column_stack([0 * z - mean / P.eta, 0 * z, 0.01 * z / P.eta, np.exp(-0.5 * (z / P.h_gas) ** 2)])
    np.testing.assert_allclose(values(gas, 1.1, 1.0, z), expected, atol=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"omega_frame": 0}, "does not orbit at about the Kepler speed"),
        ({"gm_star": 39.5}, "does not orbit at about the Kepler speed"),
        ({"velocity": VELOCITY[::-1]}, "does not orbit at about the Kepler speed"),
        ({"velocity": [x.T for x in VELOCITY]}, "transpose"),
        ({"velocity": [np.where(DENSITY > 1.1, 1e37, VELOCITY[0]), VELOCITY[1]]}, "fill value"),
        ({"axes": [R, np.degrees(PHI)]}, "radians"),
        ({"planet": 1.0}, "as a pair"),
        ({"centres": [R, None]}, "must have 128 values along r"),
        ({"centres": [R[1:], None]}, "between the faces"),
        ({"centres": CENTRES, "axes": CENTRES}, "must be the faces"),
        ({"axes": [R, np.linspace(1.4, 1.7, 385), [0.0]]}, "looks like a run in r and theta"),
        ({"planet": (5.2, 0)}, "must lie within the grid"),
        ({"planet": (1, 1.0)}, "is planet right"),
        ({"undisturbed": RUN["density_0"]}, "in the unit of undisturbed"),
        ({"undisturbed": R}, "one value at each of the 128 radii"),
        ({"undisturbed": 0 * CENTRES[0]}, "undisturbed must be"),
        ({"undisturbed": CENTRES[0], "density": None}, "needs the run's density"),
        ({"density": RUN["density"]}, "over the undisturbed one"),
    ],
)
def test_a_faulty_run_is_named(changes, message):
    with pytest.raises((ValueError, JaxpebWarning), match=message):
        jaxpeb.disk_gas(**{"axes": [R, PHI], "velocity": VELOCITY, "density": DENSITY, "omega_frame": OMEGA} | changes)


@pytest.mark.slow
def test_another_eta_than_the_runs_is_warned_of():
    with pytest.raises(JaxpebWarning, match="made for eta"):
        jaxpeb.simulate(P._replace(eta=1e-3), KEY, gas=GAS)
