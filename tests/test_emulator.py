"""The emulator. benchmarks/emulation.py judges it on all the held-out points."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import KEY, LAMINAR, STANDARD, UNOPTIMISED, approx, random_point, rows_of

import jaxpeb
from jaxpeb import JaxpebWarning, Params, ol18
from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point
from jaxpeb._measurements.simulation.known import gauss_rate
from jaxpeb._surrogates.formulas import baseline, network

WORDS = {"qp": 3e-7, "tau": 0.1, "eta": 1e-3, "hgas": 0.03, "alphaz": 1e-3}
CELL = {"m_planet": 0.1, "r_au": 5, "sigma": 2.0, "tau_s": 0.05, "h_gas": 0.05, "eta": -1e-3, "alpha_z": 1e-4}
uncovered = pytest.mark.filterwarnings("ignore:the emulator does not cover")


def both(p):
    beside = {"turbulence": (p.gust_x, p.gust_y, 1), "r_planet": p.r_planet}
    return *jaxpeb.emulate_rate(Params(*p[:8]), **beside), *jaxpeb.emulate(Params(*p[:8]), inflow=p.inflow, **beside)


def columns(rows):
    return Point(*np.transpose([[row.get(name, 0.0) for name in Point._fields] for row in rows]))


def beside_brute_force(case):
    """The emulator's value and error, and those of brute force."""
    if case == "rate":
        name, rows = "rate", [row for row in rows_of("local.csv") if row["inflow"] == 0]
        p = columns(rows)
        found = jaxpeb.emulate_rate(Params(*p[:8]), turbulence=(p.gust_x, p.gust_y, 1), r_planet=p.r_planet)
    else:
        name, rows = "epsilon", rows_of("efficiency.csv") + rows_of("radius_inflow.csv")
        rows = [row for row in rows if row.get("miss_depth") != 1]
        rows = [row for row in rows if (row["tau_s"] == 1 and row.get("inflow") == 1e-3) == (case == "fast inflow")]
        found = both(columns(rows))[2:]
    return *found, *np.transpose([(r[name], r[f"{name}_err"]) for r in rows])


@uncovered
@pytest.mark.parametrize("case", ["epsilon", "rate", "fast inflow"])
def test_it_matches_brute_force(case):
    value, doubt, expected, error = beside_brute_force(case)
    assert (abs(value - expected) < 0.01 * expected + 3.5 * np.hypot(doubt, error)).all()  # among 50 rows
    assert np.median(abs(value / expected - 1)) < 0.025


@uncovered
@pytest.mark.parametrize("case", ["epsilon", "rate"])
def test_its_errors_are_small(case):
    value, doubt, *_ = beside_brute_force(case)
    assert np.median(doubt / value) < 0.025


DIP, LOOSE = Params(1e-5, 1, 2e-3, 0.05, 1e-3), Params(3e-6, 5, 3e-3, 0.05, 1e-4)


@pytest.mark.parametrize("p", [DIP, LOOSE])
@pytest.mark.filterwarnings("ignore:tau_s > 1")
def test_it_beats_the_prescription_for_loose_pebbles(p):
    e, r = jaxpeb.emulate(p), jaxpeb.simulate(p, KEY, rtol=0.03)
    assert abs(e.epsilon - r.epsilon) + 3 * np.hypot(e.error, r.error) < abs(jaxpeb.efficiency(p) - r.epsilon)


@pytest.mark.parametrize("p", [DIP, LOOSE])
def test_it_matches_the_simulation_of_loose_pebbles(p):
    e, r = jaxpeb.emulate(p), jaxpeb.simulate(p, KEY, rtol=0.005)
    assert abs(e.epsilon - r.epsilon) < 3 * np.hypot(e.error, r.error)


