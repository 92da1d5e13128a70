"""Measuring a point: a pilot, then stages of pebbles. `measure` is the one seam between known and traced values."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, groupby, repeat
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.measured import Quantity
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.arrays import as_arrays, inside_jit, is_traced
from jaxpeb._base.runtime.forks import check_not_stranded
from jaxpeb._base.runtime.trees import select
from jaxpeb._engine import compiled, scheduler, traced
from jaxpeb._engine.lanes import Layout
from jaxpeb._engine.sampler import Packed, Plan, Sampler, Shared
from jaxpeb._engine.scheduler import Chore, Experiment, Progress, Stage
from jaxpeb._engine.totals import CELLS, Sums, Totals, no_sums, survey_of, totals_of
from jaxpeb._flight.common.estimate import Estimate, Outlook, TransitEstimate, widened
from jaxpeb._flight.common.scales import AUTO, CUBE, Settings
from jaxpeb._flight.common.stopping import (
    Goal,
    affords_pilot,
    first_stage,
    next_stage,
    scouts,
    stalled_steps,
    unaffordable,
)
from jaxpeb._flight.common.streams import plan_of, substream
from jaxpeb._flight.gas.traced import apart
from jaxpeb._measurements.simulation.kernel import layout_for

_PILOT_ROUNDS = 2  # The second round resolves the range that the first has found.
# Each check may have this many times the result's error, and may differ from it by this many errors.
_CHECKS = ((2, 2.0), (1, 3.0))
# A result that is to be checked, and a lap that may have to give way to the cube, get these shares of `max_steps`.
_BEFORE_CHECKS, _BEFORE_CUBE = 0.5, 0.75
_HARMLESS = 0.01  # This share of the result is within the error of the integration.
_LEAST_REVISION = 1e-30  # This marks a result as revised if only its time has changed.
_CHECKING = 2**29  # The random streams of the checks start at this number, which is beyond any stage.


class Estimator(Sampler, Protocol):
    """An estimator is a sampler that can also plan its stages and sum them up. Its models may hold NumPy values.

    Those may be the values of a stack of points, except after a round of the pilot.
    """

    @property
    def quantity(self) -> Quantity: ...

    def outlook(self, model: Any) -> Outlook:
        """Return what is known before any pebble has flown. The first proposal is that of the blank plan."""

    def aim(self, model: Any, pilot: Sums) -> tuple[Any, Real]:
        """Return the proposal after a round of the pilot, and whether to fly a further round."""

    def result(self, model: Any, totals: Totals) -> Estimate:
        """Turn the totals of the pebbles into a value and its error."""


class Setup(NamedTuple):
    """A setup describes one ensemble, in the working precision."""

    point: Point
    settings: Settings
    words: Real  # Its random stream follows from these two words.
    n: Real = 0  # This many pebbles are flown, unless there is a goal.
    gas: Any = None  # These are the numbers of a user's gas.
    arrays: Shared = ()  # These are any other arrays that the sampler needs.

    @property
    def given(self) -> tuple[Any, ...]:
        """What a model is built from."""
        return (self.point, self.settings) if self.gas is None else (self.point, self.settings, apart(self.gas)[0])

    @property
    def shared(self) -> Shared:
        """The arrays of which a device holds one copy: those of the gas, and then `arrays`."""
        return self.arrays if self.gas is None else apart(self.gas)[1] + self.arrays


class Measurement(NamedTuple):
    """A measurement is a result, and what lies behind it."""

    result: Any  # This is an `Estimate` or a `TransitEstimate`.
    totals: Any = None
    model: Any = None
    proposal: Any = None
    # The planet's wake may change the result by this share, if that is not negligible and its box leaves it out.
    wake: Real = 0.0
    revision: Real = 0.0  # A larger box and shorter steps have changed the result by this much, if they clearly have.
    steps: Real = 0.0  # This counts all the work, with pilots and checks, but only for known values.

    @property
    def reported(self) -> Any:
        """The result, with the wake and the revision included in its error."""
        if is_traced(self.wake) or not (self.wake or self.revision):
            return self.result
        return widened(self.result, self.wake * self.result.value + abs(self.revision))


def models_of(sampler: Sampler, setups: Sequence[Setup]) -> list[Packed]:
    """Build the models of these setups, in order. Neighbours in the same gas are built together."""
    groups = (list(alike) for _, alike in groupby(setups, lambda setup: list(map(id, setup.shared))))
    return [x for group in groups for x in compiled.models(sampler, [s.given for s in group], group[0].shared)]


def _side_by_side(sampler: Sampler, models: Sequence[Packed]) -> Any:
    """Join models into one without a table, in which each number is an array over the points."""
    return sampler.unpack(Packed(np.transpose([model.numbers for model in models]), None))


def _build(sampler: Estimator, setups: list[Setup]) -> Iterator[tuple[Any, ...]]:
    """Return each point's model, its first proposal, and its outlook."""
    every = _side_by_side(sampler, models := models_of(sampler, setups))
    facts = np.broadcast_arrays(*sampler.outlook(every))
    return zip(models, repeat(sampler.blank()[2].proposal), *(x.tolist() for x in facts))


