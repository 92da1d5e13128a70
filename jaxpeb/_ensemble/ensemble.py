"""The pebbles of one parameter set: on all workers when values are known, in a loop when traced."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._ensemble import devices, sampling
from jaxpeb._ensemble.batch import BLOCK, run_batch
from jaxpeb._ensemble.estimate import REPLICATES, Result, Tally, estimate
from jaxpeb._ensemble.sampling import CELLS, Plan, Proposal, Survey
from jaxpeb._kernels.model import Model, Settings, build_model
from jaxpeb._physics.params import Params, Real, is_traced

_PILOT_ROUNDS = 2  # the second resolves the range that the first has found
_BATCH_STEPS = 2**18  # for each lane: under a second, so that progress shows and Ctrl-C acts

# Called with the work done and the work expected, which may be revised.
Progress = Callable[[int, int], None]

_build_model = jax.jit(build_model, static_argnames="hybrid")


@jax.jit
def _seed(key: Array, stage: Array) -> Array:
    return sampling.seed_of(jax.random.fold_in(key, stage))


def _int32(x: Real) -> Real:
    return x.astype(jnp.int32) if is_traced(x) else np.int32(x)


def no_pebbles() -> Tally:
    """An empty tally."""
    return Tally(*np.zeros((len(Tally._fields), REPLICATES)))


class Ensemble(NamedTuple):
    """A model and a way to launch pebbles into it. Made by `prepare`."""

    model: Model
    proposal: Proposal
    key: Array
    hybrid: bool
    max_weight: float

    def plan(self, stage: Real, n: Real, replicates: int = REPLICATES) -> Plan:
        """n pebbles with the random stream of a stage; the pilot's stages are negative."""
        return Plan(
            self.model, self.proposal, _seed(self.key, _int32(stage + _PILOT_ROUNDS)), _int32(n), np.int32(replicates)
        )

    def _batches(self, plan: Plan) -> Iterator[tuple[int, Tally, Survey]]:
        layout, n, workers = devices.layout(), int(plan.n), len(devices.workers())
        if not n:
            return
        largest = min(layout.capacity, max(_BATCH_STEPS * layout.lanes / float(self.model.typical_steps), layout.chunk))
        batches = workers * math.ceil(n / (workers * largest))
        size = BLOCK * math.ceil(n / (batches * BLOCK))
        spans = [(start, min(size, n - start)) for start in range(0, n, size)]
        results = devices.on_workers(
            partial(run_batch, hybrid=self.hybrid, layout=layout),
            ((plan, np.int32(start), np.int32(count)) for start, count in spans),
        )
        for (_, count), (tally, survey) in zip(spans, results, strict=True):
            yield count, tally, survey

    def refined(self, stage: Real) -> Proposal:
        """One round of the pilot."""
        plan = self.plan(stage, CELLS, replicates=1)
        if is_traced(plan):
            survey = run_batch(plan, np.int32(0), plan.n, self.hybrid, devices.layout())[1]
        else:
            parts = [[x[:count] for x in survey] for count, _, survey in self._batches(plan)]
            survey = Survey(*map(np.concatenate, zip(*parts, strict=True)))
        return sampling.concentrate(self.model, survey)

    def run(self, n: Real, stage: int = 0, before: Tally | None = None, progress: Progress | None = None) -> Tally:
        """Add n pebbles to a tally. Each stage has its own random stream."""
        plan = self.plan(stage, n)
        total = no_pebbles() if before is None else before
        if is_traced(plan):
            layout = devices.layout()

            def add_batch(k: Array, total: Tally) -> Tally:
                start = (k * layout.capacity).astype(jnp.int32)
                tally, _ = run_batch(plan, start, jnp.minimum(plan.n - start, layout.capacity), self.hybrid, layout)
                return jax.tree.map(lambda total, blocks: total + blocks.sum(axis=0), total, tally)

            return jax.lax.fori_loop(0, -(-plan.n // layout.capacity), add_batch, total)

        goal = int(total.n.sum()) + int(n)
        for _, tally, _ in self._batches(plan):
            total = Tally(*(np.vstack(pair).sum(axis=0) for pair in zip(total, tally, strict=True)))
            if progress:
                progress(int(total.n.sum()), goal)
        return total

    def estimate(self, tally: Tally) -> Result:
        """epsilon and its error from this ensemble's tally."""
        return estimate(tally, self.max_weight)


def prepare(p: Params, settings: Settings, key: Array, hybrid: bool, importance: bool) -> Ensemble:
    """Build the model and, for importance sampling, run the pilot, whose pebbles are never counted."""
    ensemble = Ensemble(_build_model(p, settings, hybrid), sampling.uniform(), key, hybrid, 1.0)
    if not importance:
        return ensemble

    def refine(stage: Real, proposal: Proposal) -> Proposal:
        return ensemble._replace(proposal=proposal).refined(stage)

    proposal = ensemble.proposal
    if is_traced(ensemble):
        proposal = jax.lax.fori_loop(-_PILOT_ROUNDS, 0, refine, proposal)
    else:
        for stage in range(-_PILOT_ROUNDS, 0):
            proposal = refine(stage, proposal)
    return ensemble._replace(proposal=proposal, max_weight=1 / sampling.DEFENSIVE)