@uncovered
def test_floats_numpy_and_jax_agree_and_stay_finite():
    p = random_point(2000, widen=1.5)
    arrays = np.array(both(p))
    assert (np.isfinite(arrays) & (arrays >= 0)).all()
    assert (arrays[2:] <= 1).all()
    np.testing.assert_allclose(jax.jit(jax.vmap(both))(p), arrays, rtol=5e-3, atol=1e-25)
    singles = [both(Point(*row)) for row in np.transpose(p)[:50].tolist()]
    np.testing.assert_allclose(np.transpose(singles), arrays[:, :50], rtol=1e-10)


def test_it_broadcasts_and_converts():
    grid = STANDARD._replace(tau_s=np.array([[0.01], [0.1]]), eta=pd.Series([1e-3, 2e-3, 3e-3]))
    for p in (grid, grid._replace(q_p=jnp.asarray(3e-7))):
        e = jaxpeb.emulate(p)
        assert e.epsilon.shape == e.error.shape == (2, 3)
        assert e.epsilon[1, 0] == approx(jaxpeb.emulate(STANDARD).epsilon, rel=1e-4)
    beside = {"r_planet": 2e-5, "turbulence": "isotropic", "inflow": 1e-5}
    by_script = ol18.emulate(**WORDS, ip=np.radians(0.2), Rp=2e-5, nvec=(1, 1, 1), inflow=1e-5)
    assert by_script == jaxpeb.emulate(STANDARD._replace(i_p=-np.radians(0.2)), **beside)
    masked = jaxpeb.emulate_rate(STANDARD._replace(tau_s=np.ma.masked_array([0.1, 0.2], [False, True])))
    assert masked.rate.mask.tolist() == [False, True]
    assert jaxpeb.emulate(STANDARD._replace(tau_s=np.array([]))).epsilon.shape == (0,)


@uncovered
def test_logarithms_and_their_gradients_are_finite_in_float32():
    def logs(x):
        return jnp.log(jnp.array(both(Point(*x))[::2]))

    p = random_point(1000)
    points = np.transpose(p._replace(r_planet=4e-5 * np.cbrt(p.q_p / 3e-6) / np.geomspace(0.1, 100, 1000)))
    gradient, value = jax.jit(
        jax.vmap(jax.jacrev(lambda x: (logs(x),) * 2, has_aux=True)), compiler_options=UNOPTIMISED
    )(points)
    assert np.isfinite(value).all()
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize("eta", [-0.01, 0, 1e-3])
@pytest.mark.parametrize("turbulence", ["vertical", (3, 2, 1)])
def test_tiny_grains_follow_gauss_without_a_warning(eta, turbulence):
    for tau_s in (1e-7, 1e-10, 1e-14):
        p = STANDARD._replace(tau_s=tau_s, eta=eta)
        assert jaxpeb.emulate_rate(p, turbulence=turbulence).rate / gauss_rate(p) == approx(1, abs=0.01)


@pytest.mark.parametrize("tau_s", [1e-8, 1e-11])
def test_the_shear_carries_tiny_grains_onto_a_large_planet_in_a_ring(tau_s):
    """The rate is the integral of 1.5 |x| over the planet's cross-section, here in a thick layer."""
    radius, p = 1e-3, Params(3e-6, tau_s, 0, 0.05, 1e-6)
    exact = 2 * radius**3 / np.sqrt(2 * np.pi * disk.vertical_variances(Point(*p))[1])
    assert jaxpeb.emulate_rate(p, r_planet=radius).rate == approx(exact, rel=0.1)


def test_the_share_of_slow_encounters_is_that_of_a_quadrature():
    s = baseline.scaled(random_point(2000))
    phase = np.linspace(0, 2 * np.pi, 2000, endpoint=False)[:, None]

    def slow(speed, gust2):
        width2 = s.critical2 + 2 * gust2
        return np.exp(-(speed**2) / width2) * np.sqrt(s.critical2 / width2)

    circular = slow(np.sqrt(s.drift2), s.gusts2[0]) * slow(np.sqrt(s.headwind2), s.gusts2[1])
    np.testing.assert_allclose(np.exp(baseline.slow_in_plane(s._replace(e2=0.0), s.critical2)), circular, atol=1e-12)

    density = np.exp(-s.i2 * np.sin(phase) ** 2 / (2 * (s.height2 + 1)))
    upright = np.average(slow(np.sqrt(s.i2) * np.cos(phase), s.gusts2[2]), axis=0, weights=density)
    found, common = np.exp(baseline.slow_upright(s, s.critical2, 1.0)), upright > 0.01
    np.testing.assert_allclose(found[common], upright[common], rtol=0.3)  # two Bessel functions, each up to 21% low