def _plan(_: Estimator, wanted: list[tuple[Any, ...]]) -> Iterator[Plan]:
    """Do the work of `plan_of` for many sets of its arguments at once."""
    models, proposals, *numbers = zip(*wanted, strict=True)
    return map(Plan, models, proposals, *plan_of(None, None, *map(np.array, numbers))[2:])


def _judge(sampler: Estimator, flown: list[tuple[Packed, Real]]) -> Iterator[tuple[Estimate, Totals]]:
    """Return the estimate and the totals of each point, from its model and the digits of its sums."""
    models, digits = zip(*flown, strict=True)
    totals = totals_of(np.array(digits))
    result = sampler.result(_side_by_side(sampler, models), totals)
    return zip(map(type(result), *result), map(Totals, *totals), strict=True)


def _pilot(
    setup: Setup, goal: Goal | None, sampler: Estimator, packed: Packed, proposal: Any, steps: float
) -> Experiment:
    """Fly the rounds of a pilot that are needed and can be afforded.

    Return the proposal, and the steps that they took.
    """
    spent, each = 0.0, steps
    if goal is not None and (n := scouts(goal, steps)):
        plan = yield Chore(_plan, (packed, proposal, setup.words, -_PILOT_ROUNDS - 1, n))
        spent = float(survey_of((yield Stage(plan, steps, None, setup.shared))).steps.sum())
        # A user's gas may stall pebbles in a region that so few have missed, so one such pebble is allowed for.
        each = (spent if setup.gas is None else spent + stalled_steps(steps)) / n
    for stage in range(-_PILOT_ROUNDS, 0):
        if goal is not None and not affords_pilot(goal.after(spent), each):
            break
        plan = yield Chore(_plan, (packed, proposal, setup.words, stage, CELLS))
        pilot = yield Stage(plan, steps, None, setup.shared)
        each = float(survey_of(pilot).steps.mean())
        (proposal, again), spent = sampler.aim(sampler.unpack(packed), pilot), spent + CELLS * each
        if not again:
            break
    return proposal, spent


def _stages(setup: Setup, goal: Goal | None, sampler: Estimator) -> Experiment:
    """Fly a pilot and then stages, until the goal is met.

    In a lap that cannot be afforded it ends early, with a `wake`.
    """
    packed, proposal, steps, piloting, wake = yield Chore(_build, setup)
    piloted = 0.0
    if setup.settings.box != AUTO:
        wake = 0.0
    if wake and goal is not None:
        goal = goal.share(_BEFORE_CUBE)
    if piloting:
        proposal, piloted = yield from _pilot(setup, goal, sampler, packed, proposal, steps)

    if goal is None:
        n = int(setup.n)
    else:
        goal = goal.after(piloted)
        n = first_stage(goal, steps)
    digits, stage, done = no_sums(sampler).digits, 0, 0
    while True:
        if n:
            plan = yield Chore(_plan, (packed, proposal, setup.words, stage, n))
            digits += (yield Stage(plan, steps, done, setup.shared)).digits
        result, totals = yield Chore(_judge, (packed, digits))
        found = Measurement(result, totals, packed, proposal, steps=piloted + totals.steps.sum())
        if wake and goal is not None and (not result.n or unaffordable(goal, result, totals, wake)):
            return found._replace(wake=wake)
        stage, done = stage + 1, done + n
        n = 0 if goal is None else next_stage(goal, goal.deciding(result), totals)
        if not n:
            return found


def refined(settings: Settings) -> Settings:
    """Return the settings with a box twice as large, half the step, and no further check."""
    # A box that is far too short changes little when it is doubled, so the usual scales are the least.
    boundary, step = 2 * max(settings.boundary, 1), min(settings.step, 1) / 2
    return as_arrays(settings._replace(boundary=boundary, step=step, check=0.0))


def _measured(setup: Setup, goal: Goal | None, sampler: Estimator) -> Experiment:
    """Measure a point. A rate is measured in the lap if that is needed and can be afforded, and else in the cube."""
    found = yield from _stages(setup, goal, sampler)
    if wake := found.wake:
        in_cube = setup._replace(settings=setup.settings._replace(box=as_arrays(CUBE)))
        left = None if goal is None else goal.after(found.steps).beside(wake)
        other = yield from _stages(in_cube, left, sampler)
        found = other._replace(wake=wake, steps=found.steps + other.steps)
    return found


def _differ(errors: float, usual: Estimate, other: Estimate) -> bool:
    """Tell whether two estimates are further apart than so many errors allow."""
    with np.errstate(invalid="ignore"):  # Two infinite times do not differ.
        return bool(
            abs(other.value - usual.value) > errors * np.hypot(usual.error, other.error) + _HARMLESS * abs(usual.value)
        )


