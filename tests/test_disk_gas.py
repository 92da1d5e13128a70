"""Hydrodynamic runs round the star."""

import gases
import numpy as np
import pytest
from conftest import KEY, approx, near

import jaxpeb
from jaxpeb import JaxpebWarning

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
        rtol = 0.01 if row["tau_s"] < 0.1 else 0.03  # steps that jump the spiral wake put the tightest pebbles 7% high
        assert near(gases.in_run(row, KEY, rtol=rtol), row["value"], row["error"], slack=0.03), row
    with pytest.warns(JaxpebWarning) as caught:
        found = gases.in_run(held, KEY)
    assert (found.epsilon, found.unresolved_fraction) == (0, approx(1, abs=1e-3))
    assert any("trapped" in str(w.message) for w in caught)
    table = jaxpeb.sweep(P._replace(tau_s=0.5), rtol=0.05, gas=GAS)
    assert table.epsilon[0] == approx(rows[-1]["value"], abs=3 * table.epsilon_err[0])
    for tau_s in (0.5, 0.03):
        paths = jaxpeb.trajectories(P._replace(tau_s=tau_s), KEY, 16, gas=GAS)
        assert not paths.unresolved.any() and not paths.hit.all()
        assert (paths.radius[:, 0] > 1.6).all() and (np.nanmin(paths.radius[~paths.hit], axis=1) < 0.9).all()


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


def test_centred_velocities_and_a_sector():
    v_r, v_phi = (VELOCITY[0] + np.roll(VELOCITY[0], -1, 0)) / 2, (VELOCITY[1] + np.roll(VELOCITY[1], -1, 1)) / 2
    centred = values(jaxpeb.disk_gas([R, PHI], [v_r, v_phi], DENSITY, omega_frame=OMEGA))
    unshifted = values(jaxpeb.disk_gas([R, PHI], VELOCITY, DENSITY, omega_frame=OMEGA))
    assert np.std(centred - values(GAS)) < 0.5 * np.std(unshifted - values(GAS))
    *velocity, density = (x[:, 96:288] for x in (*VELOCITY, DENSITY))
    sector = values(jaxpeb.disk_gas([R, PHI[96:289]], velocity, density, omega_frame=OMEGA, staggered=True))
    np.testing.assert_allclose(sector[abs(AZIMUTH) < 1.5], values(GAS)[abs(AZIMUTH) < 1.5], atol=2e-3)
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
    expected = np.column_stack([0 * z, 0 * z, 0.01 * z / P.eta, np.exp(-0.5 * (z / P.h_gas) ** 2)])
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
        ({"planet": (5.2, 0)}, "must lie within the grid"),
        ({"planet": (1, 1.0)}, "is planet right"),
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
