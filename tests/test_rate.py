"""`simulate_rate`, and the other jobs on rates. benchmarks/rates.py runs the long versions."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import (
    DATA,
    KEY,
    LAMINAR,
    ROOT,
    SEOM,
    STANDARD,
    approx,
    migrated,
    params_of,
    random_point,
    resuming,
    rows_of,
    setup_of,
)
from scipy import integrate, linalg, special, stats

import jaxpeb
from jaxpeb import JaxpebWarning, Params
from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime import devices
from jaxpeb._base.runtime.trees import first
from jaxpeb._engine import compiled, program
from jaxpeb._flight.common import linear, noise
from jaxpeb._flight.common.scales import AUTO, LAP, Settings
from jaxpeb._flight.influx.cube.slowing import slowed
from jaxpeb._flight.influx.entry import Dice, Uniforms
from jaxpeb._flight.influx.infall import infall
from jaxpeb._flight.tuned.integrator.pebble import advance, vacant
from jaxpeb._flight.tuned.rate.model import build_model
from jaxpeb._flight.tuned.rate.sampler import RateSampler
from jaxpeb._measurements.simulation import ensemble
from jaxpeb._measurements.simulation.known import gauss_rate

REFERENCE = rows_of("local.csv")
RING = Params(3e-6, 0.1, 0, 0.05, 1e-4)
SAMPLER = RateSampler()
ignore_unresolved = pytest.mark.filterwarnings("ignore:.*unresolved")


def rate_of(row, key=KEY, **options):
    beside = {"r_planet": row["r_planet"], "inflow": row["inflow"], "turbulence": (row["gust_x"], row["gust_y"], 1)}
    return jaxpeb.simulate_rate(params_of(row), key, **beside, **options)


def model_at(p):
    return SAMPLER.unpack(first(ensemble.measure([setup_of(p, 128)], SAMPLER)).model)


def matches(r, expected, error=0.0, slack=0.02):
    return abs(r[0] - expected) < slack * expected + 3 * np.hypot(r[1], error)


@ignore_unresolved
@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: "-".join(f"{x:g}" for x in params_of(row)))
def test_reference_rows(row):
    assert matches(rate_of(row, rtol=0.01 if row["alpha_z"] == 0 else 0.05), row["rate"], row["rate_err"])


@pytest.mark.slow
@pytest.mark.parametrize("row", [REFERENCE[k] for k in (2, 7, 13, 14)])
def test_reference_rows_in_float64(row, x64):
    r = rate_of(row, rtol=0.02)
    assert r.rate.dtype == np.float64
    assert matches(r, row["rate"], row["rate_err"])


@pytest.mark.parametrize("row", rows_of("local_eccentric.csv"), ids=lambda row: f"{row['e_p']:g}")
def test_no_short_run_misses_the_meetings_after_the_planet_turns_back(row):
    """They give up to a fifth of the rate. Without an aim of their own most keys miss them, with a small error."""
    for key in jax.random.split(KEY, 12):
        assert matches(rate_of(row, key, rtol=0.03), row["rate"], row["rate_err"])


def test_no_short_run_misses_the_meetings_where_an_inclined_planet_turns_back():
    """Pebbles then come from the side, and give a sixth of Gauss's rate. The rms of 50 pulls is itself good to 0.1."""
    p = Params(1e-7, 1e-5, 3e-3, 0.1, 1e-3, i_p=0.015)
    expected = gauss_rate(p) * special.i0e((p.i_p / (2 * p.h_gas)) ** 2)  # the mean density along the orbit
    rate, error = np.transpose([jaxpeb.simulate_rate(p, key, rtol=0.04)[:2] for key in jax.random.split(KEY, 50)])
    assert np.sqrt(np.mean(((rate - expected) / error) ** 2)) == approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("change", "turbulence"), [({"eta": -2e-3}, "vertical"), ({"eta": 0}, "isotropic"), ({"e_p": 0.01}, (3, 2, 1))]
)
def test_gauss_limit(change, turbulence):
    p = STANDARD._replace(q_p=1e-6, tau_s=1e-5, alpha_z=1e-4, **change)
    assert matches(jaxpeb.simulate_rate(p, KEY, rtol=0.007, turbulence=turbulence), gauss_rate(p), slack=0.01)


