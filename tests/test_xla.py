"""Does XLA still honour what `_runtime/xla.py` asks of it? If not, results stay right and get many times slower."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from conftest import SEOM

from jaxpeb._engine import lanes, program
from jaxpeb._runtime.xla import for_accelerator, keep, repeat, when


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
    text = program.compiled(jax.devices("cpu")[0], SEOM, lanes.CPU).run_queue.as_text()
    (body,) = (part for part in text.split("\n}") if len(re.findall(r" call\(.*inlineable", part)) == 2)
    assert len(re.findall(r" call\(.*xla_cpu_small_call", body)) == 2
    # With more tasks than this, XLA shares them out among threads, which takes longer than they do.
    assert len(re.findall(r" (?!get-tuple-element|tuple|bitcast)[a-z-]+\(%", body)) <= 8


def test_an_accelerator_gets_no_branch():
    def work(x):
        return repeat(x.astype(int), 3, jnp.sin, when(x > 0, lambda: keep(2 * x), 0 * x))

    with for_accelerator(True):
        assert not re.search("cond|while|div", str(jax.make_jaxpr(lambda x: work(x))(1.0)))
    assert re.search("cond", str(jax.make_jaxpr(work)(1.0)))
