"""The general sampler in a user's gas, against brute force and exact limits. Each new function costs a compilation."""

import dataclasses
from functools import partial

import gases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import random_points, simulate_rate
from conftest import KEY, LAMINAR, UNOPTIMISED, agree, approx, honest, near, params_of, rows_of, setup_of

import jaxpeb
from jaxpeb import Gas, JaxpebWarning
from jaxpeb._base.physics.point import Point
from jaxpeb._flight.tuned.rate.sampler import RateSampler
from jaxpeb._measurements.simulation.gas import each_model, in_gas

ROWS, EMPTY = rows_of("gas.csv"), Gas(check=False)
OUTFLOW = ROWS[5]
slow = pytest.mark.slow


def outflow(speed=OUTFLOW["outflow"], **settings):
    return gases.gas_of(OUTFLOW | {"outflow": speed}, **{"check": False} | settings)


mixed = partial(gases.mixed, check=False)
DEAR = (4, 8, 9, 10, 11, 12)  # the rows with many steps, or with a code that no quick test has


@pytest.mark.parametrize("k", [pytest.param(k, marks=slow if k in DEAR else ()) for k in range(len(ROWS))])
def test_reference_row(k):
    row, gas = ROWS[k], gases.gas_of(ROWS[k], check=k == 5)
    if row["envelope"]:
        gas = mixed(excess=row["envelope"], scale=row["scale"], extent=gas.extent)
    assert near(gases.measured(row, KEY, rtol=0.03, gas=gas), row["rate"], row["rate_err"], slack=0.02)


@pytest.mark.parametrize("row", [rows_of("local.csv")[k] for k in (1, 4, 7, 11, 12, 13, 17, 20)])
def test_an_empty_gas_gives_the_papers_rate(row):
    assert near(gases.measured(row, KEY, rtol=0.04, gas=EMPTY), row["rate"], row["rate_err"], slack=0.02)


@pytest.mark.parametrize("row", [rows_of("efficiency.csv")[k] for k in (2, 4, 7, 8, 10, 17, 19)])
def test_an_empty_gas_gives_the_papers_efficiency(row):
    found = jaxpeb.simulate(params_of(row), KEY, rtol=0.03, miss_depth=row["miss_depth"], gas=EMPTY)
    assert near(found, row["epsilon"], row["epsilon_err"], slack=0.01)


@slow
def test_with_epstein_drag_a_small_efficiency_is_the_rate_over_the_flux():
    row = ROWS[10]
    found = jaxpeb.simulate(params_of(row), KEY, rtol=0.05, gas=Gas(drag=jaxpeb.epstein_drag, check=False))
    assert near(found, row["rate"] / (2 * np.pi * abs(row["drift"])), slack=0.02)


@pytest.mark.filterwarnings("ignore:.*(validated|no hits)")
@pytest.mark.parametrize(("stokes", "share"), gases.SHARES.items())
def test_a_sphere_without_gravity_catches_its_share(stokes, share):
    arguments, _ = gases.sphere(stokes)
    rate = jaxpeb.simulate_rate(key=KEY, n=20_000, **arguments).rate
    found = (rate / (2 * arguments["r_planet"] * arguments["params"].eta)) ** 2
    assert found == approx(share, abs=0.005 if share < 0.1 else 0.02 * share)


@slow
@pytest.mark.parametrize("limit", [gases.epstein_layer(1e-4), gases.lifted_layer(1)], ids=["Epstein", "lifted"])
def test_gauss_law_holds_with_the_density_at_the_planet(limit):
    assert near(jaxpeb.simulate_rate(key=KEY, rtol=0.025, **limit[0]), limit[1], slack=0.01)


@pytest.mark.parametrize("row", rows_of("sphere.csv"))
def test_very_tight_grains_pass_a_sphere(row):
    p = jaxpeb.Params(row["q_p"], row["tau_s"], row["eta"], 0.05, 0)
    found = jaxpeb.simulate_rate(p, KEY, r_planet=row["r_planet"], gas=gases.SPHERE)
    assert near(found, row["rate"], slack=0.015)


def test_loose_pebbles_are_not_captured_by_the_error_of_a_step():
    p = jaxpeb.Params(1e-8, 10, 0.01, 0.05, 0)
    assert agree(jaxpeb.simulate_rate(p, KEY, gas=EMPTY), jaxpeb.simulate_rate(p, KEY), slack=0.015)


@slow
def test_a_force_that_acts_as_a_drag_gives_the_drags_rate():
    p, size = jaxpeb.Params(3e-7, 0.003, 3e-3, 0.03, 0), {"scale": 5e-4, "extent": 2.5e-3}
    rates = (jaxpeb.simulate_rate(p, KEY, gas=gas) for gas in (mixed(excess=5, **size), mixed(braking=5, **size)))
    assert agree(*rates, slack=0.015)


