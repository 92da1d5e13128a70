"""The fused round: built for the CPU and run as users run it, and compiled for GPUs."""

import re
import subprocess
import threading
import time
from dataclasses import dataclass, replace
from functools import cache, partial
from types import SimpleNamespace
from typing import NamedTuple

import gases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from card.kernels import H100, grid_gas, usage
from conftest import DATA, KEY, LAMINAR, ROOT, SEOM, STANDARD, agree, approx, finish, near, setup_of, start

import jaxpeb
from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime import devices
from jaxpeb._base.runtime.trees import select
from jaxpeb._engine import accelerator, scheduler, totals
from jaxpeb._engine.fused import binaries, cuda, rounds
from jaxpeb._engine.lanes import STEPS_PER_ROUND
from jaxpeb._engine.sampler import Outcome, Packed, Plan
from jaxpeb._engine.traced import run_stage
from jaxpeb._flight.tuned.rate.sampler import RateSampler
from jaxpeb._measurements.simulation import ensemble, kernel, known

pytestmark = pytest.mark.usefixtures("cpu", "fused")
# For each sampler, points without noise and points with it. Together they take every branch.
CASES = {
    SEOM: (
        [Point(*LAMINAR), Point(*LAMINAR._replace(tau_s=1), r_planet=1e-3, inflow=1e-3)],
        [Point(*STANDARD), Point(*STANDARD._replace(q_p=1e-6, tau_s=0.02, e_p=0.03, i_p=3e-3))],
    ),
    RateSampler(): (
        [Point(*LAMINAR._replace(eta=0.01)), Point(*LAMINAR._replace(e_p=0.01, i_p=1e-3), r_planet=1e-4)],
        [
            Point(*STANDARD._replace(q_p=3e-6, eta=0, alpha_z=1e-4), gust_x=1, gust_y=1),
            Point(*STANDARD._replace(tau_s=1e-3, e_p=0.01, i_p=0.01), gust_x=2, gust_y=1),
        ],
    ),
}
samplers = pytest.mark.parametrize("sampler", CASES, ids=["epsilon", "rate"])
WINDY = LAMINAR._replace(tau_s=0.01, eta=0.01)
GRID = replace(grid_gas(12), check=False)


@pytest.fixture
def fused(monkeypatch):
    """With the kernel forced, and as in a process that has warned of nothing."""
    monkeypatch.setenv("JAXPEB_KERNEL", "fused")
    kernel._warn_once.cache_clear()


def by_xla(function):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXPEB_KERNEL", "xla")
        return function()


class ShortRounds(RateSampler):
    """With rounds as long as an accelerator's, as splitting and roulette wait for their ends."""

    def steps_per_round(self, model):
        return STEPS_PER_ROUND


def measured(sampler, points, n, importance=True):
    setups = [(p, setup_of(p, n, importance=importance)) for p in points]
    return dict(ensemble.measure_each(setups, None, sampler))


@pytest.mark.slow
@samplers
def test_it_gives_the_results_of_xla(sampler, monkeypatch):
    """Only rounding differs. It changes the steps, and so the noise, of a few pebbles."""
    calm, noisy = CASES[sampler]

    def both(one):
        return measured(one, calm, 3000, importance=sampler != SEOM) | measured(one, noisy, 3000)

    expected, found = by_xla(lambda: both(sampler if sampler == SEOM else ShortRounds())), both(sampler)
    for p in calm:
        np.testing.assert_array_equal(found[p].totals.hits, expected[p].totals.hits)
        np.testing.assert_allclose(found[p].totals.caught, expected[p].totals.caught, rtol=1e-3)
        assert found[p].totals.steps.sum() == approx(expected[p].totals.steps.sum(), rel=0.002)
    for p in noisy:
        assert found[p].result.n == 3000
        assert found[p].result.hits > 100
        assert agree(found[p].result, expected[p].result)
        more = found[p].totals.steps - expected[p].totals.steps  # in each replicate
        assert abs(more.mean()) <= 4 * more.std(ddof=1) / np.sqrt(len(more)) + 0.01 * expected[p].totals.steps.mean()
    # Alone, on eight threads and through a short queue, a point gives the same bits.
    monkeypatch.setattr(devices, "cores", lambda: 8)
    monkeypatch.setattr(rounds, "_ON_CPU", rounds._ON_CPU._replace(capacity=1024, patience=2))
    jax.tree.map(
        np.testing.assert_array_equal, measured(sampler, noisy[1:], 3000)[noisy[1]].totals, found[noisy[1]].totals
    )