def test_gauss_limit_holds_in_a_cube_so_small_that_the_pull_draws_pebbles_in_from_downstream():
    p = Point(1e-6, 1e-5, 0, 0.1, 1e-6, i_p=3e-3, gust_x=1, gust_y=1)
    r = first(ensemble.measure([setup_of(p, 50_000, boundary=0.4)], SAMPLER)).result
    assert matches(r, gauss_rate(p), slack=0.01)


def test_focusing_on_a_tiny_planet_with_a_wide_orbit_in_float32():
    """The radius is a few last bits of the planet's position. In a sheet, R = 2 <v b>."""
    p, radius = Params(1e-10, 1, 3e-3, 0.03, 0, e_p=0.1), 1e-7
    phase, (u, w) = np.linspace(0, 2 * np.pi, 1000, endpoint=False), disk.drift_velocity(Point(*p))
    speed2 = (u - p.e_p * np.sin(phase)) ** 2 + (w - 0.5 * p.e_p * np.cos(phase)) ** 2
    expected = 2 * np.sqrt(radius**2 * speed2 + 2 * p.q_p * radius).mean()
    assert matches(jaxpeb.simulate_rate(p, KEY, rtol=0.005, r_planet=radius), expected, slack=0.01)


def test_a_point_mass_does_not_catch_fast_pebbles_by_the_error_of_a_plunge():
    """They arrive with far more than the energy that drag can take from them in a fly-by."""
    p = Params(1e-10, 4, 0.04, 0.01, 0.1, 0.1, e_p=0.1)
    with pytest.warns(JaxpebWarning):
        assert jaxpeb.simulate_rate(p, KEY, rtol=0.05, max_steps=4e6, turbulence=(1, 2.5, 1)).hits == 0


def test_the_rate_is_even_in_the_headwind_and_the_inflow_together():
    """With opposite signs these stop the drift, which raises the rate."""
    one, other, mixed = (
        jaxpeb.simulate_rate(LAMINAR._replace(q_p=3e-6, eta=a * 2e-4), key, rtol=0.01, inflow=b * 4e-5)
        for (a, b), key in zip([(1, 1), (-1, -1), (1, -1)], jax.random.split(KEY, 3), strict=True)
    )
    assert matches(one, *other[:2], slack=0)
    assert not matches(one, *mixed[:2], slack=0)


def test_the_rate_over_the_flux_is_a_small_efficiency():
    rng = np.random.default_rng(8)
    for _ in range(4):
        low, high = [-8, -3.5, -2.7, -1.5, -4, -0.5, -3.5, -3.5], [-7, -1, -2, -1, -3, 0.5, -2.5, -2.5]
        p = Params(*10 ** rng.uniform(low, high))
        e, flux = jaxpeb.simulate(p, KEY, rtol=0.03), -2 * np.pi * disk.drift_velocity(Point(*p))[0]
        assert matches(jaxpeb.simulate_rate(p, KEY, rtol=0.02), flux * e.epsilon, flux * e.error)


@pytest.mark.parametrize("setting", [{"step": 0.5}, {"boundary": 2.0}], ids=str)
@pytest.mark.parametrize(
    "p", [Point(*RING, gust_x=1, gust_y=1), Point(*LAMINAR._replace(q_p=1e-8, eta=5e-3, i_p=3e-3))]
)
def test_the_step_and_the_boundary_are_converged(p, setting):
    usual, changed = (first(ensemble.measure([setup_of(p, 50_000, **x)], SAMPLER)).result for x in ({}, setting))
    assert matches(changed, *usual[:2], slack=0.01)