@slow
def test_a_weak_drag_gets_the_box_of_its_own_stopping_time():
    p = jaxpeb.Params(3e-7, 1e-3, 1e-3, 0.03, 1e-3)
    found = jaxpeb.simulate_rate(p, KEY, rtol=0.02, gas=mixed(drag=1e-3))
    assert agree(found, jaxpeb.simulate_rate(p._replace(tau_s=1), KEY), slack=0.015)


@slow
@pytest.mark.filterwarnings("ignore::jaxpeb.JaxpebWarning")  # of dear points, whose errors then are larger
def test_a_uniform_flow_force_or_drag_is_a_change_of_params():
    """Each point of the whole range is reached from another, by a drag, a flow and a force together."""
    rng, precise = np.random.default_rng(0), []
    for wanted in random_points("uniform", 24):
        drag, (flow, push) = 10 ** rng.uniform(-2, 2), wanted.eta * rng.uniform(-0.5, 0.5, (2, 2))
        eta, inflow = wanted.eta + flow[1] + push[1], flow[0] + push[0]
        gas = mixed(drag, [*flow, 0.0], [*push / wanted.tau_s, 0.0])
        found = simulate_rate(
            wanted._replace(tau_s=wanted.tau_s * drag, eta=eta, inflow=inflow), KEY, rtol=0.04, max_steps=3e6, gas=gas
        )
        expected = simulate_rate(wanted, KEY, rtol=0.02, max_steps=3e6)
        assert abs(found.rate - expected.rate) < 0.015 * expected.rate + 3.5 * np.hypot(found.error, expected.error), (
            wanted
        )
        precise += [found.error < 0.1 * found.rate]
    assert sum(precise) >= 16


@slow
def test_the_cube_serves_only_where_the_gas_far_off_is_the_papers():
    def model(row, gas):
        setup, sampler = in_gas(setup_of(Point(*(row[name] for name in Point._fields))), RateSampler(), gas)
        return next(each_model(sampler, [setup]))

    found = model(OUTFLOW, outflow())
    assert found.walls.cubic and found.walls.half_side > found.findings.disturbed > OUTFLOW["scale"]
    assert not model(ROWS[7], gases.gas_of(ROWS[7])).walls.cubic  # in a ring the planet meets its own wake
    pushes = ((1.1, [0.0, 1e-4, 0.0]), (1.0, [0.0, 0.0, 1e-6]))  # the first is the paper's at other parameters
    assert [model(OUTFLOW, mixed(drag, flow)).walls.cubic for drag, flow in pushes] == [1, 0]
    assert not model(ROWS[10], gases.gas_of(ROWS[10])).walls.cubic


def test_errors_are_honest():
    assert honest(gases.measured(ROWS[6], key, n=2048, gas=outflow())[:2] for key in jax.random.split(KEY, 50))


def test_a_new_number_compiles_nothing_and_changes_the_rate(caplog):
    usual = gases.measured(OUTFLOW, KEY, n=2048, gas=outflow())
    with jax.log_compiles():
        weak = gases.measured(OUTFLOW, KEY, n=2048, gas=outflow(1e-5))
    assert "Finished XLA compilation" not in caplog.text
    assert weak.rate > 3 * usual.rate


def test_a_larger_box_with_another_rate_is_believed_also_under_grad():
    row = rows_of("local.csv")[1]  # whose planet meets its own wake

    def measured(q_p, check=True):
        found = jaxpeb.simulate_rate(params_of(row)._replace(q_p=q_p), KEY, 8192, gas=Gas(box_scale=0.02, check=check))
        return found.rate, found

    assert not near(measured(row["q_p"], check=False)[1], row["rate"], row["rate_err"], slack=0.015)
    for run in (measured, jax.grad(measured, has_aux=True)):
        with pytest.warns(JaxpebWarning, match="a larger box with shorter steps gives another result, with rate"):
            found = run(row["q_p"])[1]
        assert found.rate == approx(row["rate"], rel=0.02) and found.error > 0.02 * found.rate


@slow
def test_stalled_pebbles_are_reported():
    sink = mixed(sink=0.1, scale=5e-4, extent=4e-3)
    with pytest.warns(JaxpebWarning, match="stalled"):
        found = gases.measured(OUTFLOW, KEY, n=256, gas=sink)
    assert found.unresolved_rate > 2 * 5e-4 * OUTFLOW["eta"]  # it takes all within its own scale
    assert found.upper_limit > found.rate + found.unresolved_rate
    with pytest.warns(JaxpebWarning):  # a pilot would take all the work, as its forecast knows of no stalls
        assert gases.measured(OUTFLOW, KEY, max_steps=5e5, gas=sink).n


@slow
def test_it_works_under_jit_and_vmap():
    def rate(speed):
        gas = Gas(flow=gases.recycling(speed, OUTFLOW["scale"]), extent=2.5e-3)
        return jaxpeb.simulate_rate(params_of(OUTFLOW), KEY, n=4096, gas=gas)

    found = jax.jit(jax.vmap(rate), compiler_options=UNOPTIMISED)(jnp.array([OUTFLOW["outflow"], np.nan]))
    assert near(jaxpeb.Rate(*(x[0] for x in found)), OUTFLOW["rate"], OUTFLOW["rate_err"], slack=0.02)
    assert np.isnan(found.rate[1])


