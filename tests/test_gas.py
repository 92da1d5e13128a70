"""The plain sampler in a user's gas, against brute force and exact limits. Each new function costs a compilation."""

import dataclasses

import gases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import KEY, LAMINAR, STANDARD, approx, honest, near, params_of, rows_of

import jaxpeb
from jaxpeb import Gas, JaxpebWarning

ROWS, EMPTY = rows_of("gas.csv"), Gas(check=False)
OUTFLOW = ROWS[5]
slow = pytest.mark.slow


def outflow(speed=OUTFLOW["outflow"], **settings):
    return gases.gas_of(OUTFLOW | {"outflow": speed}, **{"check": False} | settings)


@pytest.mark.parametrize("k", [pytest.param(k, marks=[slow] * (k in (4, 8, 9, 12))) for k in range(len(ROWS))])
def test_reference_row(k):
    found = gases.measured(ROWS[k], KEY, rtol=0.03, gas=gases.gas_of(ROWS[k], check=k == 5))
    assert near(found, ROWS[k]["rate"], ROWS[k]["rate_err"], slack=0.02)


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
    found = jaxpeb.simulate(params_of(row), KEY, rtol=0.08, gas=Gas(drag=jaxpeb.epstein_drag, check=False))
    assert near(found, row["rate"] / (2 * np.pi * abs(row["drift"])), slack=0.02)


@pytest.mark.filterwarnings("ignore:.*(validated|no hits)")
@pytest.mark.parametrize(("stokes", "share"), gases.SHARES.items())
def test_a_sphere_without_gravity_catches_its_share(stokes, share):
    arguments, _ = gases.sphere(stokes)
    rate = jaxpeb.simulate_rate(key=KEY, n=20_000, **arguments).rate
    found = (rate / (2 * arguments["r_planet"] * arguments["params"].eta)) ** 2
    assert found == approx(share, abs=0.005 if share < 0.1 else 0.02 * share)


@pytest.mark.parametrize(
    "limit", [gases.epstein_layer(1e-4), pytest.param(gases.lifted_layer(1), marks=slow)], ids=["Epstein", "lifted"]
)
def test_gauss_law_holds_with_the_density_at_the_planet(limit):
    assert near(jaxpeb.simulate_rate(key=KEY, rtol=0.025, **limit[0]), limit[1], slack=0.01)


@slow
def test_a_steady_force_acts_as_a_wind():
    """A backward force of eta / tau_s doubles the headwind."""
    row = rows_of("local.csv")[12]
    gas = Gas(force=lambda at: jnp.array([0.0, -at.params.eta / at.params.tau_s, 0.0]), check=False)
    found = gases.measured(row | {"eta": row["eta"] / 2}, KEY, rtol=0.02, gas=gas)
    assert near(found, row["rate"], row["rate_err"], slack=0.02)


def test_errors_are_honest():
    assert honest(gases.measured(ROWS[6], key, n=2048, gas=outflow())[:2] for key in jax.random.split(KEY, 50))


def test_a_new_number_compiles_nothing_and_changes_the_rate(caplog):
    usual = gases.measured(OUTFLOW, KEY, n=2048, gas=outflow())
    with jax.log_compiles():
        weak = gases.measured(OUTFLOW, KEY, n=2048, gas=outflow(1e-5))
    assert "Finished XLA compilation" not in caplog.text
    assert weak.rate > 3 * usual.rate


def test_a_larger_box_with_another_rate_is_warned_of_and_widens_the_error():
    row = rows_of("local.csv")[1]  # whose planet meets its own wake
    with pytest.warns(JaxpebWarning, match="a larger box with shorter steps gives another rate"):
        found = gases.measured(row, KEY, rtol=0.005, gas=Gas(box_scale=0.02))
    assert found.error > 0.02 * found.rate


@slow
def test_stalled_pebbles_are_reported():
    def sink(at):
        offset = at.position / 5e-4 - jnp.array([2.0, 0.0, 0.0])
        return -0.1 * offset * jnp.exp(-0.5 * offset @ offset)

    with pytest.warns(JaxpebWarning, match="stalled"):
        found = gases.measured(OUTFLOW, KEY, n=256, gas=Gas(flow=sink, extent=4e-3, check=False))
    assert found.unresolved_rate > 2 * 5e-4 * OUTFLOW["eta"]  # it takes all within its own scale


@slow
def test_it_works_under_jit_and_vmap():
    def rate(speed):
        gas = Gas(flow=gases.recycling(speed, OUTFLOW["scale"]), extent=2.5e-3)
        return jaxpeb.simulate_rate(params_of(OUTFLOW), KEY, n=4096, gas=gas)

    found = jax.jit(jax.vmap(rate))(jnp.array([OUTFLOW["outflow"], np.nan]))
    assert near(jaxpeb.Rate(*(x[0] for x in found)), OUTFLOW["rate"], OUTFLOW["rate_err"], slack=0.02)
    assert np.isnan(found.rate[1])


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
    """XLA cannot put these operations into the usual kernel."""

    def flow(at):
        turn = jnp.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])  # about which the flow is symmetric
        turned = outflow().flow(at._replace(position=turn @ at.position))
        return turn.T @ turned + 0 * jnp.sort(at.position).cumsum()

    found = gases.measured(OUTFLOW, KEY, n=2048, gas=Gas(flow=flow, extent=2.5e-3, check=False))
    assert near(found, OUTFLOW["rate"], OUTFLOW["rate_err"], slack=0.02)


@slow
def test_the_accelerators_path_takes_a_gas(accelerator):
    accelerator()
    assert near(gases.measured(OUTFLOW, KEY, n=2048, gas=outflow()), OUTFLOW["rate"], OUTFLOW["rate_err"], slack=0.02)


@slow
def test_float64_gives_the_same(x64):
    assert near(gases.measured(OUTFLOW, KEY, n=2048, gas=outflow()), OUTFLOW["rate"], OUTFLOW["rate_err"], slack=0.02)


@slow
def test_a_flow_on_a_grid_gives_the_same_rate():
    gas = dataclasses.replace(gases.on_grid(OUTFLOW, 96, mirrored=True), check=False)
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


def test_the_hybrid_method_takes_no_gas():
    with pytest.raises(ValueError, match="seom"):
        jaxpeb.simulate(STANDARD, KEY, n=100, method="hybrid", gas=EMPTY)