WAKES = {
    "beside corotation": Point(1e-5, 1e-4, 2.5e-3, 0.03, 0),
    "the hole of a surface": Point(7e-5, 3e-5, 0, 0.09, 0.1, t_corr=0.2, r_planet=1.5e-3),
    "crowding at a node": Point(3e-7, 0.02, 0, 0.03, 0, i_p=0.012, e_p=2e-3),
    "drift ends the wake": Point(1e-6, 0.3, 2e-3, 0.03, 0),
}


@ignore_unresolved
@pytest.mark.parametrize("p", WAKES.values(), ids=WAKES)
def test_the_box_holds_the_wake(p):
    usual, whole = (first(ensemble.measure([setup_of(p, 100_000, box=x)], SAMPLER)).result for x in (AUTO, LAP))
    assert whole.error < 0.03 * whole.value
    assert matches(usual, *whole[:2], slack=0.01)


def test_slowed_launches_keep_the_moments_of_the_velocities():
    p = Point(1e-9, 0.2, 3e-3, 0.05, 0.02, e_p=4e-3, gust_x=1, gust_y=2)
    model = model_at(p)
    rng, n = np.random.default_rng(3), 200_000
    uniform, unit = Uniforms(*rng.random((8, n))), tuple(rng.normal(size=(7, n)))
    dice, weight = slowed(model.influx, Dice(0, uniform, rng.uniform(0, 2 * np.pi, n), 0, unit[:4], unit[4:]))
    drawn = (*dice.planar[:2], dice.vertical[1])
    assert np.var(drawn) < 0.8
    for power, exact in enumerate((1, 0, 1)):
        terms = np.array(weight, float) * np.array(drawn) ** power
        assert (abs(terms.mean(axis=1) - exact) < 4 * terms.std(axis=1) / np.sqrt(n)).all()


def test_gusts_that_bring_pebbles_back_give_the_brute_force_rate():
    """A cube would be a sixth too low."""
    (row,) = rows_of("local_echo.csv")
    assert matches(rate_of(row, rtol=0.02), row["rate"], row["rate_err"])


@pytest.mark.parametrize("tau_s", [1e-3, 0.03, 10])
def test_the_infall_is_the_pull_that_drag_has_not_yet_forgotten(tau_s):
    """On random straight ways in, from tight pebbles to ballistic ones. Two nodes are good to about a tenth."""
    rng, p = np.random.default_rng(5), Point(1e-12, tau_s, 0, 0.03, 0)
    for _ in range(20):
        place, velocity = rng.normal(size=(2, 3)) * [[1e-3], [0.05]]
        velocity *= -np.sign(place @ velocity)
        time = np.geomspace(1e-8, 20 * tau_s, 5000)[:, None]
        way = place - time * velocity
        pull = -p.q_p * way / np.linalg.norm(way, axis=1, keepdims=True) ** 3
        exact = integrate.trapezoid(pull * np.exp(-time / tau_s), time, axis=0)
        assert np.linalg.norm(np.array(infall(p, place, velocity)) - exact) < 0.15 * np.linalg.norm(exact)


def test_every_point_of_the_range_has_a_box():
    p = random_point(6000, widen=1)
    p = p._replace(eta=p.eta * np.resize([1, 0.01, 0], 6000))  # rings too
    numbers = jax.jit(jax.vmap(lambda p: build_model(p, Settings()).numbers))(p)
    assert np.isfinite(numbers).all()


def test_crowding_at_a_node_takes_the_lap_unless_gusts_scatter_it():
    """Without gusts the lap is 2.1 ± 0.3% above the cube, and at alpha_z = 4e-4 only 0.5 ± 0.4%.

    The estimate has to lie above both, and has to allow the cube in gusts that are ten times stronger.
    """
    p = Point(8e-8, 0.08, 0, 0.024, 0, t_corr=0.8, i_p=0.014, e_p=0.012)
    calm, gusty, strong = (model_at(p._replace(alpha_z=alpha_z)) for alpha_z in (0, 4e-4, 4e-3))
    assert calm.influx.in_lap and calm.influx.wake > 0.021 and not strong.influx.in_lap
    assert 0.005 < gusty.influx.wake < calm.influx.wake  # the estimate errs towards the lap