def test_the_command_gives_the_standard_models_efficiency_and_names_its_kernel(command, monkeypatch):
    out, check = command("simulate -n 200000 --json")[0], known.CHECKS[1]
    assert (out["n"], out["kernel"]) == (200_000, "fused")
    assert near(jaxpeb.Result(*(out[x] for x in jaxpeb.Result._fields)), check.expected, check.error)
    assert "kernel fused" in command("simulate -n 2000")[0]
    monkeypatch.setenv("JAXPEB_KERNEL", "cuda")
    assert "JAXPEB_KERNEL must be one of fused, xla" in command("simulate", code=2)[1]


@pytest.mark.slow
def test_a_sweep_in_a_gas_shares_the_lanes_and_one_copy_of_its_grid(monkeypatch):
    def spying(self, start, count):
        calls.append((np.count_nonzero(count), id(self._shared), sum(x.size for x in self._shared)))
        return fly(self, start, count)

    def swept():
        return jaxpeb.sweep(WINDY._replace(tau_s=np.array([0.01, 0.02, 0.05])), n=2000, quantity="rate", gas=GRID)

    expected, calls, fly = by_xla(swept), [], accelerator.Accelerator.fly
    swept()
    monkeypatch.setattr(accelerator.Accelerator, "fly", spying)
    found, (jobs, copies, sizes) = swept(), zip(*calls, strict=True)
    assert (abs(found.rate - expected.rate) < 3 * np.hypot(found.rate_err, expected.rate_err)).all()
    assert (max(jobs), len(set(copies))) == (3, 1)
    assert 5 * 12**3 < sizes[0] < 10 * 12**3  # three velocities, the drag and the density


@pytest.mark.slow
def test_the_torque_is_that_of_xla():
    def torque():
        return jaxpeb.simulate_torque(LAMINAR._replace(q_p=3e-6, tau_s=0.3), KEY, n=2048)

    expected, found = by_xla(torque), torque()
    assert near(found, expected.torque, expected.error)
    assert kernel.latest == "fused"


@pytest.mark.slow
def test_maps_and_impacts_are_those_of_xla():
    def tallied():
        edges = 4e-3 * np.linspace(-1, 1, 5)
        return jaxpeb.pebble_density(WINDY, KEY, edges, edges, 2048), jaxpeb.impacts(WINDY, KEY, 500, r_planet=2e-4)

    (expected, struck), (found, hits) = by_xla(tallied), tallied()
    assert kernel.latest == "fused"
    np.testing.assert_allclose(found.sigma, expected.sigma, atol=0.02)
    assert (
        abs(hits.weight.sum() - struck.weight.sum()) < 3 * np.hypot(hits.error, struck.error) < 0.2 * hits.weight.sum()
    )
    np.testing.assert_allclose(*(np.linalg.norm(x.velocity, axis=1).mean() for x in (hits, struck)), rtol=0.02)


@pytest.mark.slow
def test_it_serves_jit_vmap_and_grad():
    def epsilon(q_p):
        return jaxpeb.simulate(LAMINAR._replace(q_p=q_p, tau_s=0.3), KEY, n=8192, sampling="importance").epsilon

    masses = jnp.array([[1e-7, 3e-7], [1e-6, 3e-6]])
    alone = np.reshape([epsilon(q_p) for q_p in masses.ravel()], (2, 2))
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.vmap(epsilon)))(masses), alone, rtol=0.01)
    slope = jax.jit(jax.grad(lambda x: jnp.log(epsilon(jnp.exp(x)))))(np.log(3e-7))
    assert slope == approx(0.646, abs=0.05)  # brute force; ours scatters by 0.015


@pytest.mark.slow
def test_members_with_arrays_of_their_own_take_turns():
    table, *others = GRID.drag.args

    def rate(density):
        drag = partial(GRID.drag.func, table._replace(fields=[density]), *others)
        return jaxpeb.simulate_rate(WINDY, KEY, n=2048, gas=replace(GRID, drag=drag)).rate

    densities = jnp.array([0 * table.fields[0], table.fields[0] + 1])  # as logarithms
    alone = [rate(x) for x in densities]
    assert alone[0] != approx(alone[1], rel=0.1)
    np.testing.assert_allclose(jax.vmap(rate)(densities), alone, rtol=0.02)


@pytest.mark.slow
def test_it_serves_shard_map():
    script = re.findall(r"^```py\n(.*?)^```", (ROOT / "docs/gpus.md").read_text("utf-8"), re.MULTILINE | re.DOTALL)[0]
    # Once the kernel is proved, a further device may neither build it nor load it again.
    proved = "jaxpeb.simulate(p, keys[0], n=64); from jaxpeb._engine.fused import cpu; del cpu.build, cpu.load\n"
    script = (
        script.replace("mesh, spread =", proved + "mesh, spread =")
        + "from jaxpeb._measurements.simulation import kernel\n"
    )
    script += "print(kernel.latest, *(result.epsilon / jax.vmap(measure)(stokes, keys).epsilon))"
    name, *ratios = finish(start("-c", script, JAX_NUM_CPU_DEVICES="2"))[0].split()
    assert name == "fused"
    np.testing.assert_allclose(np.array(ratios, float), np.ones(4), rtol=1e-5)


