"""How `simulate` and `trajectories` behave."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import KEY, LAMINAR, STANDARD, approx, finish, start

import jaxpeb
from jaxpeb import JaxpebWarning
from jaxpeb._runtime import devices
from jaxpeb._engine import lanes
from jaxpeb._engine.batch import run_batch
from jaxpeb._engine.ensemble import prepare
from jaxpeb._kernels.model import Settings
from jaxpeb._physics.params import as_arrays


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
        results.append(numbers(jaxpeb.simulate(STANDARD, KEY, n=7001, sampling="importance")))
    assert results[0] == results[1]


@pytest.mark.filterwarnings("ignore:no hits")
@pytest.mark.parametrize("n", [1, 63, 65, 1e3, 70_001])
def test_exactly_n_pebbles_are_followed(n):
    result = jaxpeb.simulate(STANDARD, KEY, n=n)
    assert result.n == n
    assert result.error > 0


def test_jit_and_vmap_give_the_eager_result_and_nan_for_impossible_values():
    def run(tau_s):
        return jaxpeb.simulate(STANDARD._replace(tau_s=tau_s), KEY, n=40_000)

    batched = jax.jit(jax.vmap(run))(jnp.array([0.1, -1.0, jnp.nan, 0.01]))
    for k, tau_s in ((0, 0.1), (3, 0.01)):
        np.testing.assert_allclose([x[k] for x in batched], run(tau_s), rtol=1e-3)
    assert np.isnan(batched.epsilon[1:3]).all()
    assert np.isnan(batched.error[1:3]).all()


def test_rtol_cannot_be_traced():
    with pytest.raises(TypeError, match="give n alone"):
        jax.jit(lambda: jaxpeb.simulate(STANDARD, KEY, rtol=0.1))()


def test_new_values_do_not_recompile():
    jaxpeb.simulate(STANDARD, KEY, n=1000)
    compiled = run_batch._cache_size()
    jaxpeb.simulate(jaxpeb.Params(3e-6, 1, 2e-3, 0.05, 0, 2, 1e-3, 1e-3), KEY, rtol=0.1, miss_depth=3)
    assert run_batch._cache_size() == compiled


def test_accelerator_layout_gives_the_same_pebbles():
    plan = prepare(as_arrays(STANDARD), as_arrays(Settings()), KEY, False, False).plan(0, 4000)
    wide = lanes.ACCELERATOR._replace(lanes=1024, capacity=4096, chunk=1024)
    tallies = [run_batch(plan, np.int32(0), plan.n, False, layout)[0] for layout in (lanes.CPU, wide)]
    assert tallies[0].hits.sum() > 50
    # Another compilation may round differently, which changes the steps, and so the noise, of a few pebbles.
    assert np.abs(tallies[0].hits.sum(axis=0) - tallies[1].hits.sum(axis=0)).sum() <= 0.1 * tallies[0].hits.sum()
    assert tallies[1].steps.sum() == approx(tallies[0].steps.sum(), rel=0.01)
    assert tallies[1].n.sum() == 4000


def test_lowers_for_cuda_without_host_callbacks(monkeypatch):
    monkeypatch.setattr(devices, "layout", lambda: lanes.ACCELERATOR)
    run = jax.jit(lambda p, key: jaxpeb.simulate(p, key, n=10**6, sampling="importance").epsilon)
    module = jax.export.export(run, platforms=["cuda"])(STANDARD, KEY).mlir_module()
    assert "stablehlo.while" in module
    assert not re.search(r"stablehlo\.(custom_call|infeed|outfeed|send|recv)", module)  # a callback is a custom call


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
        runs = [jaxpeb.simulate(p, key, n=500, sampling="importance") for key in jax.random.split(KEY, 60)]
    assert sum(r.upper_limit < truth for r in runs) <= 0.05 * 60


@pytest.mark.filterwarnings("ignore:no hits")  # there may be one, or none
def test_floor_ends_a_run_whose_efficiency_is_negligible():
    result = jaxpeb.simulate(STANDARD._replace(q_p=1e-10, alpha_z=0.1), KEY, rtol=0.01, floor=1e-2)
    assert result.upper_limit < 1e-2
    assert result.n < 20_000


def test_pebbles_held_by_an_inclined_planet_are_unresolved():
    """Brute force, after five crossing times: 135 hits and 234 held, of 100,000."""
    with pytest.warns(JaxpebWarning, match="unresolved"):
        result = jaxpeb.simulate(STANDARD._replace(alpha_z=1e-4, i_p=0.02), KEY, n=100_000)
    assert abs(result.hits - 135) < 3 * np.sqrt(2 * 135)
    assert abs(result.unresolved - 234) < 3 * np.sqrt(2 * 234)


@pytest.mark.parametrize("tau_s", [10, 100])
def test_pebbles_in_a_resonance_are_unresolved_and_cost_no_more_than_a_crossing(tau_s):
    p = LAMINAR._replace(q_p=3e-5, tau_s=tau_s)
    trapped = prepare(as_arrays(p), as_arrays(Settings()), KEY, False, False)
    tally = trapped.run(64)
    assert tally.unresolved.sum() == 64
    assert tally.steps.max() < 1.5 * trapped.model.typical_steps


def test_rtol_gives_up_when_the_flux_is_trapped():
    with pytest.warns(JaxpebWarning) as caught:
        jaxpeb.simulate(LAMINAR._replace(q_p=3e-5, tau_s=10), KEY)
    text = " ".join(str(warning.message) for warning in caught)
    assert "tau_s = 10 is outside the validated range" in text
    assert "most pebbles are trapped" in text


def test_a_pebble_that_is_not_finite_is_unresolved():
    broken = prepare(as_arrays(STANDARD), as_arrays(Settings()), KEY, False, False)
    tally = broken._replace(model=broken.model._replace(layer=broken.model.layer * jnp.nan)).run(100)
    assert tally.unresolved.sum() == 100


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"q_p": 0}, {}, "0 < q_p < 1"),
        ({"q_p": 1e-60}, {}, "does not fit float32"),
        ({"tau_s": "0.1"}, {}, "tau_s must be a real number"),
        ({"tau_s": [0.1, 0.2]}, {}, "single number"),
        ({"alpha_z": -1e-3}, {}, "0 <= alpha_z"),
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


def test_import_changes_no_setting_and_touches_no_device():
    script = (
        "import os, jax; from jax._src import xla_bridge\n"
        "before = dict(jax.config.values), dict(os.environ)\n"
        "import jaxpeb, jaxpeb.ol18, jaxpeb._cli.main\n"
        "assert all(jax.config.values[k] == v for k, v in before[0].items()) and dict(os.environ) == before[1]\n"
        "print(xla_bridge.backends_are_initialized())"
    )
    assert finish(start("-c", script))[0].strip() == "False"
