"""Measuring a point: a pilot, then stages of pebbles. `measure` is the one seam between known and traced values."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine import program, scheduler, traced
from jaxpeb._engine.lanes import CELLS
from jaxpeb._engine.sampler import Sampler
from jaxpeb._engine.scheduler import Experiment, Progress, Stage
from jaxpeb._engine.tally import Sums, Tally, no_sums, tally_of
from jaxpeb._inputs.measured import Quantity
from jaxpeb._integrator.scales import AUTO, CUBE, Settings
from jaxpeb._physics.point import Point, Real
from jaxpeb._runtime.arrays import as_arrays, inside_jit, is_traced
from jaxpeb._runtime.forks import check_not_stranded
from jaxpeb._runtime.trees import select
from jaxpeb._sampling.estimate import Result, widened
from jaxpeb._sampling.stopping import Goal, first_stage, next_stage, unaffordable
from jaxpeb._sampling.streams import plan_of, substream

_CHECKS = ((2, 2.0), (1, 3.0))  # times the result's error that a check may have, and the errors by which it may differ
_HARMLESS = 0.01  # a share of the result that is within the error of the integration
_CHECKING = 2**29  # the first of their random streams, beyond any stage


class Estimator(Sampler, Protocol):
    """A sampler, with what it takes to plan its stages and to sum them up. Its models may hold NumPy values."""

    @property
    def quantity(self) -> Quantity: ...
    @property
    def pilot_rounds(self) -> int: ...

    def typical_steps(self, model: Any) -> Real:
        """Of a history."""

    def proposal(self, model: Any, pilot: Sums | None = None) -> tuple[Any, Real]:
        """At first, or after a round of the pilot; and whether to fly a further round."""

    def wake(self, model: Any) -> Real:
        """The share by which the cube may be wrong, for a model that is in the lap for that reason. Else 0."""

    def result(self, model: Any, tally: Tally) -> Result:
        """The estimate."""


class Setup(NamedTuple):
    """One ensemble, in the working precision."""

    point: Point
    settings: Settings
    words: Real  # of its random stream
    n: Real = 0  # pebbles; not used with a goal
    gas: Any = None  # the numbers of a user's gas

    @property
    def given(self) -> tuple[Any, ...]:
        """What a model is built from."""
        return (self.point, self.settings) if self.gas is None else (self.point, self.settings, self.gas)


class Measurement(NamedTuple):
    """A result, and what lies behind it."""

    result: Result
    tally: Any = None
    model: Any = None
    proposal: Any = None
    doubt: Real = 0.0  # the share of the result by which its box may be wrong, if that is not negligible
    gap: Real = 0.0  # by how much a larger box and shorter steps change the result, if they clearly do

    @property
    def reported(self) -> Result:
        """The result, with those two in its error."""
        if is_traced(self.doubt) or not (self.doubt or self.gap):
            return self.result
        return widened(self.result, self.doubt * self.result.epsilon + abs(self.gap))


def _stages(setup: Setup, goal: Goal | None, sampler: Estimator) -> Experiment:
    """It ends early, with a `doubt`, in a lap that cannot be afforded."""
    packed = jax.tree.map(np.asarray, program.builder(sampler)(setup.given))
    model, sums = sampler.unpack(packed), no_sums()
    steps, (proposal, piloting) = float(sampler.typical_steps(model)), sampler.proposal(model)
    for stage in range(-sampler.pilot_rounds, 0):
        if piloting:
            pilot = yield Stage(plan_of(packed, proposal, setup.words, stage, CELLS), steps, None)
            proposal, piloting = sampler.proposal(model, pilot)

    wake = float(sampler.wake(model)) if setup.settings.box == AUTO else 0.0
    stage, done, n = 0, 0, int(setup.n) if goal is None else first_stage(goal, steps)
    while True:
        if n:
            more = yield Stage(plan_of(packed, proposal, setup.words, stage, n), steps, done)
            sums = sums._replace(digits=sums.digits + more.digits)
        tally = tally_of(sums)
        result = sampler.result(model, tally)
        if wake and goal is not None and unaffordable(goal, result, tally, wake):
            return Measurement(result, tally, packed, proposal, wake)
        stage, done, n = stage + 1, done + n, 0 if goal is None else next_stage(goal, result, tally)
        if not n:
            return Measurement(result, tally, packed, proposal)


def _gap(setup: Setup, goal: Goal | None, sampler: Estimator, usual: Result) -> Generator[Stage, Sums, float]:
    """Measure again in a box twice as large, with half the step: roughly, and in full if that looks different."""
    # A box that is far too short changes little when it is doubled, so the usual scales are the least.
    settings = setup.settings._replace(
        boundary=2 * max(setup.settings.boundary, 1), step=min(setup.settings.step, 1) / 2
    )
    for stream, (roughness, errors) in enumerate(_CHECKS):
        n = max(int(setup.n) // roughness**2, CELLS)
        again = setup._replace(settings=as_arrays(settings), words=substream(setup.words, _CHECKING + stream), n=n)
        other = (yield from _stages(again, goal and goal.rougher(roughness, usual), sampler)).result
        gap = float(other.epsilon - usual.epsilon)
        if not abs(gap) > errors * np.hypot(usual.error, other.error) + _HARMLESS * abs(usual.epsilon):
            return 0.0
    return gap


def _experiment(name: Any, setup: Setup, goal: Goal | None, sampler: Estimator) -> Experiment:
    found = yield from _stages(setup, goal, sampler)
    if wake := found.doubt:
        in_cube = setup._replace(settings=setup.settings._replace(box=as_arrays(CUBE)))
        found = (yield from _stages(in_cube, goal, sampler))._replace(doubt=wake)
    if setup.settings.check and found.result.n:
        found = found._replace(gap=(yield from _gap(setup, goal, sampler, found.result)))
    return name, found


def _traced(setup: Setup, sampler: Estimator) -> Measurement:
    """`_experiment` without a goal, as one loop so that the kernel is compiled once."""
    packed = traced.build_model(setup.given, sampler)
    model = sampler.unpack(packed)

    def run(stage: Array, carry: tuple[Any, Array, Sums]) -> tuple[Any, Array, Sums]:
        proposal, piloting, _ = carry
        n = jnp.where(stage < 0, CELLS * piloting.astype(jnp.int32), setup.n)
        sums = traced.run_stage(plan_of(packed, proposal, setup.words, stage, n), sampler)
        proposal, piloting = select(piloting & (stage < 0), sampler.proposal(model, sums), (proposal, piloting))
        return proposal, piloting, sums

    zero = traced.zero_like(setup)
    proposal, piloting = sampler.proposal(model)
    proposal, sums = jax.tree.map(lambda x: jnp.asarray(x, float) + zero, (proposal, no_sums()))
    start = (proposal, piloting & (zero == 0), sums)
    proposal, _, sums = jax.lax.fori_loop(np.int32(-sampler.pilot_rounds), np.int32(1), run, start)
    tally = tally_of(sums)
    return Measurement(sampler.result(model, tally), tally, packed, proposal)


def measure_each(
    setups: Iterable[tuple[Any, Setup]], goal: Goal | None, sampler: Estimator, progress: Progress | None = None
) -> Iterator[tuple[Any, Measurement]]:
    """Named ensembles of known values, as they finish, in NumPy values. `setups` is read as workers fall free."""
    check_not_stranded()
    return scheduler.run_all((_experiment(name, setup, goal, sampler) for name, setup in setups), sampler, progress)


def measure(
    setups: Sequence[Setup], sampler: Estimator, goal: Goal | None = None, progress: Progress | None = None
) -> Measurement:
    """Ensembles, stacked: on all workers if their values are known, and as part of the caller's program if not."""
    if not (is_traced(setups) or inside_jit()):
        found = dict(measure_each(enumerate(setups), goal, sampler, progress))
        return jax.tree.map(lambda *x: np.stack(x), *(found[k] for k in range(len(setups))))
    if goal is not None:
        raise TypeError("rtol needs known values: under jit, vmap or grad, give n alone")
    setups = [setup._replace(n=jnp.asarray(setup.n, jnp.int32)) for setup in setups]
    return jax.vmap(lambda setup: _traced(setup, sampler))(jax.tree.map(lambda *x: jnp.stack(x), *setups))
