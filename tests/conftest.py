import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpeb
from jaxpeb._cli.main import run
from jaxpeb._engine import ensemble, lanes, program
from jaxpeb._engine.launches import words_of
from jaxpeb._kernels.model import unpack
from jaxpeb._kernels.scales import Settings
from jaxpeb._physics.params import Point, as_arrays
from jaxpeb._runtime import cache

# The strictest settings that users have, here and in the processes that the tests start.
for name, value in {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = value

# Most of the tests' time is compilation, and this takes a third off it.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=1"

UNOPTIMISED = {"xla_backend_optimization_level": 0}  # for a large program that hardly runs

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
STANDARD = jaxpeb.Params(q_p=3e-7, tau_s=0.1, eta=1e-3, h_gas=0.03, alpha_z=1e-3)
LAMINAR = STANDARD._replace(alpha_z=0)
KEY = jax.random.key(0)


# Each compiles a large program of its own, or waits for other processes.
SLOW = {
    "test_figures",
    "test_grad_jacfwd_and_jit_give_the_slopes",
    "test_the_members_of_a_vmap_share_the_lanes",
    "test_the_manuals_shard_map_runs_on_several_devices",
    "test_lowers_for_cuda_without_branches_or_host_callbacks",
    "test_derivatives_are_finite_and_right_also_at_zero",
    "test_finite_in_float32_at_the_edges",
    "test_a_command_is_quiet_on_code_with_intels_hints_and_heals_a_torn_entry",
    "test_followers_that_cannot_take_part_say_so_at_once",
    "test_processes_that_jax_has_joined_share_a_sweep",
    "test_processes_that_jax_has_joined_end_on_sigterm_and_together",
    "test_the_points_of_a_follower_that_is_lost_are_taken_over[frozen]",
    "test_scale_height_can_be_differentiated",
    "test_seom_with_a_profile",
    "test_memory_does_not_grow_with_the_run",
    "test_page[api.md]",
    "test_notebook[2-sweep-and-refit-]",
    "test_notebook[3-gradients-]",
    "test_notebook[4-vertical-transport-]",
    "test_refit_saves_constants_that_predict_loads",
    "test_rows_outside_the_recipe_are_set_aside",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if SLOW & {item.name, item.originalname}:
            item.add_marker(pytest.mark.slow)


def rows_of(name):
    table = np.genfromtxt(DATA / name, delimiter=",", names=True, deletechars="")
    return [dict(zip(table.dtype.names, row.tolist(), strict=True)) for row in table]


def params_of(row):
    return jaxpeb.Params(*(row[name] for name in jaxpeb.Params._fields))


def beside(row):
    return {name: row.get(name, 0.0) for name in ("r_planet", "inflow")}


def setup_of(p, n=0, key=KEY, importance=True, **settings):
    """An ensemble with numerical settings that users cannot change; p is a `Params` or a `Point`."""
    return ensemble.Setup(
        as_arrays(Point(*p)), as_arrays(Settings(importance=float(importance), **settings)), words_of(key), n
    )


def measure(p, n, **options):
    return ensemble.first(ensemble.measure([setup_of(p, n, **options)], hybrid=False))


def approx(expected, **tolerances):
    """pytest.approx, which does not take JAX arrays."""
    return pytest.approx(float(expected), **{name: float(x) for name, x in tolerances.items()})


def agree(a, b, slack=0.0):
    """Within three combined standard errors, plus a relative slack."""
    return abs(a.epsilon - b.epsilon) < 3 * np.hypot(a.error, b.error) + slack * b.epsilon


def start(*words, **environment):
    """A new Python process."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, words)], env=os.environ | environment, **pipes)


def finish(process, code=0):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == code, err
    return out, err


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Processes that the tests start reuse this one's compilations, and leave the user's cache alone."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    cache.enable()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)


@pytest.fixture
def tamper(monkeypatch):
    """tamper(change) passes every model that the engine builds through change(model) -> model."""

    def install(change):
        def compiled(*arguments):
            programs = real(*arguments)

            def build(*setup):
                packed = jax.device_get(programs.build_model(*setup))
                return packed._replace(
                    numbers=np.array(jax.tree.leaves(change(unpack(packed))[:-1]), packed.numbers.dtype)
                )

            return programs._replace(build_model=build)

        monkeypatch.setattr(program, "compiled", compiled)

    real = program.compiled
    return install


@pytest.fixture
def accelerator(monkeypatch):
    """Call it to switch to the accelerator's path, at sizes that a CPU can run."""
    small = lanes.ACCELERATOR._replace(lanes=256, capacity=4096, jobs=4, rounds_per_wait=2, patience=8)
    return lambda: monkeypatch.setattr(program, "layout", lambda: small)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder; returns standard output, parsed under --json, and standard error."""
    monkeypatch.chdir(tmp_path)

    def call(line, code=0):
        status = run(line.split())
        out, err = capsys.readouterr()
        assert status == code, err
        return json.loads(out) if "--json" in line and not code else out, err

    return call