def test_a_users_program_has_the_cards_callback_and_on_the_cpu_has_xlas_kernel(monkeypatch):
    jaxpeb.simulate(STANDARD, KEY, n=64)
    monkeypatch.setattr(binaries, "platform", lambda: "cuda")
    traced = jax.jit(lambda p: jaxpeb.simulate(p, KEY, n=64)).trace(STANDARD)
    on_card, on_cpu = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cuda", "cpu"))
    assert on_card.count("xla_buffer_python_gpu_callback") == 2
    assert "cpu_callback" not in on_card
    assert "callback" not in on_cpu


@pytest.mark.slow
def test_what_it_cannot_serve_goes_to_xla():
    with pytest.warns(jaxpeb.JaxpebWarning, match="cannot be printed.*sort"):
        assert jaxpeb.simulate_rate(WINDY, KEY, n=512, gas=gases.roundabout(0.02, 5e-4)).hits > 0
    assert kernel.latest == "xla"
    with jax.enable_x64(True), pytest.warns(jaxpeb.JaxpebWarning, match="no float64"):
        assert not kernel.layout_for(SEOM, setup_of(STANDARD).given).blocks


def test_a_second_process_neither_prints_nor_compiles_nor_proves():
    jaxpeb.simulate(STANDARD, KEY, n=1000)
    script = "import jax, jaxpeb; from jaxpeb._engine.fused import binaries, cpu, trial;"
    script += "del cpu.build, trial.Trial.record, binaries._printed;"
    script += f"print(jaxpeb.simulate(jaxpeb.{STANDARD}, jax.random.key(0), n=1000).hits)"
    assert finish(start("-c", script)) == (f"{jaxpeb.simulate(STANDARD, KEY, n=1000).hits}\n", "")


class Walk(NamedTuple):
    flight: tuple


