"""The fused round of benchmarks/: its source, built for the CPU, against XLA; and compiled for GPUs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import LAMINAR, SEOM, STANDARD, agree, approx, setup_of
from fused import build
from fused.accelerator import fused_round
from fused.printer import Printer

from jaxpeb._engine.lanes import STEPS_PER_ROUND
from jaxpeb._physics.point import Point
from jaxpeb._sampling.rate.sampler import RateSampler
from jaxpeb._simulation import ensemble

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("cpu")]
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


class ShortRounds(RateSampler):
    """With rounds as long as an accelerator's, as splitting and roulette wait for their ends."""

    def steps_per_round(self, model):
        return STEPS_PER_ROUND


def measured(sampler, points, n, importance=True):
    setups = [(p, setup_of(p, n, importance=importance)) for p in points]
    return dict(ensemble.measure_each(setups, None, sampler))


@samplers
def test_it_gives_the_results_of_xla(sampler, accelerator):
    """Only rounding differs. It changes the steps, and so the noise, of a few pebbles."""
    calm, noisy = CASES[sampler]
    on_cpu = sampler if sampler == SEOM else ShortRounds()
    by_xla = measured(on_cpu, calm, 3000, importance=sampler != SEOM) | measured(on_cpu, noisy, 3000)
    accelerator()
    with fused_round():
        fused = measured(sampler, calm, 3000, importance=sampler != SEOM) | measured(sampler, noisy, 3000)
        alone = measured(sampler, noisy[1:], 3000)[noisy[1]]
    for p in calm:
        np.testing.assert_array_equal(fused[p].tally.hits, by_xla[p].tally.hits)
        np.testing.assert_allclose(fused[p].tally.caught, by_xla[p].tally.caught, rtol=1e-3)
        assert fused[p].tally.steps.sum() == approx(by_xla[p].tally.steps.sum(), rel=0.002)
    for p in noisy:
        assert fused[p].result.n == 3000
        assert fused[p].result.hits > 100
        assert agree(fused[p].result, by_xla[p].result)
        more = fused[p].tally.steps - by_xla[p].tally.steps  # in each replicate
        assert abs(more.mean()) <= 4 * more.std(ddof=1) / np.sqrt(len(more)) + 0.01 * by_xla[p].tally.steps.mean()
    jax.tree.map(np.testing.assert_array_equal, alone.tally, fused[noisy[1]].tally)  # whatever shares the lanes


@samplers
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_it_compiles_for_a_gpu_without_spills(sampler, architecture):
    pytest.importorskip("cuda.bindings.nvrtc")
    cubin = build.cubin_of(sampler, architecture)
    assert (cubin.spilled, sorted(cubin.registers)) == (0, ["draw_queue", "fly"])


def test_a_spill_would_be_seen():
    pytest.importorskip("cuda.bindings.nvrtc")
    assert build.cubin_of(SEOM, "sm_90", blocks=8).spilled > 0


def test_what_cannot_be_printed_is_named():
    with pytest.raises(NotImplementedError, match="tanh"):
        Printer().call(jax.make_jaxpr(jnp.tanh)(1.0), ["x"])