@slow
def test_grad_reaches_the_numbers_of_the_gas():
    def log_rate(log_speed, n=20_000):
        gas = Gas(flow=gases.recycling(jnp.exp(log_speed), OUTFLOW["scale"]), extent=2.5e-3, check=False)
        return jnp.log(jaxpeb.simulate_rate(params_of(OUTFLOW), KEY, n=n, gas=gas).rate)

    start = np.log(OUTFLOW["outflow"])
    difference = (log_rate(start + 0.1) - log_rate(start - 0.1)) / 0.2
    assert difference < -0.3
    assert jax.grad(log_rate)(start) == approx(difference, abs=0.05)  # each rate is good to 0.2%


def test_sensitivity_obeys_hill_scaling():
    s = jaxpeb.sensitivity(LAMINAR, KEY, atol=0.02, wrt=("q_p", "eta"), quantity="rate", gas=EMPTY)
    assert 3 * s.slope.q_p + s.slope.eta == approx(2, abs=3 * np.hypot(3 * s.error.q_p, s.error.eta) + 0.02)


@slow
def test_a_function_may_use_any_of_jax():
    found = gases.measured(OUTFLOW, KEY, n=2048, gas=gases.roundabout(OUTFLOW["outflow"], OUTFLOW["scale"]))
    assert near(found, OUTFLOW["rate"], OUTFLOW["rate_err"], slack=0.02)


@slow
def test_the_accelerators_path_takes_a_gas(accelerator):
    accelerator()
    row = ROWS[0]  # in the gas that the report compiles for this path
    assert near(gases.measured(row, KEY, n=2048, gas=gases.SPHERE), row["rate"], row["rate_err"], slack=0.02)


@slow
def test_float64_gives_the_same(x64):
    assert near(gases.measured(OUTFLOW, KEY, n=2048, gas=outflow()), OUTFLOW["rate"], OUTFLOW["rate_err"], slack=0.02)


@slow
@pytest.mark.parametrize("spherical", [False, True])
def test_a_flow_on_a_grid_gives_the_same_rate(spherical):
    gas = dataclasses.replace(gases.on_grid(OUTFLOW, 96, spherical, mirrored=True), check=False)
    assert near(gases.measured(OUTFLOW, KEY, rtol=0.01, gas=gas), OUTFLOW["rate"], OUTFLOW["rate_err"], slack=0.02)


def test_a_sweep_records_its_gas_and_resumes_with_no_other(tmp_path):
    p, out, options = params_of(OUTFLOW), tmp_path / "out.csv", {"quantity": "rate", "rtol": 0.03}
    table = jaxpeb.sweep(p, out, gas=outflow(), **options)
    assert abs(table.rate[0] - OUTFLOW["rate"]) < 0.02 * OUTFLOW["rate"] + 3 * table.rate_err[0]
    stored = out.read_bytes()
    for other in (outflow(0.021), outflow(step_scale=0.5), outflow(drag=jaxpeb.epstein_drag), None):
        with pytest.raises(ValueError, match="gas"):
            jaxpeb.sweep(p, out, gas=other, **options)
    assert out.read_bytes() == stored
    jaxpeb.sweep(p._replace(tau_s=[p.tau_s, 0.02]), out, gas=outflow(), **options)
    assert out.read_bytes().startswith(stored) and len(jaxpeb.read_table(out).rate) == 2


MINE = """import jaxpeb
from gases import recycling
gas = jaxpeb.Gas(flow=recycling(0.02, 5e-4), extent=2.5e-3, check=False)
if __name__ == "__main__":
    raise SystemExit("not as a module")
"""


def test_the_commands_take_a_gas_from_a_file(command, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "grid.toml").write_text("q_p = 3e-7\ntau_s = 0.01\neta = 0.01\nh_gas = 0.03\nalpha_z = 0")
    found = command("rate --tau-s 0.01 --eta 0.01 --alpha-z 0 --gas mine.py:gas --json")[0]
    command("sweep grid.toml --gas mine.py:gas --quantity rate --rtol 0.01 --out own.csv")
    assert [found["rate"], *jaxpeb.read_table("own.csv").rate] == pytest.approx([OUTFLOW["rate"]] * 2, rel=0.05)
    (tmp_path / "broken.py").write_text("1 / 0")
    for given, message in {
        "mine.py": "must be FILE.py:NAME",
        "mine.py:other": "by the name other; it has gas",
        "none.py:gas": "No such file",
        "broken.py:gas": "broken.py fails with ZeroDivisionError",
    }.items():
        for name in ("simulate", "torque", "sensitivity"):
            assert message in command(f"{name} --gas {given}", code=2)[1]