@pytest.mark.parametrize("tau_s", [0.05, 0.5, 2])
def test_encounters_are_slowest_where_the_epicycle_cancels_the_wind(tau_s):
    p = Point(1e-10, tau_s, 0.03, 0.05, 0.0, e_p=np.linspace(0, 0.1, 1001))
    s, (u, w) = baseline.scaled(p), disk.drift_velocity(p)
    assert p.e_p[np.argmax(baseline.slow_in_plane(s, s.critical2))] == approx(np.hypot(u, 2 * w), rel=0.01)


@uncovered
@pytest.mark.parametrize("q_p", [1e-10, 1e-13, 1e-16])
def test_light_planets_follow_gravitational_focusing(q_p):
    p, radius = Point(q_p, 0.3, 0.03, 0.05, 1e-5), 4e-5 * np.cbrt(q_p / 3e-6)
    speed, height2 = np.hypot(*disk.drift_velocity(p)), disk.vertical_variances(p)[1]
    exact = np.pi * (radius**2 * speed + 2 * q_p * radius / speed) / np.sqrt(2 * np.pi * height2)
    e = jaxpeb.emulate_rate(Params(*p[:8]), r_planet=radius)
    assert abs(e.rate - exact) < min(3 * e.error, 0.05 * exact)


@pytest.mark.parametrize(
    ("name", "values"), [("tau_s", (10, 20, 50)), ("h_gas", (0.15, 0.3, 0.9)), ("t_corr", (10, 20, 200))]
)
def test_outside_it_warns_and_doubts(name, values):
    edge, near, far = (STANDARD._replace(**{name: x}) for x in values)
    results = [jaxpeb.emulate_rate(edge)]
    for p in (near, far._replace(eta=jnp.asarray(far.eta))):
        with pytest.warns(JaxpebWarning, match=f"{name} is outside"):
            results.append(jaxpeb.emulate_rate(p))
    assert (np.diff([e.error / e.rate for e in results]) > 0.05).all()
    assert 0 < results[2].rate < 2 * results[0].rate


@uncovered
@pytest.mark.parametrize("tau_s", [50.0, 1e4])
@pytest.mark.parametrize("hill_radii", [1e-3, 0.25])
def test_boulders_stay_sensible(tau_s, hill_radii):
    """A rate of 1 would sweep up the whole disk in an orbit."""
    p = random_point(3000)._replace(tau_s=tau_s)
    assert (both(p._replace(r_planet=hill_radii * disk.hill_radius(p.q_p)))[0] < 1).all()


def test_it_says_where_resonances_trap_the_pebbles():
    """As they do here in the simulation and in brute force."""
    p = LAMINAR._replace(q_p=3e-5, tau_s=10)
    assert jaxpeb.emulate_rate(p).rate > 0
    with pytest.warns(JaxpebWarning, match="resonances can trap"):
        jaxpeb.emulate(p)


@uncovered
def test_impossible_values_raise_or_give_nan():
    with pytest.raises(ValueError, match="0 < q_p < 1"):
        jaxpeb.emulate(STANDARD._replace(q_p=-1e-7))
    with pytest.raises(ValueError, match=r"nvec must be \(x, y, 1\)"):
        ol18.emulate(**WORDS, nvec=(1, 1, 2))
    assert np.isnan(jax.jit(jaxpeb.emulate)(STANDARD._replace(eta=-1e-3))).all()
    with pytest.warns(JaxpebWarning, match="qp = 0 catches nothing"):
        e = ol18.emulate(**WORDS | {"qp": np.array([3e-7, 0, -1e-7, np.nan]), "eta": -1e-3})
    np.testing.assert_allclose(e.epsilon, [jaxpeb.emulate(STANDARD).epsilon, 0, np.nan, np.nan], rtol=1e-10)
    with pytest.raises(TypeError, match="unknown keyword 'hP'"):
        ol18.emulate(**WORDS, hP=1e-3)
    with pytest.raises(TypeError, match="needs the keywords eta, hgas, alphaz"):
        ol18.emulate(qp=3e-7, tau=0.1)


