"""XLA's round for an accelerator, run on a CPU. `benchmarks/gpu.py report` checks it on a GPU."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import (
    KEY,
    LAMINAR,
    ROOT,
    SEOM,
    STANDARD,
    UNOPTIMISED,
    agree,
    approx,
    finish,
    params_of,
    rows_of,
    setup_of,
    start,
)

import jaxpeb
from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime import cache, devices
from jaxpeb._engine import compiled, lanes
from jaxpeb._measurements.simulation import ensemble

pytestmark = pytest.mark.usefixtures("cpu")
POINTS = [
    Point(*STANDARD._replace(q_p=1e-6, tau_s=0.02, e_p=5e-3, alpha_z=0.01)),  # slow, and with copies
    Point(*LAMINAR),
    Point(*STANDARD._replace(tau_s=0.01)),
    Point(*LAMINAR._replace(tau_s=1), r_planet=1e-3, inflow=1e-3),
    Point(*STANDARD),
]


def measured(points):
    setups = [(p, setup_of(p, 64 if p == POINTS[0] else 256)) for p in points]
    return dict(ensemble.measure_each(setups, None, sampler=SEOM))


@pytest.mark.slow
def test_it_gives_the_cpus_results_whatever_shares_the_lanes(accelerator, monkeypatch):
    on_cpu = measured(POINTS)
    plain = ensemble.measure([setup_of(LAMINAR, 1500, importance=False)], sampler=SEOM).totals
    accelerator()
    monkeypatch.setattr(devices, "cores", lambda: 1)
    together = measured(POINTS)
    assert next(iter(together)) != POINTS[0]  # the slow point started first, and held up no other
    for p in POINTS:
        # Another compilation rounds differently, which changes the steps, and so the noise, of some pebbles.
        assert agree(together[p].result, on_cpu[p].result)
        more = together[p].totals.steps - on_cpu[p].totals.steps  # in each replicate
        assert abs(more.mean()) <= 4 * more.std(ddof=1) / np.sqrt(len(more)) + 0.01 * on_cpu[p].totals.steps.mean()
    # Without noise each pebble ends as it does on the CPU.
    same = ensemble.measure([setup_of(LAMINAR, 1500, importance=False)], sampler=SEOM).totals
    np.testing.assert_array_equal(same.hits, plain.hits)
    assert same.steps.sum() == approx(plain.steps.sum(), rel=0.002)

    monkeypatch.setattr(devices, "cores", lambda: 2)
    for p, other in measured(POINTS[:0:-1]).items():
        jax.tree.map(np.testing.assert_array_equal, other.totals, together[p].totals)


@pytest.mark.slow
def test_the_members_of_a_vmap_share_the_lanes(accelerator):
    def run(tau_s):
        return jaxpeb.simulate(LAMINAR._replace(tau_s=tau_s), KEY, n=1000)

    stokes = np.array([[0.03, 0.1, 0.2], [0.3, 0.5, 1]], np.float32)  # more than fit at once
    expected = [run(tau_s).hits for tau_s in stokes.ravel()]
    accelerator()
    batched = jax.jit(jax.vmap(jax.vmap(run)), compiler_options=UNOPTIMISED)
    assert batched(jnp.asarray(stokes)).hits.ravel().tolist() == expected


@pytest.mark.slow
def test_the_command_gives_the_standard_models_efficiency(accelerator, command):
    accelerator()
    out, (row,) = command("simulate -n 10000 --json")[0], (x for x in rows_of("efficiency.csv") if is_standard(x))
    assert out["n"] == 10**4  # more than the queue holds
    assert abs(out["epsilon"] - row["epsilon"]) < 3 * np.hypot(out["error"], row["epsilon_err"])


def is_standard(row):
    return params_of(row) == STANDARD and row["miss_depth"] == 5


def test_devices_compile_side_by_side_and_hold_up_none_that_is_running(monkeypatch):
    device, all_compiling = jax.devices("cpu")[0], threading.Barrier(3, timeout=60)
    running = compiled.runner(device, SEOM, lanes.CPU)

    def compile_program(name, *_):
        all_compiling.wait()
        all_compiling.wait()
        return name

    monkeypatch.setattr(compiled, "_made", dict(compiled._made))
    monkeypatch.setattr(compiled, "_lowered", lambda *_: None)
    monkeypatch.setattr(cache, "compile_program", compile_program)
    with ThreadPoolExecutor(2) as pool:  # other layouts stand in for other devices
        others = [pool.submit(compiled.runner, device, SEOM, lanes.CPU._replace(lanes=k)) for k in (1, 2)]
        all_compiling.wait()
        assert compiled.runner(device, SEOM, lanes.CPU) is running
        all_compiling.wait()
    assert "lanes=2" in others[1].result()


def test_lowers_for_cuda_without_branches_or_host_callbacks(monkeypatch):
    monkeypatch.setattr(compiled, "layout", lambda: lanes.ACCELERATOR)
    run = jax.jit(lambda p, key: jaxpeb.simulate(p, key, n=10**6, sampling="importance").epsilon)
    module = jax.export.export(run, platforms=["cuda"])(STANDARD, KEY).mlir_module()
    assert "stablehlo.while" in module
    assert not re.search(
        r"stablehlo\.(custom_call|infeed|outfeed|send|recv|case|if)\b", module
    )  # a callback is a custom call


@pytest.mark.slow
def test_the_manuals_shard_map_runs_on_several_devices():
    blocks = re.findall(
        r"^```py\n(.*?)^```", (ROOT / "docs" / "gpus.md").read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )
    check = "print(len(result.epsilon.sharding.device_set), *result.epsilon, *result.error)"
    count, *numbers = map(float, finish(start("-c", blocks[0] + check, JAX_NUM_CPU_DEVICES="2"))[0].split())
    assert count == 2
    for tau_s, epsilon, error in zip(np.geomspace(0.03, 1, 4), numbers[:4], numbers[4:], strict=True):
        alone = jaxpeb.simulate(STANDARD._replace(tau_s=tau_s), KEY, rtol=0.02)
        assert agree(alone._replace(epsilon=epsilon, error=error), alone)