def test_the_cube_is_used_only_where_the_lap_has_given_the_same():
    """benchmarks/boxes.csv has both at random points. A rule that is changed has to keep this."""
    table = np.genfromtxt(ROOT / "benchmarks" / "boxes.csv", delimiter=",", names=True)
    table = table[(table["cube_err"] < 0.03 * table["cube"]) & (table["lap_err"] < 0.05 * table["lap"])]
    p = Point(*(table[name].astype(np.float32) for name in Point._fields))
    in_lap = jax.jit(jax.vmap(lambda p: SAMPLER.unpack(SAMPLER.build_model((p, Settings()))).influx.in_lap))(p) > 0
    excess = abs(table["lap"] - table["cube"]) - 0.01 * table["cube"]
    wrong = excess > 3.5 * np.hypot(table["lap_err"], table["cube_err"])  # by chance at one point in 2,000
    assert (~in_lap).sum() > 100
    assert wrong.sum() > 100
    assert in_lap[wrong].all()


CLIFF = Params(1.0687858e-8, 0.29766, -6.08671e-4, 0.0180932, 5.32178e-5, 3.66483, 0.049281, 8.984e-4)
AT_THE_CLIFF = {"r_planet": 2.841e-7, "turbulence": (2.3951, 0.67399, 1), "rtol": 0.02, "max_steps": 6e7}


@pytest.mark.parametrize("i_p", [0.049281, 0.049408])
def test_a_lap_that_cannot_be_afforded_gives_way_to_the_cube(i_p):
    with pytest.warns(JaxpebWarning, match="lap cannot be afforded .* wake may change it by 2"):
        r = jaxpeb.simulate_rate(CLIFF._replace(i_p=i_p), KEY, **AT_THE_CLIFF)
    assert matches(r, 2.63e-12, 0.05e-12, slack=0)
    assert 0.024 < r.error / r.rate < 0.04


def test_a_sweep_has_the_wake_in_its_error_too():
    with pytest.warns(JaxpebWarning, match="doubt about their box"):
        table = jaxpeb.sweep(CLIFF, quantity="rate", **AT_THE_CLIFF)
    assert 0.024 < table.rate_err[0] / table.rate[0] < 0.04


def test_users_can_ask_for_the_lap(command, tmp_path):
    with pytest.warns(JaxpebWarning) as caught:
        assert jaxpeb.simulate_rate(CLIFF, KEY, box="lap", **AT_THE_CLIFF | {"max_steps": 1e6}).hits == 0
    assert not any("afforded" in str(warning.message) for warning in caught)
    p, out = Params(3e-8, 0.1, 5e-3, 0.03, 0), tmp_path / "out.csv"
    auto, lap = (jaxpeb.simulate_rate(p, KEY, n=20_000, box=box) for box in ("auto", "lap"))
    assert lap.hits != auto.hits
    assert matches(auto, *lap[:2], slack=0.01)
    assert command("rate --q-p 3e-8 --eta 5e-3 --alpha-z 0 -n 20000 --box lap --json")[0]["rate"] == lap.rate
    assert jaxpeb.sweep(p, out, quantity="rate", n=1000, box="lap").extra["box"].tolist() == ["lap"]
    with pytest.raises(ValueError, match="box = lap, not auto"):
        jaxpeb.sweep(p, out, quantity="rate", n=1000)
    out.write_bytes((DATA / "sweep_v3.csv").read_bytes())
    with pytest.raises(ValueError, match="box = auto, not lap"):
        jaxpeb.sweep(out, out, quantity="rate", rtol=0.05, seed=7, box="lap")
    with pytest.raises(ValueError, match="box is a setting of rate, and not of epsilon"):
        jaxpeb.sweep(p, box="lap")


