"""Impacts, maps, torques and paths."""

import pickle
from functools import partial

import gases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import DATA, KEY, LAMINAR, STANDARD, approx, honest, migrated, near, params_of, resuming, rows_of
from pebbles import expected_torque, speed_and_spin, torque_at

import jaxpeb
from jaxpeb._interface.plots.paths import drift_curve

TORQUES, IMPACTS = rows_of("torque.csv"), rows_of("impacts.csv")
RING = jaxpeb.Params(3e-6, 0.1, 0, 0.05, 1e-4)
KEYS = jax.random.split(KEY, 50)


@pytest.mark.parametrize("row", IMPACTS)
def test_impacts_match_brute_force(row):
    hits = jaxpeb.impacts(params_of(row), KEY, 4000, **gases.keywords_in(row))
    mean, error = speed_and_spin(row, hits)
    assert (abs(mean - [row["speed"], row["spin"]]) < 0.005 + 3 * np.hypot(error, [0, row["spin_err"]])).all()
    assert abs(hits.weight.sum() - row["rate"]) < 0.02 * row["rate"] + 3 * np.hypot(hits.error, row["rate_err"])
    assert len(hits.weight) == approx(4000, rel=0.2)
    assert hits.n > len(hits.weight) and not hits.unresolved
    np.testing.assert_allclose(np.linalg.norm(hits.position, axis=1), row["r_planet"], rtol=1e-5)


def test_impacts_wait_for_loose_pebbles_to_spiral_in():
    p = jaxpeb.Params(1e-8, 10, 0.01, 0.05, 0)
    hits, rate = jaxpeb.impacts(p, KEY, 1000, r_planet=1e-6), jaxpeb.simulate_rate(p, KEY, r_planet=1e-6)
    assert abs(hits.weight.sum() - rate.rate) < 0.015 * rate.rate + 3 * np.hypot(hits.error, rate.error)


def test_impacts_need_a_radius_and_known_values():
    with pytest.raises(ValueError, match="needs the planet's radius"):
        jaxpeb.impacts(STANDARD, KEY)
    with pytest.raises(TypeError, match="does not work under jit"):
        jax.jit(lambda key: jaxpeb.impacts(STANDARD, key, r_planet=1e-5))(KEY)


@pytest.mark.parametrize(("p", "turbulence"), [(STANDARD, "vertical"), (RING, "isotropic")])
def test_the_density_is_1_far_from_the_planet_and_lower_in_its_wake(p, turbulence):
    hill = (p.q_p / 3) ** (1 / 3)
    x, y = hill * np.array([-12, -8, -0.5, 0.5, 8, 12]), hill * np.array([-3, -1, 1, 3])
    sigma, error = map(np.asarray, jaxpeb.pebble_density(p, KEY, x, y, 8192, turbulence=turbulence)[:2])
    assert (abs(sigma[[0, -1]] - 1) < 0.01 + 3.5 * error[[0, -1]]).all()  # for six cells
    assert error[[0, -1]].max() < 0.05 and sigma[2, 0] < 0.8


def test_the_density_is_1_everywhere_in_gauss_limit():
    edges = 2e-3 * np.linspace(-1, 1, 7)
    sigma, error = jaxpeb.pebble_density(jaxpeb.Params(1e-7, 1e-4, 5e-3, 0.1, 1e-3), KEY, edges, edges, 8192)[:2]
    assert (abs(sigma - 1) < 0.01 + 4 * error).all() and error.max() < 0.05  # for 36 cells


def test_the_default_map_can_be_read_and_a_poor_one_says_so():
    p, edges = jaxpeb.Params(1e-9, 0.01, 1e-3, 0.05, 1e-3), 3 * (1e-9 / 3) ** (1 / 3) * np.linspace(-1, 1, 33)
    poor, found = (jaxpeb.pebble_density(p, KEY, edges, edges, n, turbulence="isotropic") for n in (1000, None))
    assert (poor.n, poor.unresolved) == (1024, 0) and np.median(found.error) < 0.07
    assert np.median(found.sigma) == approx(1, abs=0.03)
    for sigma, error, *_ in (poor, found):
        assert ((1 - sigma) / error).max() < 4.5  # for 1,024 cells


@pytest.mark.slow
def test_the_accelerators_path_has_a_ledger(accelerator):
    edges = np.array([-0.01, 0, 0.01]) + 0.012
    expected = jaxpeb.pebble_density(LAMINAR._replace(eta=0.03), KEY, edges, edges, 512)
    accelerator()
    found = jaxpeb.pebble_density(LAMINAR._replace(eta=0.03), KEY, edges, edges, 512)
    np.testing.assert_allclose(found.sigma, expected.sigma, rtol=0.01)


@pytest.mark.slow
def test_a_maps_errors_are_honest():
    edges = np.array([-0.01, 0.01])
    maps = (jaxpeb.pebble_density(STANDARD, key, edges + 0.015, edges, 512) for key in KEYS)
    assert honest((sigma[0, 0], error[0, 0]) for sigma, error, *_ in maps)


@pytest.mark.parametrize(
    ("x", "message"),
    [([0.0], "two or more"), ([0.01, 0], "increasing"), ([0, 2], "x_edges"), (np.linspace(0, 0.1, 10**6), "cells")],
)
def test_faulty_edges_are_refused(x, message):
    with pytest.raises(ValueError, match=message):
        jaxpeb.pebble_density(STANDARD, KEY, x, [0, 0.01])


@pytest.mark.parametrize("row", TORQUES)
def test_the_torque_matches_brute_force(row):
    atol = 0.05 * expected_torque(TORQUES[0])[0] * (row["alpha_z"] > 0)
    found = torque_at(row, KEY, rtol=0.03, atol=atol)
    assert found.error <= max(0.03 * abs(found.torque), atol)
    assert near(found, *expected_torque(row), slack=0.03)


