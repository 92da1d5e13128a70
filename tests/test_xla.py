"""What `_base/runtime/xla.py` relies on. If one of these fails, results are still right, but slower."""

import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import SEOM

from jaxpeb._base.runtime import cache
from jaxpeb._base.runtime.xla import CPU_OPTIONS, for_accelerator, keep, repeat, when
from jaxpeb._engine import compiled, lanes

pytestmark = pytest.mark.usefixtures("cpu")


def test_keep_changes_no_bit():
    values = (jnp.array([0.1, -3e38, jnp.inf, jnp.nan]), jnp.array([0, 2**32 - 1], jnp.uint32))
    jax.tree.map(np.testing.assert_array_equal, jax.jit(keep)(values), values)


def test_keep_stops_a_value_from_being_computed_again():
    def computations(kept):
        def two_users(x):
            shared = kept(jnp.floor(x))
            return shared + 1, 2 * shared

        return jax.jit(two_users).lower(jnp.ones(64)).compile().as_text().count(" floor(")

    assert computations(keep) == 1 < computations(lambda x: x)


def test_a_round_of_the_lane_loop_is_two_kernels():
    text = compiled.runner(jax.devices("cpu")[0], SEOM, lanes.CPU).as_text()
    (body,) = (part for part in text.split("\n}") if len(re.findall(r" call\(.*inlineable", part)) == 2)
    assert len(re.findall(r" call\(.*xla_cpu_small_call", body)) == 2
    # With more tasks than this, XLA shares them out among threads, which takes longer than they do.
    assert len(re.findall(r" (?!get-tuple-element|tuple|bitcast)[a-z-]+\(%", body)) <= 8


def test_a_program_has_the_processors_full_width(tmp_path):
    """Also after a trip through the cache, which strikes AVX-512 from what it is declared to need."""
    if "avx512f" not in Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else True:
        pytest.skip("no AVX-512")
    x, device = np.linspace(1, 2, 4096, dtype=np.float32), jax.devices("cpu")[0]
    for name, options in {"wide": CPU_OPTIONS, "usual": {}}.items():
        dump = {"xla_dump_to": str(tmp_path / name), "xla_dump_emitter_re": "llvm"}
        cache.compile_program(str(tmp_path / name), device, jax.jit(lambda x: x * x + 3).lower(x), options | dump)
        np.testing.assert_allclose(cache.load_program(str(tmp_path / name), device)(x), x * x + 3, rtol=1e-6)
        code = "".join(path.read_text() for path in (tmp_path / name).glob("*with-opt.ll"))
        assert ("<16 x float>" in code) == (name == "wide")


def test_an_accelerator_gets_no_branch():
    def work(x):
        return repeat(x.astype(int), 3, jnp.sin, when(x > 0, lambda: keep(2 * x), 0 * x))

    with for_accelerator(True):
        assert not re.search("cond|while|div", str(jax.make_jaxpr(lambda x: work(x))(1.0)))
    assert re.search("cond", str(jax.make_jaxpr(work)(1.0)))
