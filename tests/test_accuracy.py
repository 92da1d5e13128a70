"""Is the measured efficiency right? benchmarks/validate.py runs the long versions."""

import csv
import warnings

import jax
import numpy as np
import pytest
from conftest import (
    KEY,
    LAMINAR,
    ROOT,
    STANDARD,
    agree,
    approx,
    beside,
    finish,
    measure,
    near,
    params_of,
    rows_of,
    setup_of,
    start,
)

import jaxpeb
from jaxpeb._base.physics.point import Point
from jaxpeb._flight.tuned.efficiency.sampler import EfficiencySampler
from jaxpeb._measurements.simulation import ensemble

REFERENCE = rows_of("efficiency.csv")
ignore_unresolved = pytest.mark.filterwarnings("ignore:.*unresolved")


def matches(result, row):
    return abs(result.epsilon - row["epsilon"]) < 0.01 * row["epsilon"] + 3 * np.hypot(result.error, row["epsilon_err"])


@ignore_unresolved
@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: "-".join(f"{x:g}" for x in params_of(row)))
def test_reference_rows_by_both_samplings(row):
    p, depth = params_of(row), row["miss_depth"]
    plain = jaxpeb.simulate(p, KEY, n=40_000, miss_depth=depth)
    weighted = jaxpeb.simulate(p, jax.random.key(1), rtol=0.01, miss_depth=depth)
    assert plain.epsilon == approx(plain.hits / plain.n, rel=1e-6)
    assert weighted.error <= 0.01 * weighted.epsilon
    assert matches(plain, row)
    assert matches(weighted, row)
    assert agree(weighted, plain)


@ignore_unresolved
@pytest.mark.parametrize("row", [REFERENCE[k] for k in (0, 4, 10, 17, 20)])
def test_reference_rows_in_float64(row, x64):
    result = jaxpeb.simulate(params_of(row), KEY, rtol=0.01)
    assert result.epsilon.dtype == np.float64
    assert matches(result, row)


@pytest.mark.filterwarnings("ignore:.*unresolved", "ignore:stopped by the cap")
@pytest.mark.parametrize("row", rows_of("efficiency_further.csv"), ids=lambda row: f"{row['epsilon']:g}")
def test_rows_at_the_edges_of_the_range(row):
    result = jaxpeb.simulate(params_of(row), KEY, rtol=0.02, max_steps=1e8)
    assert result.error < 0.05 * result.epsilon
    assert matches(result, row)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "number", "scale"), [("radius_inflow.csv", 9, 0.02), ("local.csv", 12, 0.01), ("gas.csv", 5, 0.01)]
)
def test_the_brute_force_programs_remake_a_row(table, number, scale):
    script = ROOT / "benchmarks" / "reference" / "remake.py"
    (new,) = csv.DictReader(finish(start(script, table, "--rows", number, "--scale", scale))[0].splitlines())
    name, row = "rate" if "rate" in new else "epsilon", rows_of(table)[number]
    allowed = 3 * np.hypot(float(new[f"{name}_err"]), row[f"{name}_err"])
    assert abs(float(new[name]) - row[name]) < allowed < row[name] / 3


@ignore_unresolved
@pytest.mark.parametrize("number", [k for k in range(12) if k != 3])
def test_radius_and_inflow_rows(number):
    """Even rows by plain counting and odd ones in float64; benchmarks/validate.py runs all four ways."""
    row = rows_of("radius_inflow.csv")[number]
    p, cheap = params_of(row), {"max_steps": 2e7, "rtol": 0.01} | beside(row)
    with warnings.catch_warnings(), jax.enable_x64(bool(number % 2)):
        warnings.filterwarnings("ignore", "stopped by the cap|no hits")
        assert matches(jaxpeb.simulate(p, KEY, sampling="importance" if number % 2 else "plain", **cheap), row)


@pytest.mark.parametrize("row", rows_of("heavy.csv"), ids=lambda row: f"{row['epsilon']:g}")
def test_the_launch_beside_a_heavy_planet_is_fair_wherever_it_is(row):
    p, expected = params_of(row), (row["epsilon"], row["epsilon_err"], 0.005)
    assert near(jaxpeb.simulate(p, KEY, rtol=0.002), *expected)
    assert near(jaxpeb.simulate(p, KEY, n=40_000), *expected)
    assert near(measure(p, 30_000, boundary=1.7).result, *expected)


def test_a_single_ring_would_fail_that():
    row = rows_of("heavy.csv")[0]
    assert not near(measure(params_of(row), 30_000, even_ring=np.inf).result, row["epsilon"], row["epsilon_err"], 0.005)


@pytest.mark.parametrize("p", [(1.13e-6, 1.64, 8.38e-3, 0.05, 0), (1.41e-6, 0.405, 7.12e-3, 0.05, 0)])
def test_a_light_planets_ring_is_fair_where_pebbles_drift_fast(p):
    """Long steps would make the drift, and so the flux through the ring, depend on the azimuth."""
    band = measure(p, 100_000, even_ring=0.0).result
    for boundary in (1.0, 1.25, 1.5):
        assert near(measure(p, 100_000, boundary=boundary).result, *band[:2], slack=0.005)