def test_the_torques_errors_are_honest():
    assert honest(torque_at(TORQUES[0], key, n=2048)[:2] for key in KEYS)


@pytest.mark.slow
def test_the_torque_works_under_jit_and_vmap_and_has_no_derivative():
    def torque(q_p):
        return jaxpeb.simulate_torque(params_of(TORQUES[0])._replace(q_p=q_p), KEY, n=20_000)

    found = jax.jit(jax.vmap(torque))(jnp.array([TORQUES[0]["q_p"], TORQUES[1]["q_p"], -1]))
    for k in (0, 1):
        assert near(jaxpeb.Torque(*(x[k] for x in found)), *expected_torque(TORQUES[k]), slack=0.03)
    assert np.isnan(found.torque[2])
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda q_p: torque(q_p).torque)(3e-6)


def test_the_torque_as_a_command_and_in_a_sweep(command, tmp_path):
    row = TORQUES[2]
    flags = " ".join(f"--{name.replace('_', '-')} {row[name]}" for name in jaxpeb.Params._fields)
    found = command(f"torque {flags} --rtol 0.1 --json")[0]
    assert found["torque"] == torque_at(row, jax.random.key(0), rtol=0.1, r_planet=0.0).torque
    (out := tmp_path / "out.csv").write_bytes((DATA / "sweep_v4.csv").read_bytes())
    points = params_of(row)._replace(tau_s=[0.089, row["tau_s"]])
    with resuming("sweep_v4.csv"):
        table = jaxpeb.sweep(points, out, quantity="torque", rtol=0.1, seed=7)
    assert migrated(out, "sweep_v4.csv")
    assert abs(table.torque[1] - found["torque"]) < 3 * np.hypot(table.torque_err[1], found["error"])
    with pytest.raises(ValueError, match="inner_cut"):
        jaxpeb.sweep(points, out, quantity="torque", rtol=0.1, seed=7, inner_cut=0.2)


@pytest.mark.parametrize(
    "options", [{}, {"quantity": "rate"}, pytest.param({"gas": jaxpeb.Gas()}, marks=pytest.mark.slow)], ids=str
)
def test_velocities_are_the_rates_of_change_of_the_positions(options):
    paths = jax.device_get(jaxpeb.trajectories(LAMINAR._replace(e_p=5e-3, i_p=2e-3), KEY, **options))
    position, velocity = np.array([paths.x, paths.y, paths.z]), np.array([paths.v_x, paths.v_y, paths.v_z])
    close = (np.linalg.norm(position, axis=0)[:, 1:] < 0.02) & (np.diff(paths.t) > 0.02)
    moved = np.diff(position)[:, close] / np.diff(paths.t)[close]
    mean = (velocity[..., 1:] + velocity[..., :-1])[:, close] / 2
    assert close.sum() > 100
    assert np.median(np.linalg.norm(moved - mean, axis=0) / np.linalg.norm(mean, axis=0)) < 0.01


def test_the_weights_of_paths_in_a_ring_sum_to_its_rate():
    row = rows_of("local.csv")[4]
    paths = [jaxpeb.trajectories(RING, key, quantity="rate", turbulence="isotropic") for key in KEYS]
    rates = np.array([np.sum(np.where(x.hit, x.weight, 0)) for x in paths])
    assert rates.mean() == approx(row["rate"], abs=3 * rates.std(ddof=1) / len(rates) ** 0.5)
    assert rates.std() < row["rate"]


def test_the_first_few_paths_are_a_fair_sample_and_a_copy_keeps_all_fields():
    runs = [jaxpeb.trajectories(LAMINAR, key, sampling="plain") for key in KEYS]
    # The mean direction of 4 out of 32 evenly spread ones has a mean square of (1 - 3/31) / 4. Of neighbours it is 1.
    squares = [abs(np.exp(1j * np.asarray(paths.azimuth)[:4, 0]).mean()) ** 2 for paths in runs]
    assert np.mean(squares) == approx(7 / 31, abs=3 * np.std(squares) / len(squares) ** 0.5)
    paths = runs[0]
    assert len(paths) == 12
    for copy in (
        pickle.loads(pickle.dumps(paths)),
        jax.jit(lambda x: x)(paths),
        paths._replace(t=0),
        paths._make(paths),
    ):
        np.testing.assert_array_equal(copy.weight, paths.weight)


def test_the_drift_is_drawn_without_gaps_or_corners():
    t = np.linspace(0, 600, 13)  # with more than half a lap in some steps
    radius = 1.06 - 2e-4 * t
    azimuth = np.angle(np.exp(1j * (1e4 * (radius**-0.5 - radius[0] ** -0.5) - t)))
    across, up = drift_curve(t, azimuth, radius)
    exact = 1e4 * (up**-0.5 - radius[0] ** -0.5) - (radius[0] - up) / 2e-4
    assert np.nanmax(abs(np.angle(np.exp(1j * (across - exact))))) < 0.01
    (breaks,) = np.nonzero(np.isnan(across))
    assert len(breaks) > 1 and (abs(across[[*breaks - 1, *breaks + 1]]) >= np.pi).all()


@pytest.mark.slow
def test_the_rate_command_draws_paths_over_the_density(command, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpeb._interface.cli.rate.pebble_density", partial(jaxpeb.pebble_density, n=2000))
    command("rate --q-p 3e-8 --tau-s 0.01 --eta 0.02 -n 1000 --plot")
    assert (tmp_path / "density.png").stat().st_size > 20_000
