"""Measuring a point: a pilot, then stages of pebbles. `measure` is the one seam between known and traced values."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine import program, scheduler, traced
from jaxpeb._engine.estimate import Result, estimate
from jaxpeb._engine.launches import Plan, substream
from jaxpeb._engine.proposal import CELLS, DEFENSIVE, Proposal, blurred, concentrate, uniform
from jaxpeb._engine.scheduler import Experiment, Progress, Stage
from jaxpeb._engine.stopping import Goal, first_stage, next_stage
from jaxpeb._engine.tally import REPLICATES, Sums, Tally, no_sums, survey_of, tally_of
from jaxpeb._kernels.family import THINNING
from jaxpeb._kernels.model import Model, Packed, unpack
from jaxpeb._kernels.scales import Settings
from jaxpeb._physics.arithmetic import select
from jaxpeb._physics.elementary import library, where
from jaxpeb._physics.params import Point, Real, inside_jit, is_traced
from jaxpeb._runtime import devices
from jaxpeb._runtime.forks import check_not_stranded

_PILOT_ROUNDS = 2  # stages -2 and -1: the second resolves the range that the first has found


class Setup(NamedTuple):
    """One ensemble, in the working precision."""

    point: Point
    settings: Settings
    words: Real  # of its random stream
    n: Real = 0  # pebbles; not used with a goal


class Measurement(NamedTuple):
    """A result, and what lies behind it."""

    result: Result
    tally: Tally
    model: Packed
    proposal: Proposal


def plan_of(model: Packed, proposal: Proposal, words: Real, stage: Real, n: Real) -> Plan:
    """n pebbles with the random stream of a stage. A pilot is a single replicate, so that its azimuths are even."""
    whole = library(stage, n).asarray
    return Plan(
        model, proposal, substream(words, stage), whole(n, np.int32), whole(where(stage < 0, 1, REPLICATES), np.int32)
    )


def _result(model: Model, tally: Tally) -> Result:
    t = model.tactics
    thinned = (t.little_hope > -np.inf) | ((t.allowance < np.inf) & (tally.unresolved.sum() > 0))
    return estimate(tally, where(t.piloted > 0, 1 / DEFENSIVE, 1.0) * where(thinned, THINNING**2.0, 1.0))


def _learnt(model: Model, pilot: Sums) -> tuple[Proposal, Real]:
    """The proposal after a round of the pilot, and whether to fly another."""
    survey, copying = survey_of(pilot), model.tactics.copies > 0
    return concentrate(survey, model.scales.reach, copying), blurred(survey, copying)


def _experiment(name: Any, setup: Setup, goal: Goal | None, hybrid: bool) -> Experiment:
    build_model = program.compiled(devices.first(), hybrid, program.layout()).build_model
    packed = jax.device_get(build_model(setup.point, setup.settings))
    model, proposal, sums = unpack(packed), uniform(), no_sums()
    steps = float(model.scales.typical_steps)
    piloting = model.tactics.piloted > 0
    for stage in range(-_PILOT_ROUNDS, 0):
        if piloting:
            pilot = yield Stage(plan_of(packed, proposal, setup.words, stage, CELLS), steps, None)
            proposal, piloting = _learnt(model, pilot)

    stage, n = 0, int(setup.n) if goal is None else first_stage(goal, steps)
    while True:
        if n:
            more = yield Stage(plan_of(packed, proposal, setup.words, stage, n), steps, int(tally_of(sums).n.sum()))
            sums = sums._replace(digits=sums.digits + more.digits)
        tally = tally_of(sums)
        result = _result(model, tally)
        stage, n = stage + 1, 0 if goal is None else next_stage(goal, result, tally)
        if not n:
            return name, Measurement(result, tally, packed, proposal)


def _traced(setup: Setup, hybrid: bool) -> Measurement:
    """`_experiment` without a goal, as one loop so that the kernel is compiled once."""
    packed = program.build_model(setup.point, setup.settings, hybrid=hybrid)
    model = unpack(packed)

    def run(stage: Array, carry: tuple[Proposal, Array, Sums]) -> tuple[Proposal, Array, Sums]:
        proposal, piloting, _ = carry
        n = jnp.where(stage < 0, CELLS * piloting.astype(jnp.int32), setup.n)
        sums = traced.run_stage(plan_of(packed, proposal, setup.words, stage, n), hybrid)
        proposal, piloting = select(piloting & (stage < 0), _learnt(model, sums), (proposal, piloting))
        return proposal, piloting, sums

    zero = traced.zero_like(setup)
    proposal, sums = jax.tree.map(lambda x: jnp.asarray(x, float) + zero, (uniform(), no_sums()))
    start = (proposal, model.tactics.piloted > zero, sums)
    proposal, _, sums = jax.lax.fori_loop(np.int32(-_PILOT_ROUNDS), np.int32(1), run, start)
    tally = tally_of(sums)
    return Measurement(_result(model, tally), tally, packed, proposal)


def measure_each(
    setups: Iterable[tuple[Any, Setup]], goal: Goal | None, hybrid: bool, progress: Progress | None = None
) -> Iterator[tuple[Any, Measurement]]:
    """Named ensembles of known values, as they finish, in NumPy values. `setups` is read as workers fall free."""
    check_not_stranded()
    return scheduler.run_all((_experiment(name, setup, goal, hybrid) for name, setup in setups), hybrid, progress)


def measure(
    setups: Sequence[Setup], hybrid: bool, goal: Goal | None = None, progress: Progress | None = None
) -> Measurement:
    """Ensembles, stacked: on all workers if their values are known, and as part of the caller's program if not."""
    if not (is_traced(setups) or inside_jit()):
        found = dict(measure_each(enumerate(setups), goal, hybrid, progress))
        return jax.tree.map(lambda *x: np.stack(x), *(found[k] for k in range(len(setups))))
    if goal is not None:
        raise TypeError("rtol needs known values: under jit, vmap or grad, give n alone")
    setups = [setup._replace(n=jnp.asarray(setup.n, jnp.int32)) for setup in setups]
    return jax.vmap(lambda setup: _traced(setup, hybrid))(jax.tree.map(lambda *x: jnp.stack(x), *setups))


def first(tree: Any) -> Any:
    """The first of a stack."""
    return jax.tree.map(lambda x: x[0], tree)
