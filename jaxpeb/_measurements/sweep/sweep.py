"""`sweep`: from points, given or read, to a table of results, saved as it grows."""

import os
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb._base.files.tables import parse_table
from jaxpeb._base.files.text import PathLike, is_special
from jaxpeb._base.inputs.choices import Turbulence, check_count
from jaxpeb._base.inputs.door import admit, beyond
from jaxpeb._base.inputs.measured import QUANTITIES, quantity_of
from jaxpeb._base.inputs.status import Status, words_in
from jaxpeb._base.inputs.table import Table
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.devices import share_gpus
from jaxpeb._engine.scheduler import Progress
from jaxpeb._flight.common.stopping import MAX_STEPS
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._flight.general.sampler import GeneralSampler
from jaxpeb._measurements.simulation.gas import doubts_of, each_model, mismatches
from jaxpeb._measurements.simulation.options import INNER_CUT, R_OUT, stopping, warn_of_hybrid
from jaxpeb._measurements.sweep import membership
from jaxpeb._measurements.sweep.checkpoint import checkpoint, finished_rows, gathered, shard_path
from jaxpeb._measurements.sweep.distributed import Team
from jaxpeb._measurements.sweep.points import Points, as_columns, default_gusts, read_points
from jaxpeb._measurements.sweep.run import MarkedGas, PointResult, Run, measure_all
from jaxpeb._measurements.sweep.shares import dealt, on_executor

PreparedSweep = tuple[Run, list[Point]]


class Way(NamedTuple):
    """A way says who does the work. By default this process does it alone."""

    member: membership.Member | None = None
    shard: tuple[int, int] | None = None
    executor: Executor | None = None
    batch: int | None = None


def prepared(
    columns: Point,
    n: int | None = None,
    rtol: float | None = None,
    sampling: str | None = None,
    floor: float = 0.0,
    gas: Gas | None = None,
    **settings: Any,
) -> PreparedSweep:
    """Return the checked settings, which are those of `Run`, and the list of points."""
    quantity = quantity_of(settings["quantity"])
    rtol, sampling = stopping(n, rtol, sampling or quantity.sampling, quantity.sweep_rtol, settings["atol"])
    settings["gas"] = None if gas is None else MarkedGas.of(gas)
    run = Run(sampling=sampling, rtol=rtol, n_max=n, dtype=jnp.result_type(float).name, floor=floor, **settings)
    run, given = run.checked(), admit(columns._asdict(), quantity.possible)
    for name in given.outside(quantity.validated):
        outside = beyond(given.values[name], *quantity.validated[name])
        warn(f"{outside.sum()} of {outside.size} points have {name} {quantity.beyond_validated(name)}")
    if run.method == "hybrid":
        warn_of_hybrid(given)
    points = [Point(*row) for row in np.transpose(columns).tolist()]
    _check_gas(run, gas, points)
    return run, points


def _check_gas(run: Run, gas: Gas | None, points: list[Point]) -> None:
    """Check the gas at every point before any is measured, as it may read their parameters."""
    doubts = []
    for sampler, ensembles in run.by_sampler(points):
        if not isinstance(sampler, GeneralSampler):  # The tuned samplers have the paper's gas built in.
            continue
        group, setups = zip(*ensembles, strict=True)
        for point, model in zip(group, each_model(sampler, setups), strict=True):
            try:
                doubts.append(mismatches(gas, model.point) + doubts_of(model, sampler))
            except ValueError as error:
                raise ValueError(f"point {points.index(point) + 1}: {error}") from None
    for doubt in next(filter(None, doubts), []):
        warn(f"at {sum(map(bool, doubts))} of {len(points)} points, {doubt}")


def _warn_of_results(table: Table, run: Run) -> None:
    goal, statuses = run.goal(), table.extra["status"]
    counts = Counter(word for status in statuses for word in words_in(status))
    wanted = "the precision" if goal is None else goal.wanted
    meanings = {
        Status.REFINED: "were measured again in a larger box with shorter steps, which gave another value",
        Status.WAKE: "could not afford the whole lap, and have a doubt about their box in their error",
        Status.UNRESOLVED: f"have unresolved pebbles, whose amount is in the column {quantity_of(run.quantity).held}",
        Status.NO_HITS: "have no hits, and their limit is in the column upper_limit",
        Status.TRAPPED: "were stopped because most of their pebbles are trapped",
        Status.RING: "have their result only once a trap has filled; a single run tells where, and how long that takes",
        Status.EDGE: "depend on where the gas's inner edge is, as their pebbles diffuse back from there",
        Status.CAPPED: f"were stopped by the cap on work before reaching {wanted}",
    }
    for word, meaning in meanings.items():
        if counts[word]:
            warn(f"{counts[word]} of {len(statuses)} points {meaning}. Their status says {word}")


def _fill(
    job: PreparedSweep, out: PathLike | None, way: Way, team: Team | None, progress: Progress | None
) -> Table | None:
    (run, points), report = job, progress or (lambda done, total: None)
    wanted = list(dict.fromkeys(points))  # A repeated point is measured once.
    earlier: Any = gathered(out, points, run)
    if way.shard and out is not None:
        wanted, whole = dealt(run, wanted, way.shard[1])[way.shard[0]], finished_rows(out, points, run)
        out, earlier = shard_path(out, *way.shard), nullcontext({p: whole[p] for p in wanted if p in whole})
    with earlier as known, checkpoint(out, points, run, known) as saved:
        todo = [point for point in wanted if point not in saved.lines]
        total = len(saved.lines) + len(todo)

        def save(measured: PointResult) -> None:
            saved.add(*measured)
            report(len(saved.lines), total)

        report(len(saved.lines), total)
        if team:
            team.lead(run, points, todo, save)
        else:
            for measured in on_executor(way.executor, way.batch, run, todo) if way.executor else measure_all(run, todo):
                save(measured)
    if not saved.lines:  # There are more shards than points.
        return None
    _warn_of_results(table := parse_table(saved.text(points).encode(), out or "sweep"), run)
    return table


