"""The commands' cache of compiled code."""

import os
import re

import jax
import pytest
from conftest import finish, start
from jax._src.compilation_cache import compress_executable, decompress_executable

from jaxpeb._runtime import cache

ALARM = "E0000 cpu_aot_loader.cc:210] Target machine feature +{} is not  supported on the host\n"


def predict(folder, script=""):
    return finish(
        start(
            "-c",
            f"{script}\nfrom jaxpeb._cli.main import main; main()",
            "predict",
            JAX_COMPILATION_CACHE_DIR=str(folder),
        )
    )


def test_only_the_false_alarms_are_held_back(capfd):
    with cache.without_false_alarms():
        os.write(
            2, "".join(map(ALARM.format, ("prefer-no-gather", "avx512f", "prefer-no-scatter"))).encode() + b"other\n"
        )
    assert capfd.readouterr().err == ALARM.format("avx512f") + "other\n"


@pytest.mark.slow
def test_a_command_is_quiet_on_code_with_intels_hints_and_heals_a_torn_entry(tmp_path):
    first = predict(tmp_path)
    (entry,) = (tmp_path / cache.processor_kind()).glob("jit_log_efficiency*")
    whole = entry.read_bytes()
    entry.write_bytes(whole[: len(whole) // 2])
    assert predict(tmp_path) == (first[0], "")
    assert len(entry.read_bytes()) > 0.9 * len(whole)

    # With the hint in the place of other features, the real loader raises its alarm on any processor.
    code, hint = decompress_executable(entry.read_bytes()), b"+prefer-no-gather"
    features = re.search(rb"(-[\w.-]+,){4}", code)[0]  # that this processor lacks
    entry.write_bytes(compress_executable(code.replace(features, hint.ljust(len(features), b","))))
    unguarded = "from jaxpeb._runtime import cache; cache._guarded = lambda load, _: load"
    assert "prefer-no-gather" in predict(tmp_path, unguarded)[1]
    assert predict(tmp_path) == (first[0], "")


def test_each_kind_of_processor_has_its_own_folder(tmp_path, monkeypatch):
    kinds = []
    for text in ("flags : avx2\ncpu MHz : 1", "flags : avx2\ncpu MHz : 2", "flags : avx2 avx512f\ncpu MHz : 1"):
        (tmp_path / "cpuinfo").write_text(text)
        monkeypatch.setattr(cache, "_CPUINFO", tmp_path / "cpuinfo")
        kinds.append(cache.processor_kind())
    assert kinds[0] == kinds[1] != kinds[2]


def test_a_kept_program_is_loaded_and_a_torn_one_is_not(tmp_path, monkeypatch):
    device = jax.devices()[0]
    monkeypatch.setattr(cache, "_folder", tmp_path)
    cache.compile_program("double", device, jax.jit(lambda x: 2 * x).lower(1.0))
    assert cache.load_program("double", device)(4.0) == 8
    assert cache.load_program("another", device) is None
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert cache.load_program("double", device) is None
