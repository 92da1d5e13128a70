"""How `simulate` and `trajectories` behave."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import KEY, LAMINAR, SEOM, STANDARD, approx, finish, measure, start

import jaxpeb
from jaxpeb import JaxpebWarning
from jaxpeb._base.runtime import devices
from jaxpeb._base.runtime.xla import CPU_OPTIONS


def numbers(result):
    return [x.item() for x in result]


def test_same_key_same_result_and_other_key_other_result():
    first = numbers(jaxpeb.simulate(STANDARD, KEY, rtol=0.02))
    assert numbers(jaxpeb.simulate(STANDARD, jax.random.PRNGKey(0), rtol=0.02)) == first
    assert numbers(jaxpeb.simulate(STANDARD, jax.random.key(1), rtol=0.02)) != first


def test_result_does_not_depend_on_the_number_of_workers(monkeypatch):
    results = []
    for count in (1, 5):
        monkeypatch.setattr(devices, "workers", lambda count=count: (jax.devices()[0],) * count)
        models = (STANDARD, STANDARD._replace(tau_s=0.01, e_p=0.005))  # without copies, and with
        results.append([numbers(jaxpeb.simulate(p, KEY, n=3001, sampling="importance")) for p in models])
    assert results[0] == results[1]


@pytest.mark.filterwarnings("ignore:no hits")
@pytest.mark.parametrize("n", [1, 63, 65, 1e3, 70_001])
def test_exactly_n_pebbles_are_followed(n):
    result = jaxpeb.simulate(STANDARD, KEY, n=n)
    assert int(result.n) == n
    assert result.error > 0


@pytest.mark.slow
@jax.default_device("cpu")  # on a GPU the two build their models on different devices, and agree within the errors only
def test_jit_and_vmap_give_the_eager_result_and_nan_for_impossible_values():
    def run(tau_s, r_planet):
        return jaxpeb.simulate(STANDARD._replace(tau_s=tau_s), KEY, n=40_000, r_planet=r_planet)

    # Another vector width rounds differently, which changes the fate of a pebble now and then.
    traced = jax.jit(jax.vmap(run), compiler_options=CPU_OPTIONS)
    batched = traced(jnp.array([0.1, -1.0, 0.1, 0.01]), jnp.array([0, 0, 0.5, 1e-3]))
    for k, point in ((0, (0.1, 0)), (3, (0.01, 1e-3))):
        np.testing.assert_allclose([x[k] for x in batched], run(*point), rtol=1e-3)
    assert np.isnan(batched.epsilon[1:3]).all()
    assert np.isnan(batched.error[1:3]).all()


def test_rtol_cannot_be_traced():
    with pytest.raises(TypeError, match="give n alone"):
        jax.jit(lambda: jaxpeb.simulate(STANDARD, KEY, rtol=0.1))()


def test_new_values_do_not_recompile(caplog):
    jaxpeb.simulate(STANDARD, KEY, n=1000)
    with jax.log_compiles():
        other = jaxpeb.Params(3e-6, 0.01, 2e-3, 0.05, 1e-3, 2, 1e-3, 1e-3)
        jaxpeb.simulate(other, KEY, rtol=0.1, miss_depth=3, r_planet=1e-5, inflow=1e-5)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


def test_zero_hits_give_an_upper_limit():
    with pytest.warns(JaxpebWarning, match="no hits"):
        result = jaxpeb.simulate(STANDARD._replace(q_p=1e-10, alpha_z=0.1), KEY, n=1000)
    assert result.epsilon == 0
    assert (1 - result.upper_limit) ** 1000 == approx(0.05, rel=0.02)
    assert (1 - result.error) ** 1000 == approx(0.16, rel=0.02)


@pytest.mark.parametrize(("cap", "named"), [({"max_steps": 1e6}, "max_steps"), ({"n": 3000}, "n = 3000")])
def test_cap_on_work_stops_and_warns(cap, named):
    with pytest.warns(JaxpebWarning, match=f"cap on work, {named}"):
        result = jaxpeb.simulate(STANDARD, KEY, rtol=1e-4, **cap)
    assert 1024 < result.n < 10_000


def test_upper_limit_covers_the_truth_when_weighted_hits_are_few():
    p = STANDARD._replace(q_p=3e-8, tau_s=0.01, eta=5e-3, h_gas=0.07, alpha_z=1e-2)
    truth = jaxpeb.simulate(p, KEY, rtol=0.05).epsilon
    with pytest.warns(JaxpebWarning, match="no hits"):
        runs = [jaxpeb.simulate(p, key, n=4, sampling="importance") for key in jax.random.split(KEY, 60)]
    assert sum(bool(r.upper_limit < truth) for r in runs) <= 0.05 * 60


@pytest.mark.filterwarnings("ignore:no hits")  # there may be one, or none
def test_floor_ends_a_run_whose_efficiency_is_negligible():
    result = jaxpeb.simulate(STANDARD._replace(q_p=1e-10, alpha_z=0.1), KEY, rtol=0.01, floor=1e-2)
    assert result.upper_limit < 1e-2
    assert result.n < 20_000


def test_pebbles_held_by_an_inclined_planet_are_unresolved():
    """Brute force, after five crossing times: 135 hits and 234 held, of 100,000."""
    with pytest.warns(JaxpebWarning, match="unresolved"):
        result = jaxpeb.simulate(STANDARD._replace(alpha_z=1e-4, i_p=0.02), KEY, n=100_000)
    assert abs(int(result.hits) - 135) < 3 * np.sqrt(2 * 135)
    assert abs(int(result.unresolved) - 234) < 3 * np.sqrt(2 * 234)


@pytest.mark.parametrize("tau_s", [10, 100])
def test_pebbles_in_a_resonance_are_unresolved_and_cost_no_more_than_a_crossing(tau_s):
    p = LAMINAR._replace(q_p=3e-5, tau_s=tau_s)
    _, totals, model, *_ = measure(p, 64, importance=False)
    assert totals.unresolved.sum() == 64
    assert totals.steps.max() < 1.5 * SEOM.unpack(model).frame.typical_steps


def test_rtol_gives_up_when_the_flux_is_trapped():
    with pytest.warns(JaxpebWarning) as caught:
        jaxpeb.simulate(LAMINAR._replace(q_p=3e-5, tau_s=10), KEY)
    text = " ".join(str(warning.message) for warning in caught)
    assert "most pebbles are trapped" in text


def test_a_value_beyond_the_validated_range_warns():
    with pytest.warns(JaxpebWarning, match="eta = 0.05 is outside the validated range"):
        jaxpeb.simulate(STANDARD._replace(q_p=1e-5, eta=0.05), KEY, rtol=0.1)


def test_a_pebble_that_is_not_finite_is_unresolved(tamper):
    tamper(lambda model: model._replace(layer=np.full((3, 3), np.nan).tolist()))
    assert measure(STANDARD, 100, importance=False).result.unresolved == 100


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"q_p": 0}, {}, "0 < q_p < 1"),
        ({"q_p": 1e-60}, {}, "does not fit float32"),
        ({"tau_s": "0.1"}, {}, "tau_s must be a real number"),
        ({"tau_s": [0.1, 0.2]}, {}, "single number"),
        ({"alpha_z": -1e-3}, {}, "0 <= alpha_z"),
        ({}, {"r_planet": -1e-5}, "r_planet .* over its semi-major axis"),
        ({}, {"r_planet": 0.1}, "beyond the Hill radius, 0.00464 .* over its semi-major axis"),
        ({}, {"inflow": np.nan}, "inflow .* over the Kepler speed"),
        ({}, {"n": 10.5}, "whole number"),
        ({}, {"rtol": 0}, "rtol"),
        ({}, {"method": "euler"}, "method must be one of"),
        ({}, {"miss_depth": -1}, "miss_depth"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(ValueError, match=message):
        jaxpeb.simulate(STANDARD._replace(**change), KEY, **options)


def test_a_seed_is_not_a_key():
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        jaxpeb.simulate(STANDARD, 0, n=10)


def test_trajectories_end_at_the_planet_or_inside_its_orbit():
    paths = jax.device_get(jaxpeb.trajectories(STANDARD, KEY))
    last = (np.arange(32), np.isfinite(paths.t).sum(axis=1) - 1)
    hill = (STANDARD.q_p / 3) ** (1 / 3)
    assert 10 < paths.hit.sum() < 32
    assert not paths.unresolved.any()
    assert (np.linalg.norm([paths.x[last], paths.y[last], paths.z[last]], axis=0)[paths.hit] < 0.25 * hill).all()
    assert (paths.radius[last][~paths.hit] < 1 - hill).all()
    np.testing.assert_allclose(np.hypot(1 + paths.x, paths.y), paths.radius, atol=1e-5)


def test_trajectories_end_at_the_surface_and_drift_with_the_gas():
    radius, p = 4e-3, LAMINAR
    paths = jax.device_get(jaxpeb.trajectories(p, KEY, r_planet=radius, inflow=2e-4))
    distance = np.linalg.norm([paths.x, paths.y, paths.z], axis=0)
    assert paths.hit.sum() > 10
    assert (np.nanmin(distance[paths.hit], axis=1) > 0.5 * radius).all()  # no step goes deep
    assert (np.nanmin(distance[~paths.hit], axis=1) > radius).all()
    start = paths.radius[0, 1]
    stokes = p.tau_s * start**-1.5  # the stopping time is the same at all radii
    speed = np.median(np.diff(paths.radius[:, 1:3]) / np.diff(paths.t[:, 1:3]))
    assert speed == approx(-(2 * p.eta * stokes + 2e-4) / (1 + stokes**2) / np.sqrt(start), rel=0.02)


def test_import_changes_no_setting_and_touches_no_device():
    script = (
        "import os, jax; from jax._src import xla_bridge\n"
        "before = dict(jax.config.values), dict(os.environ)\n"
        "import jaxpeb.ol18, jaxpeb._interface.cli.main; from jaxpeb import *\n"
        "assert all(jax.config.values[k] == v for k, v in before[0].items()) and dict(os.environ) == before[1]\n"
        "print(xla_bridge.backends_are_initialized())"
    )
    assert finish(start("-c", script))[0].strip() == "False"