def test_the_hybrid_methods_launch_is_fair_too():
    setups = [setup_of(params_of(rows_of("heavy.csv")[0]), 30_000, boundary=x) for x in (1.0, 1.4, 1.7)]
    found = ensemble.measure(setups, EfficiencySampler(hybrid=True)).result
    assert np.ptp(found.value) < 0.005 * found.value[0] + 3 * np.hypot(*found.error[:2])


def test_a_point_mass_catches_few_of_the_fastest_pebbles():
    """Row 3 of radius_inflow.csv has 13 hits, and the rate at that point ten times as many."""
    (row,) = rows_of("local_plunge.csv")
    r, flux = jaxpeb.simulate(params_of(row), KEY, rtol=0.07), 2 * np.pi * row["eta"]
    assert near(r, row["rate"] / flux, row["rate_err"] / flux)
    assert matches(r, rows_of("radius_inflow.csv")[3])


def test_gravitational_focusing():
    p, radius = jaxpeb.Params(1e-10, 1, 5e-3, 0.03, 0), 3e-4
    drift, speed2 = p.eta, 1.25 * p.eta**2
    r = jaxpeb.simulate(p, KEY, rtol=0.003, r_planet=radius)
    assert r.epsilon == approx(radius * np.sqrt(speed2 + 2 * p.q_p / radius) / (np.pi * drift), rel=0.02)


@pytest.mark.parametrize("hill_radii", [1e-4, 1e-2, 0.9])
def test_a_ballistic_efficiency_is_converged(hill_radii):
    p = Point(1.5e-6, 1, 0.04, 0.03, 0, r_planet=hill_radii * 5e-7 ** (1 / 3))
    usual = measure(p, 30_000).result
    assert usual.value > 1.5 * measure(p._replace(r_planet=0), 10_000).result.value
    assert agree(measure(p, 30_000, step=0.5).result, usual, slack=0.01)


def test_loose_pebbles_are_converged():
    p = LAMINAR._replace(q_p=3e-6, tau_s=10)
    assert agree(measure(p, 5000, step=0.5).result, measure(p, 5000).result, slack=0.005)


@pytest.mark.parametrize(("q_p", "tau_s"), [(1e-10, 1e-4), (1e-9, 0.3), (1e-7, 1.0), (1e-6, 0.1), (1e-4, 0.3)])
def test_step_and_capture_rule_are_converged(q_p, tau_s):
    p = LAMINAR._replace(q_p=q_p, tau_s=tau_s)
    usual = measure(p, 16_384).result
    assert agree(measure(p, 16_384, step=0.5).result, usual, slack=0.005)
    # The same launches, so no noise: a tighter rule exposes energy errors in the plunge.
    assert measure(p, 16_384, capture=0.25).result.value == approx(usual.value, rel=0.005)


@pytest.mark.parametrize(
    "p",
    [
        LAMINAR._replace(tau_s=1e-3),
        LAMINAR._replace(tau_s=1e-3, eta=1e-2),
        STANDARD._replace(q_p=3e-5, tau_s=0.01, alpha_z=0.1),
        STANDARD._replace(tau_s=3e-3, e_p=0.01, i_p=0.005),
    ],
)
def test_a_pebble_past_the_point_of_no_return_never_hits(p, tamper):
    short = measure(p, 1024, importance=False).totals
    tamper(lambda model: model._replace(frame=model.frame._replace(no_return=-2)))
    full = measure(p, 1024, importance=False).totals
    assert 0 < short.hits.sum() < 1024
    assert short.steps.sum() < full.steps.sum()
    np.testing.assert_array_equal(short.hits, full.hits)


@pytest.mark.parametrize("p", [LAMINAR, STANDARD, STANDARD._replace(tau_s=0.01), STANDARD._replace(alpha_z=0.03)])
def test_hybrid_agrees_with_seom(p):
    hybrid = jaxpeb.simulate(p, KEY, rtol=0.007, method="hybrid")
    assert agree(hybrid, jaxpeb.simulate(p, jax.random.key(1), rtol=0.007), slack=0.01)


@pytest.mark.parametrize("options", [{"n": 10_000}, {"rtol": 0.03}], ids=str)
@pytest.mark.parametrize("p", [LAMINAR, STANDARD._replace(alpha_z=1e-2)], ids=["laminar", "turbulent"])
def test_error_is_honest(p, options):
    """The scatter of 50 values is itself good to 10%, so 30% is three standard errors."""
    runs = np.array([jaxpeb.simulate(p, key, **options)[:2] for key in jax.random.split(KEY, 50)])
    assert runs[:, 0].std(ddof=1) / np.sqrt(np.mean(runs[:, 1] ** 2)) == approx(1, abs=0.3)


def test_hill_scaling():
    rng = np.random.default_rng(2)
    for _ in range(3):
        p = jaxpeb.Params(1e-7, *10 ** rng.uniform([-1.5, -3, -1.6, -5, 0, -3.5, -3.5], [0, -2.7, -1.3, -3, 1, -3, -3]))
        small = p._replace(q_p=p.q_p / 8, eta=p.eta / 2, h_gas=p.h_gas / 2, i_p=p.i_p / 2, e_p=p.e_p / 2)
        half = jaxpeb.simulate(small, KEY, rtol=0.02)
        doubled = half._replace(epsilon=2 * half.epsilon, error=2 * half.error)
        assert agree(doubled, jaxpeb.simulate(p, jax.random.key(1), rtol=0.02))
