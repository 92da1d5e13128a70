import csv
import gc
import json
import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

# Other workers need the cores, so no thread may spin while it waits. The libraries read these as they load.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
# JAX's traces are many small objects. Looking for garbage less often takes a quarter off the time to make them.
gc.set_threshold(50_000, 20, 100)

import jax
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
sys.path += [str(ROOT), str(ROOT / "benchmarks")]  # last, so that an installed jaxpeb is the one that is tested

from card.sizes import SMALL

import jaxpeb
from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime import devices
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._base.runtime.trees import first
from jaxpeb._engine import compiled
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.common.streams import words_of
from jaxpeb._flight.tuned.efficiency.sampler import EfficiencySampler
from jaxpeb._interface.cli.main import run
from jaxpeb._measurements.simulation import ensemble

if Path(jaxpeb.__file__).parents[1] == ROOT:  # for the processes that the tests start, in any folder
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
devices.share_gpus()

# The strictest settings that users have, here and in the processes that the tests start.
for name, value in {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = value

# Most of the tests' time is compilation, and these take over half off it. test_default_flags.py runs without them.
QUICK = ["--xla_backend_optimization_level=1"]
if jax.__version_info__ < (0, 11):  # XLA stops at a flag that it does not know, and later versions lack this one
    QUICK += ["--xla_cpu_use_fusion_emitters=false"]
if jax.__version_info__ < (0, 13):
    # These passes of LLVM are slow on our large kernels, and make them hardly faster.
    PASSES = "-enable-misched=false,-enable-post-misched=false,-disable-lsr,-disable-cgp,-force-vector-interleave=1"
    PASSES += ",-enable-epilogue-vectorization=false,xla_cpu_disable_slp_vectorizer,xla_cpu_disable_loop_unrolling"
    QUICK += [f"--xla_backend_extra_options={PASSES}", "--xla_cpu_parallel_codegen_split_count=1"]
# Each flag is there once, also in a process that inherits them, as they are part of a program's name in the cache.
os.environ["XLA_FLAGS"] = " ".join(dict.fromkeys([*os.environ.get("XLA_FLAGS", "").split(), *QUICK]))

UNOPTIMISED = {"xla_backend_optimization_level": 0}  # for a large program that hardly runs

DATA = ROOT / "tests" / "data"
STANDARD = jaxpeb.Params(q_p=3e-7, tau_s=0.1, eta=1e-3, h_gas=0.03, alpha_z=1e-3)
LAMINAR = STANDARD._replace(alpha_z=0)
SEOM = EfficiencySampler()
ORBITS = [{"i_p": i_p, "e_p": e_p, "r_planet": 2e-5} for i_p in (0.01, np.pi / 3, np.pi) for e_p in (0.5, 1, 1e30)]
KEY = jax.random.key(0)
FLAT = {"qp": 3e-7, "tau": 0.1, "eta": 1e-3}
B = FLAT | {"hgas": 0.03, "alphaz": 1e-3}  # the standard model, in the words of `ol18`
# The report is the last of these, as it loads programs that the others compile.
LONGEST = [
    "transit",
    "gas",
    "cluster",
    "fused",
    "disk_gas",
    "grid_gas",
    "proof",
    "examples",
    "rate",
    "pebbles",
    "report",
]


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would leave the files with few, long tests to the end


def pytest_collection_modifyitems(items):
    """A worker takes a file at a time. The long ones go first, so that both workers end together."""
    ranks = {f"test_{name}": rank for rank, name in enumerate(LONGEST)}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


def rows_of(name):
    table = np.genfromtxt(DATA / name, delimiter=",", names=True, deletechars="", ndmin=1)
    return [dict(zip(table.dtype.names, row.tolist(), strict=True)) for row in table]


def params_of(row):
    return jaxpeb.Params(*(row[name] for name in jaxpeb.Params._fields))


def physical(**changes):
    return jaxpeb.physical_params(**{"m_planet": 0.1, "tau_s": 0.1, "alpha_z": 1e-3} | changes)


def random_point(count, widen=0.0):
    """Of the validated range, widened by so many decades as far as that is possible; in arrays."""
    rng = np.random.default_rng(5)
    low = np.array([-10, -5, -3.5, -2, -9, -1, -6, -6, -7, -8, -1, -1]) - widen
    high = np.array([-4, 1, -1.4, -0.83, -1, 1, -1, -1, -4.5, -3, 0.47, 0.47]) + widen
    values = 10 ** rng.uniform(low, np.minimum(high, [-1, 3, -0.1, -0.1, 0, 3, -0.1, -0.1, 0, 0, 2, 2]), (count, 12))
    values[:, [4, *range(6, 12)]] *= rng.random((count, 7)) < 0.6
    return Point(*values.T)


def beside(row):
    return {name: row.get(name, 0.0) for name in ("r_planet", "inflow")}


def setup_of(p, n=0, key=KEY, importance=True, **settings):
    """An ensemble with numerical settings that users cannot change; p is a `Params` or a `Point`."""
    return ensemble.Setup(
        as_arrays(Point(*p)), as_arrays(Settings(importance=float(importance), **settings)), words_of(key), n
    )


def measure(p, n, **options):
    return first(ensemble.measure([setup_of(p, n, **options)], sampler=SEOM))


def approx(expected, **tolerances):
    """pytest.approx, which does not take JAX arrays."""
    return pytest.approx(float(expected), **{name: float(x) for name, x in tolerances.items()})


def agree(a, b, slack=0.0):
    """Within three combined standard errors, plus a relative slack."""
    return abs(a[0] - b[0]) < 3 * np.hypot(a.error, b.error) + slack * b[0]


def near(found, expected, error=0.0, slack=0.0):
    """The same for a result of any kind, against a number."""
    return abs(found[0] - expected) < 3 * np.hypot(found.error, error) + slack * abs(expected)


def honest(runs):
    """Of 50 values and errors. Their scatter is itself good to 10%, so 30% is three standard errors."""
    values, errors = np.transpose(list(runs))
    return abs(values.std(ddof=1) / np.sqrt(np.mean(errors**2)) - 1) < 0.3


def resuming(name):
    """Expect the warning of a sweep that resumes this stored file, unless this very release wrote it."""
    (version,) = set(jaxpeb.read_table(DATA / name).extra["jaxpeb_version"])
    if version == jaxpeb.__version__:
        return nullcontext()
    return pytest.warns(jaxpeb.JaxpebWarning, match=f"rows that jaxpeb {version} measured. CHANGELOG.md")


def migrated(path, name):
    """Whether a sweep's file is in the newest format, and starts with all that this stored one held."""
    old, new = (list(csv.DictReader(file.read_text().splitlines())) for file in (DATA / name, path))
    status = old[0].get("status", "older_version")
    return len(new) >= len(old) and all(
        b.items() >= (a | {"format_version": "6", "status": status}).items() for a, b in zip(old, new, strict=False)
    )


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
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)


@pytest.fixture
def tamper(monkeypatch):
    """tamper(change) passes every model that the engine builds through change(model) -> model."""

    def install(change):
        def models(sampler, *given):
            changed = ((x, change(sampler.unpack(x))[:-1]) for x in real(sampler, *given))
            return [x._replace(numbers=np.array(jax.tree.leaves(new), x.numbers.dtype)) for x, new in changed]

        monkeypatch.setattr(compiled, "models", models)

    real = compiled.models
    return install


@pytest.fixture
def accelerator(monkeypatch):
    """Call it to switch to the accelerator's path, at sizes that a CPU can run."""
    return lambda layout=SMALL: monkeypatch.setattr(compiled, "layout", lambda: layout)


@pytest.fixture(scope="module")
def cpu():
    """For a file of tests that are about CPUs, also on a machine with a GPU."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_PLATFORMS", "cpu")
        before = jax.default_device.value
        jax.config.update("jax_default_device", "cpu")  # for all threads
        yield
        jax.config.update("jax_default_device", before)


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