def _checked(setup: Setup, goal: Goal | None, sampler: Estimator, usual: Measurement) -> Experiment:
    """Measure again with refined settings: roughly, and in full if that looks different. If it is, it is the result."""
    seen, spent, setup = usual.result, usual.steps, setup._replace(settings=refined(setup.settings))
    for stream, (roughness, errors) in enumerate(_CHECKS):
        again = setup._replace(words=substream(setup.words, _CHECKING + stream))
        if roughness > 1:
            again = again._replace(n=max(int(setup.n) // roughness**2, CELLS))
        left = None if goal is None else goal.after(spent).rougher(roughness, seen)
        other = yield from _measured(again, left, sampler)
        spent += other.steps
        if not any(map(partial(_differ, errors), *(x.reported.estimates for x in (usual, other)))):
            return usual._replace(steps=spent)
    if isinstance(seen, TransitEstimate):
        other = other._replace(result=other.result.with_time_widened(other.result.time - seen.time))
    return other._replace(revision=float(other.result.value - seen.value) or _LEAST_REVISION, steps=spent)


def _experiment(name: Any, setup: Setup, goal: Goal | None, sampler: Estimator) -> Experiment:
    first_goal = goal
    if goal is not None and setup.settings.check:
        first_goal = goal.share(_BEFORE_CHECKS)
    found = yield from _measured(setup, first_goal, sampler)
    if setup.settings.check and found.result.n:
        found = yield from _checked(setup, goal, sampler, found)
    return name, found


def _traced(setup: Setup, shared: Shared, sampler: Estimator, layout: Layout) -> Measurement:
    """Measure a fixed number of pebbles inside a trace.

    Pilot and stage share one loop, so that the kernel is compiled once.
    """
    packed = traced.build_model(setup.given, shared, sampler)
    model = sampler.unpack(packed)

    def run(stage: Array, carry: tuple[Any, Array, Sums]) -> tuple[Any, Array, Sums]:
        proposal, piloting, _ = carry
        n = jnp.where(stage < 0, jnp.where(piloting, np.int32(CELLS), np.int32(0)), setup.n)
        sums = traced.run_stage(plan_of(packed, proposal, setup.words, stage, n), shared, sampler, layout)
        proposal, piloting = select(piloting & (stage < 0), sampler.aim(model, sums), (proposal, piloting))
        return proposal, piloting, sums

    zero = traced.zero_like((setup, shared))
    proposal, piloting = sampler.blank()[2].proposal, sampler.outlook(model).piloted
    proposal, sums = jax.tree.map(lambda x: jnp.asarray(x, float) + zero, (proposal, no_sums(sampler)))
    start = (proposal, piloting & (zero == 0), sums)
    proposal, _, sums = jax.lax.fori_loop(np.int32(-_PILOT_ROUNDS), np.int32(1), run, start)
    totals = totals_of(sums.digits)
    return Measurement(sampler.result(model, totals), totals, packed, proposal)


def measure_each(
    setups: Iterable[tuple[Any, Setup]], goal: Goal | None, sampler: Estimator, progress: Progress | None = None
) -> Iterator[tuple[Any, Measurement]]:
    """Measure named ensembles of known values, and yield each in NumPy values as it finishes.

    `setups` is read as workers fall free.
    """
    check_not_stranded()
    waiting = iter(setups)
    if (head := next(waiting, None)) is None:
        return iter(())
    experiments = (_experiment(name, setup, goal, sampler) for name, setup in chain([head], waiting))
    return scheduler.run_all(experiments, sampler, layout_for(sampler, head[1].given, head[1].shared), progress)


def sums_of(plan: Plan, setup: Setup, sampler: Estimator, progress: Progress | None = None) -> Sums:
    """Fly one stage of an ensemble on all workers, and return its sums with its ledger."""
    shared = setup.shared

    def stage() -> Experiment:
        return (yield Stage(plan, float(sampler.outlook(sampler.unpack(plan.model)).steps), 0, shared))

    (sums,) = scheduler.run_all([stage()], sampler, layout_for(sampler, setup.given, shared), progress)
    return sums


def measure(
    setups: Sequence[Setup], sampler: Estimator, goal: Goal | None = None, progress: Progress | None = None
) -> Measurement:
    """Measure ensembles, and stack the results.

    They run on all workers if their values are known, and else as part of the caller's program.
    """
    if not (is_traced(setups) or inside_jit()):
        found = dict(measure_each(enumerate(setups), goal, sampler, progress))
        return jax.tree.map(lambda *x: np.stack(x), *(found[k] for k in range(len(setups))))
    if goal is not None:
        raise TypeError("rtol needs known values: under jit, vmap or grad, give n alone")
    # An array that all ensembles have in common is not copied for each.
    arrays = list(zip(*(setup.shared for setup in setups), strict=True))
    axes = tuple(None if all(x is each[0] for x in each) else 0 for each in arrays)
    shared = tuple(each[0] if axis is None else jnp.stack(each) for each, axis in zip(arrays, axes, strict=True))
    layout = layout_for(sampler, setups[0].given, setups[0].shared)
    setups = [setup._replace(n=jnp.asarray(setup.n, jnp.int32), gas=apart(setup.gas)[0]) for setup in setups]
    measured = jax.vmap(partial(_traced, sampler=sampler, layout=layout), (0, axes))
    return measured(jax.tree.map(lambda *x: jnp.stack(x), *setups), shared)