def _checked(way: Way, out: PathLike | None) -> Way:
    if way.member and (way.shard or way.executor):
        raise ValueError("a distributed sweep takes neither a shard nor an executor; choose one way")
    if way.executor is not None and not isinstance(way.executor, Executor):
        raise TypeError(
            f"executor must be one of concurrent.futures (for Dask, client.get_executor()); got {way.executor!r}"
        )
    if way.shard is not None:
        if np.shape(way.shard) != (2,):
            raise ValueError(f"shard must be a pair (K, N), got {way.shard!r}")
        number, count = (
            check_count("K of the shard", way.shard[0], least=0),
            check_count("N of the shard", way.shard[1]),
        )
        if number >= count or out is None or is_special(out):
            raise ValueError(f"shard {number}/{count} needs K from 0 to N - 1, and an ordinary file as its output")
        way = way._replace(shard=(number, count))
    return way._replace(batch=None if way.batch is None else check_count("batch", way.batch))


def carry_out(
    prepare: Callable[[], PreparedSweep], out: PathLike | None, way: Way, progress: Progress | None
) -> Table | None:
    """Carry out a sweep. The members of a job meet before they `prepare`, so that all hear of a failure."""
    way = _checked(way, out)
    if way.member or way.shard or way.executor:
        share_gpus()
    if way.member is None:
        return _fill(prepare(), out, way, None, progress)
    with (team := Team(way.member)).together():
        if team.number:
            return team.follow(*prepare())  # type: ignore[func-returns-value]
        table = _fill(prepare(), out, way, team, progress)
        team.finish()
        return table


def sweep(
    points: Points,
    out: PathLike | None = None,
    *,
    seed: int = 0,
    n: int | None = None,
    rtol: float | None = None,
    r_planet: Real = 0.0,
    inflow: Real = 0.0,
    method: str = "seom",
    miss_depth: float = 5.0,
    sampling: str | None = None,
    max_steps: float = MAX_STEPS,
    floor: float = 0.0,
    progress: Progress | None = None,
    distributed: bool = False,
    quantity: str = "epsilon",
    turbulence: Turbulence | None = None,
    shard: tuple[int, int] | None = None,
    executor: Executor | None = None,
    batch: int | None = None,
    box: str = "auto",
    gas: Gas | None = None,
    atol: float = 0.0,
    inner_cut: float = INNER_CUT,
    r_out: float = R_OUT,
) -> Table | None:
    """Measure a quantity at many points, on every core or GPU, or on a cluster (see docs/clusters.md).

    `n`, `method`, `miss_depth`, `sampling`, `max_steps` and `floor` are those of `simulate`, for each point.

    Args:
        points: a TOML grid or a table by its path, a `Table`, a list of `Params`, or one `Params`
            of arrays that broadcast.
        out: a CSV file that receives each point as it finishes. If it holds part of this sweep,
            the sweep resumes; if it holds anything else, it is refused.
        seed: with a point's values, it decides that point's random stream.
        rtol: as in `simulate`, but 0.02 if `n` is not given either, and 0.05 for torques and transits.
        progress: called with the points done and the points in all.
        r_planet: as in `simulate`, if the points have no such column. An array broadcasts with them.
        inflow: as in `simulate`, if the points have no such column. An array broadcasts with them.
        distributed: share the points with the other tasks of a Slurm or Open MPI job, which all make
            this call. Processes that `jax.distributed.initialize` has joined do so in any case.
        quantity: "epsilon", "rate", "torque", or "transit" for epsilon and the time of `simulate_transit`.
        turbulence: as in the function that measures the quantity, and with its default, if the points have no columns
            gust_x and gust_y. It is isotropic for a transit, and for epsilon in a gas that goes round the star.
        shard: (K, N) measures the K-th of N shares, counted from 0, into a file of its own beside `out`.
            The same call without `shard` gathers those files, and measures what is missing.
        executor: a `concurrent.futures` executor, whose workers then do the measuring.
        batch: the points in each of its tasks; by default twice the root of their number, and at most 512.
        box: for rates, as in `simulate_rate`.
        gas: as in `simulate`, for all points. The file records it, and does not resume with another.
        atol: for torques, as in `simulate_torque`.
        inner_cut: for torques, as in `simulate_torque`.
        r_out: for transits, as in `simulate_transit`.

    Returns:
        The table, with `r_planet`, `inflow`, the gusts, rates, torques and times in its `extra`. For a shard, its
        own rows. None for a shard without points, and in every process but the first.
    """
    if not isinstance(out, str | os.PathLike | None):
        raise TypeError(f"out must be a path, got {out!r}; a sweep takes seed=..., not a key")

    def prepare() -> PreparedSweep:
        measured = quantity_of(quantity, QUANTITIES)
        given = read_points(points, measured, **default_gusts(measured, gas, turbulence))
        columns = as_columns(given, measured, r_planet, inflow, turbulence)
        settings = {"method": method, "miss_depth": miss_depth, "max_steps": max_steps, "box": box}
        settings |= {"atol": atol, "inner_cut": inner_cut, "r_out": r_out}
        return prepared(columns, n, rtol, sampling, floor, gas, seed=seed, quantity=quantity, **settings)

    member = membership.joined()
    if member is None and distributed:
        member = membership.join()
    return carry_out(prepare, out, Way(member, shard, executor, batch), progress)