@pytest.mark.parametrize("row", [REFERENCE[4], REFERENCE[14]], ids=["split", "aimed"])
def test_errors_are_honest(row):
    """The scatter of 50 values is itself good to 10%, so 30% is three standard errors."""
    runs = np.array([rate_of(row, key, n=4096)[:2] for key in jax.random.split(KEY, 50)])
    assert runs[:, 0].std(ddof=1) / np.sqrt(np.mean(runs[:, 1] ** 2)) == approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("sampler", "p"),
    [(SAMPLER, Point(3e-7, 0.8, 0, 0.05, 1e-2, gust_x=1, gust_y=1)), (SEOM, STANDARD._replace(tau_s=0.02, e_p=5e-3))],
    ids=["rate", "epsilon"],
)
def test_copies_stay_with_their_pebble_however_the_lanes_are_refilled(sampler, p, monkeypatch):
    """One worker draws several queues in a row, and lanes fall idle between them. Five draw one each."""
    totals = []
    for cores in (1, 5):
        monkeypatch.setattr(devices, "cores", lambda cores=cores: cores)
        totals.append(ensemble.measure([setup_of(p, 16_000)], sampler).totals)
    jax.tree.map(np.testing.assert_array_equal, *totals)


@pytest.mark.parametrize("case", [(1e-5, 0.1, 1, 1), (0.1, 1.0, 3, 0), (1.0, 1.0, 0, 2), (10.0, 10.0, 1, 1)])
def test_gusts_in_the_plane_have_the_exact_moments_in_float32(case):
    tau_s, t_corr, *gusts = case
    p = Point(1e-7, tau_s, 0, 1.0, t_corr, t_corr, gust_x=gusts[0], gust_y=gusts[1])  # sigma_z = 1
    ladder = jax.device_get(jax.jit(linear.gust_ladder)(*map(jnp.float32, case)))
    drag, fading = 1 / tau_s, -1 / t_corr
    drift = np.array([[fading, 0, 0, 0], [0, fading, 0, 0], [drag, 0, -drag, 2], [0, drag, -0.5, -drag]])
    exact = linalg.solve_continuous_lyapunov(drift, 2 * fading * np.diag([*np.square(gusts), 0, 0]))
    np.testing.assert_allclose(ladder.stationary, exact, atol=1e-3 * exact.max())
    np.testing.assert_allclose(disk.planar_variances(p), np.diag(exact)[2:], rtol=1e-6, atol=1e-12)
    rung = np.searchsorted(linear.STEPS, 1e4)
    assert ladder.noise[0, 0, rung] ** 2 / (2 * linear.STEPS[rung]) == approx(disk.radial_diffusivity(p), rel=0.005)


@pytest.mark.slow
def test_pebbles_diffuse_at_the_radial_diffusivity():
    """The integrator's own steps, far from a planet of no mass to speak of. 0.7% is the standard error."""
    p, n = Point(1e-20, 0.5, 0, 0.05, 1e-3, gust_x=1, gust_y=2), 40_000
    setup = setup_of(p)
    model = SAMPLER.unpack(program.build_model(setup.given, (), sampler=SAMPLER, layout=compiled.layout()))
    model = model._replace(influx=model.influx._replace(in_lap=0.0, half_side=1e6))
    stride = model.ladder.stride(linear.rung_below(jnp.float32(2)))

    def positions(number):
        pebble = vacant(jnp.zeros(()), model.ladder)._replace(
            seed=noise.threefry((jnp.uint32(1), jnp.uint32(2)), number)
        )
        pebble = pebble._replace(state=pebble.state._replace(separation=(0.0, 1e3, 0.0)))
        pebble = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), pebble)

        def step(pebble, _):
            pebble = advance(model, pebble._replace(stride=stride))[0]
            return pebble, pebble.state.motion.x

        return jax.lax.scan(step, pebble, length=150)[1]

    x = np.asarray(jax.jit(jax.vmap(positions))(jnp.arange(n)))
    assert (x[:, -1] - x[:, 9]).var() / (2 * 280) == approx(disk.radial_diffusivity(p), rel=3 * 0.007 + 0.005)