@dataclass(frozen=True)
class Collatz:
    """A sampler that has nothing to do with pebbles: it counts the steps from each number to 1."""

    fits_one_kernel, ledger, further_scores = True, None, 0

    def blank(self):
        model = Packed(np.zeros(1, "float32"), np.zeros((1, 1), "float32"))
        return (), (), Plan(model, (), np.zeros(2, "uint32"), np.array(1000, "int32"), np.array(64, "int32"))

    def unpack(self, packed, shared=(), start=None):
        return ()

    def draw(self, model, plan, index, job=None):
        return index + 1, jnp.float32(1), jnp.float32(0)

    def vacant(self, zero, stacked):
        return Walk((zero.astype("int32"), zero))

    def start(self, model, history, new, launch):
        return select(new, Walk((launch, 0.0)), history)

    def steps_per_round(self, model):
        return 2

    def step(self, model, flight):
        k, steps = flight
        return select(k > 1, (jnp.where(k % 2, 3 * k + 1, k // 2), steps + 1), flight)

    def review(self, model, history):
        k, steps = history.flight
        return history, Outcome(k == 1, steps, 0 * steps, steps, 0 * steps)


@cache
def collatz_steps(k):
    return 0 if k == 1 else 1 + collatz_steps(3 * k + 1 if k % 2 else k // 2)


def test_a_new_sampler_needs_no_change_to_the_printer():
    def experiment():
        return (yield scheduler.Stage(Collatz().blank()[2], 100, None))

    (sums,) = scheduler.run_all([experiment()], Collatz(), rounds.layout_on(devices.first()))
    assert totals.totals_of(sums.digits).caught.sum() == sum(map(collatz_steps, range(1, 1001)))


def test_launches_that_run_out_of_time_are_taken_up_again(monkeypatch):
    """With no time at all, each launch draws one number for each lane, and flies one round."""
    monkeypatch.setattr(rounds, "TICKS", 0)
    layout, plan = rounds.layout_on(devices.first())._replace(patience=63), Collatz().blank()[2]
    worker, count, launches = accelerator.Accelerator(devices.first(), Collatz(), layout), np.zeros(512, "int32"), 0
    worker.load({0: plan})
    count[0] = 1000
    while worker.fly(0 * count, count)[0] < 1000:
        count, launches = count if worker.unfinished else 0 * count, launches + 1
        assert worker.rounds <= launches
    traced = jax.jit(lambda plan: run_stage(plan, (), Collatz(), layout._replace(jobs=1)))(plan)
    for sums in (*worker.collect([0]), traced):
        assert totals.totals_of(np.asarray(sums.digits)).caught.sum() == sum(map(collatz_steps, range(1, 1001)))


class Endless(Collatz):
    def review(self, model, history):
        history, end = super().review(model, history)
        return history, end._replace(over=history.flight[0] < 0)


def test_pebbles_that_never_finish_hold_up_no_launch_and_no_interrupt():
    def experiment(n):
        if n:
            yield scheduler.Stage(Endless().blank()[2], 100, None)

    before = set(threading.enumerate())
    results = scheduler.run_all(map(experiment, (1000, 0)), Endless(), rounds.layout_on(devices.first()))
    next(results)
    workers = set(threading.enumerate()) - before
    time.sleep(3)  # so that the worker is likely to be in a launch
    results.close()
    for worker in workers:
        worker.join(60)
    assert [worker.is_alive() for worker in workers] == [False]


SANITIZED = """
import os, sys, jax, numpy as np
del os.environ["LD_PRELOAD"]  # which would slow the compiler down
sys.path[:0] = [{tests!r}]
from conftest import *
from test_fused import GRID, WINDY, RateSampler, kernel, rounds
from jaxpeb._engine.fused import binaries
from jaxpeb._flight.common.scales import AUTO, LAP
from jaxpeb._measurements.simulation.gas import in_gas
macros, models = binaries.macros, compiled.models
sanitizing = "-O0", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover"
binaries.macros = lambda layout: (*macros(layout), *sanitizing)
kernel._verdict = lambda *_: ""
rounds._ON_CPU = rounds._ON_CPU._replace(lanes=64, capacity=512, parcel=1, jobs=4, patience=2)
setup = setup_of(WINDY._replace(alpha_z=1e-4), importance=False)
for setup, sampler in ((setup, SEOM), (setup, RateSampler()), in_gas(setup, RateSampler(), GRID)):
    for n, spoilt in ((1, False), (1024, False), (100, True)):  # idle lanes, a full queue twice, and NaN pebbles
        compiled.models = lambda *x: [m._replace(table=m.table * (np.nan if spoilt else 1)) for m in models(*x)]
        box = np.float32(LAP if spoilt and setup.gas else AUTO)  # a gas in the cube does not read its table
        r = first(ensemble.measure([setup._replace(n=n, settings=setup.settings._replace(box=box))], sampler)).result
        print(r.n, r.unresolved > 0)
"""


@pytest.mark.slow
def test_the_sanitizers_find_nothing():
    library = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    cxx = subprocess.check_output(["g++", "-print-file-name=libstdc++.so"], text=True).strip()
    script = SANITIZED.format(tests=str(ROOT / "tests"))
    options = "detect_leaks=0:malloc_context_size=0"  # a stack trace of each allocation would slow JAX down
    out, err = finish(start("-c", script, LD_PRELOAD=f"{library} {cxx}", ASAN_OPTIONS=options))
    assert (out, err) == ("1 False\n1024 False\n100 True\n" * 3, "")


DRIVEN = """
import sys
from types import SimpleNamespace as Thing
from jaxpeb._engine.fused import cuda
launch = cuda.load(open(sys.argv[1], "rb").read())
buffers = [Thing(__cuda_array_interface__={"data": (2**40 + k, False)}) for k in range(4)]
launch("fly", 3 * 128, Thing(stream=2**41), buffers)
print(cuda.versions()[0])
for faulty in (lambda: launch("fly", 128, Thing(stream=0), buffers), lambda: cuda.load(b"text")):
    try:
        faulty()
    except RuntimeError as error:
        print(error)
"""


def test_the_calls_to_the_driver(tmp_path):
    pytest.importorskip("cuda.bindings.driver")
    with pytest.raises(RuntimeError, match=r"NVRTC_ERROR_COMPILATION.*expected a declaration"):
        cuda.build("?", "9.0")
    library, code = tmp_path / "libcuda.so.1", tmp_path / "fly.cubin"
    code.write_bytes(cuda.build('extern "C" __global__ void fly() {}', "9.0")[0])
    subprocess.run(
        ["gcc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", DATA / "driver.c", "-o", library], check=True
    )
    assert finish(start("-c", DRIVEN, code, LD_LIBRARY_PATH=str(tmp_path)))[0].splitlines() == [
        f"fly 3 1 1, 128 1 1, 0 {2**41}: " + " ".join(str(2**40 + k) for k in range(4)),
        "13000",
        "cuLaunchKernel gave CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES",
        "cuLibraryLoadData gave CUDA_ERROR_INVALID_IMAGE",
    ]


@pytest.mark.slow
@samplers
def test_it_compiles_for_an_a100_and_an_h100_without_spills(sampler):
    pytest.importorskip("cuda.bindings.nvrtc")
    text, a100 = (
        binaries.source(sampler).text,
        SimpleNamespace(platform="gpu", core_count=108, compute_capability="8.0"),
    )
    assert [usage(text, card)[1] for card in (a100, H100)] == [0, 0]
    assert usage(text, blocks=8)[1] > 0  # so a spill would be seen
