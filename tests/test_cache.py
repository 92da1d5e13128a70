"""The cache of compiled code, and the quick start."""

import os
import shutil
from pathlib import Path

import jax
import pytest
from conftest import SEOM, finish, start

import jaxpeb
from jaxpeb._base.physics import disk
from jaxpeb._base.runtime import cache, fingerprints
from jaxpeb._flight.common import linear, scales
from jaxpeb._flight.general import assembled
from jaxpeb._flight.tuned.efficiency.sampler import EfficiencySampler

pytestmark = pytest.mark.usefixtures("cpu")
DOUBLE = """
import os, sys, jax
from jaxpeb._base.runtime import cache
settings, compile_program, dup2 = dict(jax.config.values), cache.compile_program, os.dup2
cache.compile_program = lambda *x: print("compiled") or compile_program(*x)
os.dup2 = lambda *x: print("diverted") or dup2(*x)
print(cache.kept(lambda x: 2 * x)(4.0), settings == jax.config.values)
"""


def test_a_second_run_loads_in_silence_and_a_torn_entry_heals(tmp_path):
    def run(**more):
        return finish(start("-c", DOUBLE, JAX_COMPILATION_CACHE_DIR=str(tmp_path), **more))

    compiled, loaded = ("compiled\n8.0 True\n", ""), ("8.0 True\n", "")
    assert run(JAX_ENABLE_COMPILATION_CACHE="false") == compiled
    assert not list(tmp_path.iterdir())
    assert [run(), run()] == [compiled, loaded]
    (entry,) = (tmp_path / cache.processor_kind()).iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert [run(), run()] == [compiled, loaded]


def test_without_platformdirs_only_the_cache_is_lost():
    script = "import sys; sys.modules['platformdirs'] = None" + DOUBLE
    assert finish(start("-c", script, JAX_COMPILATION_CACHE_DIR="")) == ("compiled\n8.0 True\n", "")


def test_a_private_name_that_moves_or_a_failed_write_only_costs_the_cache(tmp_path):
    moved = "import jax._src.config; del jax._src.config.persistent_cache_min_compile_time_secs"
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    for line, enabled in ((moved, "false"), (full, "true")):
        settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": enabled}
        assert finish(start("-B", "-c", line + DOUBLE, **settings))[0] == "compiled\n8.0 True\n"
    assert [path.name for path in tmp_path.rglob("*")] == [cache.processor_kind()]


@pytest.mark.slow
def test_simulate_from_python_uses_the_cache():
    script = (
        "import jax, jaxpeb; from jaxpeb._base.runtime import cache; {}\n"
        "print(jaxpeb.simulate(jaxpeb.Params(3e-7, 0.1, 1e-3, 0.03, 1e-3), jax.random.key(0), n=2000).epsilon)"
    )
    assert finish(start("-c", script.format("pass"))) == finish(start("-c", script.format("del cache.compile_program")))


def test_each_kind_of_processor_has_its_own_folder(tmp_path, monkeypatch):
    kinds = []
    for text in ("flags : avx2\ncpu MHz : 1", "flags : avx2\ncpu MHz : 2", "flags : avx2 avx512f\ncpu MHz : 1"):
        (tmp_path / "cpuinfo").write_text(text)
        monkeypatch.setattr(cache, "_CPUINFO", tmp_path / "cpuinfo")
        kinds.append(cache.processor_kind())
    assert kinds[0] == kinds[1] != kinds[2]


def test_the_cache_is_bounded_and_drops_what_has_gone_unused_for_longest(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    monkeypatch.setattr(cache, "_path", lambda name, *_: tmp_path / f"program-{name}")
    for age, name in enumerate("abcad"):
        cache.remembered(name, None, lambda: bytes(1000))
        for path in tmp_path.iterdir():  # a file system's clock may be coarse
            os.utime(path, (0, min(path.stat().st_mtime, age)))
    assert sorted(path.name[-1] for path in tmp_path.iterdir()) == ["a", "c", "d"]


EDITED = """
import pathlib, sys, jax
from jaxpeb._base.physics import point
from jaxpeb._base.runtime import cache
def kept():
    return cache.remembered("t_corr", jax.devices("cpu")[0], lambda: point.T_CORR, made_by=(point,))
file = pathlib.Path(point.__file__)
if "edit" in sys.argv:
    file.write_text(file.read_text("utf-8").replace("T_CORR = 1.0", "T_CORR = 2.25"), "utf-8")
if "patch" in sys.argv:
    point.T_CORR = 3.0
print(kept())
"""


def test_a_program_is_kept_under_the_code_that_was_loaded(tmp_path):
    shutil.copytree(Path(jaxpeb.__file__).parent, tmp_path / "jaxpeb")
    (tmp_path / "script.py").write_text(EDITED)
    runs = [finish(start(tmp_path / "script.py", *words))[0] for words in (["edit"], ["patch"], [])]
    assert runs == ["1.0\n", "3.0\n", "2.25\n"]


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (scales, "_CAPTURE", 0.3),
        (linear, "STEPS", 2 * linear.STEPS),
        (disk, "hill_radius", lambda q_p: q_p),
        (disk.hill_radius, "__code__", (lambda q_p: q_p).__code__),
        (EfficiencySampler, "steps_per_round", lambda *_: 1),
        (scales.Settings.__new__, "__defaults__", (2.0,) * len(scales.Settings._fields)),
    ],
)
def test_any_change_to_a_kernels_code_changes_its_fingerprint(owner, name, value, monkeypatch):
    monkeypatch.setattr(fingerprints, "_first_seen", {})
    before = fingerprints.fingerprint(SEOM)
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, value)
        assert fingerprints.fingerprint(SEOM) is None  # as JAX may still hold a trace of the old code
    assert fingerprints.fingerprint(SEOM) is None
    fingerprints._first_seen.clear()
    assert fingerprints.fingerprint(SEOM) == before
    fingerprints._first_seen.clear()
    monkeypatch.setattr(owner, name, value)
    assert fingerprints.fingerprint(SEOM) not in (before, None)


def test_kept_programs_are_told_apart():
    scaled = cache.kept(lambda x, factor: factor * x)
    assert [scaled(2.0, factor=3), scaled(2.0, factor=4), scaled(jax.numpy.ones(2), factor=3).sum()] == [6, 8, 6]


@pytest.mark.parametrize(
    "lines",
    [
        "import jaxpeb; jaxpeb.emulate(jaxpeb.physical_params(m_planet=[0.1, 1], tau_s=0.1, alpha_z=1e-3))",
        "from jaxpeb import ol18; words = dict(qp=3e-7, tau=[0.1], eta=1e-3, hgas=0.03, alphaz=1e-3)\n"
        "ol18.epsilon(Rp=1e-5, **words), ol18.rate_P('set', **words), ol18.emulate(**words)",
        "from jaxpeb._interface.cli.main import main; sys.argv[1:] = ['--help']; main()",
    ],
    ids=["emulate", "ol18", "help"],
)
def test_numpys_users_do_not_wait_for_jax(lines):
    script = f"import atexit, sys; atexit.register(lambda: print('jax' in sys.modules))\n{lines}"
    assert finish(start("-c", script))[0].split()[-1] == "False"


def test_the_fingerprint_of_a_sampler_covers_the_parts_that_it_was_handed():
    for sampler, modules in (
        (assembled.TRANSIT, ("zone", "rings", "passage")),
        (assembled.IMPACTS, ("box", "records")),
    ):
        assert all(f"general.{module}'" in fingerprints.fingerprint(sampler) for module in modules)