def test_six_normals_are_normal_and_uncorrelated():
    n = 200_000
    draws = np.array(noise.six_normals((jnp.uint32(1), jnp.uint32(2)), jnp.arange(n)))
    assert min(stats.kstest(series, "norm").pvalue for series in draws) > 1e-3
    for moment in (draws, draws**2):
        assert np.abs(np.corrcoef(moment) - np.eye(6)).max() < 4 / np.sqrt(n)


def test_it_stops_and_warns_as_simulate_does():
    with pytest.warns(JaxpebWarning, match="cap on work, max_steps = 100000"):
        jaxpeb.simulate_rate(RING, KEY, rtol=1e-3, max_steps=1e5)
    with pytest.warns(JaxpebWarning, match="simulate_rate is much quicker"):
        jaxpeb.simulate(STANDARD, KEY, rtol=1e-3, max_steps=1e5)
    with pytest.warns(JaxpebWarning, match="no hits: rate <"):
        r = jaxpeb.simulate_rate(Params(1e-10, 1, 0.04, 0.03, 0), KEY, n=500)
    assert r.rate == 0 < r.error < r.upper_limit
    with pytest.warns(JaxpebWarning, match="gust_x = 4 is outside the validated range, 0 to 3"):
        jaxpeb.simulate_rate(RING, KEY, n=500, turbulence=(4, 0, 1))
    with pytest.warns(JaxpebWarning, match="unresolved .* a rate of"):
        held = jaxpeb.simulate_rate(STANDARD._replace(alpha_z=1e-4, i_p=0.02), KEY, n=30_000, r_planet=0)
    assert held.unresolved_rate > 0.3 * held.rate


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"eta": -1}, {}, "-1 < eta < 1"),
        ({"tau_s": [0.1, 0.2]}, {}, "single number"),
        ({}, {"turbulence": "laminar"}, r"turbulence must be \(x, y, 1\)"),
        ({}, {"turbulence": (1, -1, 1)}, "turbulence must be in the range"),
        ({}, {"turbulence": (1, 1)}, "three numbers"),
        ({}, {"box": "cube"}, "box must be"),
        ({}, {"r_planet": 0.1}, "beyond the Hill radius"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(ValueError, match=message):
        jaxpeb.simulate_rate(RING._replace(**change), KEY, **options)


@pytest.mark.slow
def test_jit_vmap_and_grad():
    def log_rate(q_p, upright):
        return jnp.log(jaxpeb.simulate_rate(RING._replace(q_p=q_p), KEY, n=20_000, turbulence=(0, 0, upright)).rate)

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_rate)))(jnp.array([3e-6, -1, 3e-6]), jnp.array([1.0, 1, 2]))
    assert value[0] == approx(log_rate(3e-6, 1.0), abs=0.03)
    assert slope[0] * 3e-6 == approx(
        jaxpeb.sensitivity(RING, KEY, 0.02, wrt=["q_p"], quantity="rate").slope.q_p, abs=0.15
    )
    assert np.isnan([value[1:], slope[1:]]).all()


@pytest.mark.slow
def test_the_accelerators_path_gives_the_same(accelerator):
    accelerator()
    for row in (REFERENCE[7], REFERENCE[14]):
        assert matches(rate_of(row, rtol=0.04), row["rate"], row["rate_err"])