def test_the_accretion_rate_is_the_rate_in_physical_units():
    u, constants = map(pytest.importorskip, ("astropy.units", "astropy.constants"))
    mass, star, r = 0.1 * u.M_earth, 0.5 * u.M_sun, 5 * u.au
    radius = (3 * mass / (4 * np.pi * 4 * u.g / u.cm**3)) ** (1 / 3)
    rate = jaxpeb.emulate_rate(Params(mass / star, 0.05, -1e-3, 0.05, 1e-4, e_p=0.03), r_planet=radius / r).rate
    expected = (rate * 2 * u.g / u.cm**2 * np.sqrt(constants.G * star * r)).to_value(u.M_earth / u.yr)
    plain = CELL | {"m_star": 0.5, "density": 4, "e_p": 0.03}
    units = {
        "m_planet": mass.to(u.kg),
        "r_au": r.to(u.cm),
        "sigma": 20 * u.kg / u.m**2,
        "density": 4000 * u.kg / u.m**3,
    }
    for found in (jaxpeb.accretion_rate(**plain), jaxpeb.accretion_rate(**plain | units)):
        assert found == approx(expected, rel=1e-5, abs=0)
    slope = jax.jit(jax.grad(lambda sigma: jaxpeb.accretion_rate(**plain | {"sigma": sigma})))(2.0)
    assert slope == approx(expected / 2, rel=1e-3, abs=0)
    for name, bad in {"sigma": -1, "density": 3000, "m_planet": 0, "r_au": 1 * u.yr}.items():
        with pytest.raises(ValueError, match=name):
            jaxpeb.accretion_rate(**CELL | {name: bad})


def test_the_accretion_rate_takes_a_labelled_disk():
    r = xr.DataArray([1.0, 5.0], dims="r")
    tau_s, sigma = (
        xr.DataArray([[2e-6, 0.1], [1e-3, 3]], dims=("size", "r")),
        xr.DataArray([[0, 1], [2, 3]], dims=("r", "size")),
    )
    found = jaxpeb.accretion_rate(**CELL | {"r_au": r, "tau_s": tau_s, "sigma": sigma.assign_attrs(units="g/cm2")})
    assert found.isel(r=1, size=0) == approx(jaxpeb.accretion_rate(**CELL | {"tau_s": 0.1}), rel=1e-10, abs=0)
    assert found.isel(r=0, size=0) == 0


def test_the_weights_are_small_plain_data():
    assert network.WEIGHTS.stat().st_size < 400_000
    assert network.document()["format_version"] == network.FORMAT_VERSION


def test_a_diverged_fit_does_not_replace_the_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(network, "WEIGHTS", tmp_path / "weights.json")
    with pytest.raises(ValueError, match="diverged"):
        network.save({"rate": [network.DenseLayer(np.ones((1, 1)), np.array([np.nan]))]}, "")
    assert not network.WEIGHTS.exists()


def test_predict_prints_it(command):
    out = command("predict --json --inflow 1e-5 --r-planet 2e-5 --turbulence isotropic")[0]
    beside = {"r_planet": 2e-5, "turbulence": "isotropic"}
    assert out["emulator"] == jaxpeb.emulate(STANDARD, inflow=1e-5, **beside)._asdict()
    assert out["rate_emulator"] == jaxpeb.emulate_rate(STANDARD, **beside)._asdict()
    assert out["rate"] == approx(jaxpeb.rate_R(STANDARD, **beside), rel=1e-5)
    assert "Sigma r^2 Omega; emulator" in command("predict --turbulence laminar")[0]