def test_slopes_at_a_pressure_maximum_follow_gauss():
    p = Params(1e-6, 1e-4, 0, 0.05, 1e-3)
    s = jaxpeb.sensitivity(p, KEY, atol=0.04, quantity="rate", turbulence="isotropic")
    expected = [np.log(gauss_rate(p._replace(**{k: x * 1.001})) / gauss_rate(p)) / 1e-3 for k, x in p._asdict().items()]
    assert (abs(np.subtract(s.slope, expected)) <= 3 * np.array(s.error)).all()
    assert s.error.eta == 0 < s.error.q_p <= 0.04
    assert jax.grad(lambda eta: jaxpeb.simulate_rate(p._replace(eta=eta), KEY, n=1000).rate)(0.0) == 0


def test_a_sweep_of_rates_has_its_own_format_and_resumes(tmp_path):
    p, out = RING._replace(eta=[0, -1e-3, 1e-3]), tmp_path / "out.csv"
    out.write_bytes((DATA / "sweep_v3.csv").read_bytes())
    with resuming("sweep_v3.csv"):
        table = jaxpeb.sweep(p, out, quantity="rate", turbulence="isotropic", rtol=0.05, seed=7)
    assert migrated(out, "sweep_v3.csv")
    assert (table.epsilon, table.extra["gust_y"].tolist()) == (None, [1, 1, 1])
    assert matches((table.rate[0], table.rate_err[0]), REFERENCE[4]["rate"])
    assert jaxpeb.sweep(out, quantity="rate", rtol=0.05, seed=7).rate[2] == jaxpeb.read_table(out).rate[2]
    with pytest.raises(ValueError, match="its quantity is not epsilon"):
        jaxpeb.sweep(STANDARD, out)
    with pytest.raises(ValueError, match="vertical turbulence only"):
        jaxpeb.sweep(STANDARD, quantity="torque", turbulence="isotropic")
    with pytest.raises(ValueError, match="method is a setting of epsilon, and not of rate"):
        jaxpeb.sweep(STANDARD, quantity="rate", method="hybrid")


@pytest.mark.slow
def test_constants_come_back_from_a_table_of_rates(x64):
    rng, truth = np.random.default_rng(3), jaxpeb.Constants(A_3=0.42, a_turb=0.6)
    p = Params(*10 ** rng.uniform([-10, -2, -4, -1.5, -4], [-7, 0, -2.5, -1, -1.5], (200, 5)).T)
    rate = np.asarray(jaxpeb.rate_R(p, truth, turbulence=(2, 1, 1)))
    extra = {"rate": rate * np.exp(0.02 * rng.normal(size=200)), "rate_err": 0.02 * rate, "gust_x": 2.0, "gust_y": 1.0}
    fit = jaxpeb.refit(jaxpeb.Table(p._replace(eta=p.eta * rng.choice([-1, 1], 200)), extra=extra), ["A_3", "a_turb"])
    assert abs(fit.constants.a_turb - truth.a_turb) < 3 * fit.errors.a_turb < 0.05


def test_the_commands(command):
    out, _ = command("rate --eta -1e-3 --turbulence 2,1,1 -n 5000 --json")
    r = jaxpeb.simulate_rate(STANDARD._replace(eta=-1e-3), KEY, n=5000, turbulence=(2, 1, 1))
    assert {name: out[name] for name in r._fields} == r._asdict()
    assert out["prescription"] == approx(jaxpeb.rate_R(STANDARD, turbulence=(2, 1, 1)), rel=1e-5)
    assert "+/-" in command("rate --eta 0 --rtol 0.1")[0]
    assert "dln(rate)" in command("sensitivity --quantity rate --eta 0 --wrt q_p --atol 0.2")[0]
    Path("grid.toml").write_text("q_p = 3e-6\ntau_s = 0.1\neta = [0, -1e-3]\nh_gas = 0.05\nalpha_z = 1e-4\ngust_x = 2")
    command("sweep grid.toml --out rates.csv --quantity rate -n 1000 --shard 0/2")
    assert command("sweep grid.toml --out rates.csv --quantity rate -n 1000 --json")[0]["points"] == 2
