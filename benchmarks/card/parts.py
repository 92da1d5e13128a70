"""The parts of the report. Each runs in a process of its own, and yields rows. A row that checks has `passed`."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from unittest.mock import patch

import jax
import numpy as np
from common import LAMINAR, at, hardware, keys, label, random_points, reference, simulate, simulate_rate, timed
from fused.accelerator import fused_round

import jaxpeb
from card.clocks import clocked
from card.sizes import FULL, GRID, GRID_GOAL, TOY
from jaxpeb._engine import lanes, program
from jaxpeb._files.grids import read_grid
from jaxpeb._inputs.measured import EPSILON
from jaxpeb._inputs.params import params_of
from jaxpeb._physics.point import Point
from jaxpeb._runtime import devices
from jaxpeb._runtime.arrays import as_arrays
from jaxpeb._sampling.stopping import Goal
from jaxpeb._sampling.streams import words_of
from jaxpeb._simulation import ensemble, options, selftest

KEY = keys(1)[0]
RING = at(q_p=3e-6, eta=0, h_gas=0.05, alpha_z=1e-4, gust_x=1, gust_y=1)
MEASURE = {"epsilon": partial(simulate, at()), "rate": partial(simulate_rate, RING)}
TABLES = {"epsilon": (("efficiency.csv", "radius_inflow.csv"), 0.01), "rate": (("local.csv",), 0.02)}  # and the slack


@contextmanager
def engine(name, sizes, layout=None):
    """ "host" is all the CPU's cores. "xla" and "fused" are the first GPU, or one core that stands in for it."""
    with ExitStack() as stack:
        if name != "host" and sizes != TOY:
            devices.check_device("gpu")
        stack.enter_context(jax.default_device(jax.devices("cpu" if name == "host" or sizes == TOY else "gpu")[0]))
        if name != "host":
            stack.enter_context(patch.object(program, "layout", lambda: layout or sizes.layout))
            stack.enter_context(patch.object(devices, "cores", lambda: 1))
        stack.enter_context(fused_round() if name == "fused" else nullcontext())
        yield


def _compile(sizes, name, quantity, x64, layout):
    with engine(name, sizes, layout), jax.enable_x64(x64):
        started = time.perf_counter()
        program.runner(devices.first(), options.sampler_of("seom", quantity), layout)
        row = {"engine": name, "quantity": quantity, "x64": x64, "lanes": layout.lanes, "steps a round": layout.steps}
        return row | {"seconds compiling": time.perf_counter() - started, "hardware": hardware()}


def compiling(sizes):
    """All programs side by side, into the cache from which the other parts load them."""
    others = [*map(sizes.with_lanes, sizes.other_lanes), sizes.long_rounds]
    wanted = [("xla", quantity, x64, sizes.layout) for x64 in (False, True) for quantity in MEASURE]
    wanted += [("host", quantity, False, lanes.CPU) for quantity in MEASURE]
    wanted += [("xla", quantity, False, layout) for layout in others for quantity in sizes.tuned]
    with ProcessPoolExecutor(devices.cores(), multiprocessing.get_context("spawn")) as pool:
        futures = {pool.submit(_compile, sizes, *one): one for one in wanted}
        for future in as_completed(futures):
            error = future.exception()
            yield (
                {"program": repr(futures[future]), "error": repr(error), "passed": False} if error else future.result()
            )


def _reference_rows(sizes, quantity):
    """All at once, as a sweep would measure them."""
    (names, slack), sampler = TABLES[quantity], options.sampler_of("seom", quantity)
    rows = [row for name in names for row in reference(name, quantity=quantity)][:: sizes.every]
    setups = [
        ensemble.Setup(as_arrays(p), options.checked_settings(depth, "importance"), words_of(key))
        for (p, depth, *_), key in zip(rows, keys(len(rows)), strict=True)
    ]
    goal = Goal(**sizes.goal(0.01, 1e9))
    for k, measured in ensemble.measure_each(enumerate(setups), goal, sampler):
        (p, _, expected, expected_error), (value, error) = rows[k], map(float, measured.result[:2])
        close = abs(value - expected) < slack * expected + 3 * np.hypot(error, expected_error)
        row = {"check": f"{quantity}: {label(p)}", "value": value, "error": error, "expected": expected}
        yield row | {"passed": bool(close and measured.result.hits > 0)}


def checks(name, x64, sizes):
    with engine(name, sizes), jax.enable_x64(x64):
        for quantity in TABLES:
            yield from _reference_rows(sizes, quantity)
        chosen = [check._replace(rtol=sizes.coarser * check.rtol) for check in selftest.CHECKS[:: sizes.every]]
        for v in selftest.verdicts(KEY, chosen):
            row = {"check": f"self-test: {v.name}", "value": v.epsilon, "error": v.error, "expected": v.expected}
            yield row | {"passed": v.passed}


def _clocked(job, function, *arguments, **keywords):
    with clocked() as spent:
        result = function(*arguments, **keywords)
    row = {"job": job, **spent}
    if isinstance(result, jaxpeb.Table):
        return row | {"points": len(result.params.q_p)}
    return row | {"pebbles": int(result.n), "value": float(result[0]), "error": float(result[1])}


def sweep(points, **keywords):
    p = Point(*np.transpose(points))
    return jaxpeb.sweep(params_of(p), turbulence=(p.gust_x, p.gust_y, 1), **keywords)


def _by_brute_force(p):
    return next(row[2:] for row in reference("efficiency.csv") if row[:2] == (p, options.MISS_DEPTH))


def _warm_up(quantities):
    """Loads the programs, or compiles the fused round."""
    return {"seconds loading": sum(timed(MEASURE[quantity], KEY, n=64)[1] for quantity in quantities)}


def jobs(name, sizes):
    survey = [p for p, *_ in reference("survey.csv")][:: sizes.every]
    rings = [p._replace(eta=0.0, gust_x=1.0, gust_y=1.0) for p in survey]
    million, goal = round(1e6 * sizes.fewer), sizes.goal(0.02, 4e9)
    with engine(name, sizes):
        yield _warm_up(MEASURE)
        yield _clocked("a million pebbles", MEASURE["epsilon"], KEY, n=million)
        yield _clocked("a million laminar pebbles", simulate, Point(*LAMINAR), KEY, n=million)
        yield _clocked("one point to 1%", MEASURE["epsilon"], KEY, **sizes.goal(0.01, 4e9))
        yield _clocked("a ring's rate from a million pebbles", MEASURE["rate"], KEY, n=million)
        yield _clocked("the survey's rates to 2%, with its rings", sweep, survey + rings, quantity="rate", **goal)
        yield _clocked("the survey to 2%", sweep, survey, **goal)
        if name != "host":  # which would take a hundred times as long as for a million
            row = _clocked("a hundred million pebbles", MEASURE["epsilon"], KEY, n=100 * million)
            expected, error = _by_brute_force(at())
            allowed = 0.01 * expected + 3 * np.hypot(row["error"], error)
            yield row | {"passed": bool(abs(row["value"] - expected) < allowed)}


def grid(name, sizes):
    points, started = read_grid(GRID, EPSILON)[:: sizes.every**2], time.perf_counter()

    def progress(done, total):  # for the log, in case the time runs out
        if done % 25 == 0:
            print(f"{done} of {total} points after {time.perf_counter() - started:.1f} s", flush=True)

    with engine(name, sizes):
        yield _warm_up(["epsilon"])
        yield _clocked("the calibration grid at 1%", sweep, points, progress=progress, **sizes.goal(**GRID_GOAL))


def _throughput(sizes, quantity):
    """Of a job that keeps the lanes full."""
    _warm_up([quantity])
    row = _clocked(quantity, MEASURE[quantity], KEY, n=round(2e7 * sizes.fewer))
    return {
        "quantity": row.pop("job"),
        "steps a round": program.layout().steps,
        **row,
        "useful steps a second": row["useful steps"] / row["seconds"],
        "seconds a step in series": row["device"] / row["steps in series"],
    }


def lane_counts(sizes):
    for count in sizes.other_lanes:
        with engine("xla", sizes, sizes.with_lanes(count)):
            yield from (_throughput(sizes, quantity) for quantity in sizes.tuned)


def steps_and_refills(name, sizes):
    """Rounds of two lengths, whose difference is the steps alone. Refills include the draws and the sums."""
    for quantity in sizes.tuned:
        rounds = []
        for layout in (sizes.layout, sizes.long_rounds):
            with engine(name, sizes, layout):
                yield (row := _throughput(sizes, quantity))
            rounds.append(row["seconds a step in series"] * layout.steps)
        steps = rounds[1] - rounds[0]
        yield {
            "quantity": quantity,
            "seconds a round in steps": steps,
            "seconds a round in refills": rounds[0] - steps,
            "steps a second with full lanes": row["lanes"] * sizes.layout.steps / steps,
        }


def fused_lane_counts(sizes):
    for blocks in sizes.blocks:
        with engine("xla", sizes), fused_round(blocks):
            yield from ({"blocks": blocks} | _throughput(sizes, quantity) for quantity in sizes.tuned)


def emulator(name, sizes):
    def rate(p):
        return jaxpeb.emulate_rate(params_of(p), turbulence=(p.gust_x, p.gust_y, 1), r_planet=p.r_planet).rate

    p = Point(*np.transpose(random_points("gpu", 1000, rings=0.25)))
    with engine(name, sizes):
        many = jax.device_put(as_arrays(Point(*(np.resize(x, max(round(1e6 * sizes.fewer), 1000)) for x in p))))
        found, first = timed(compiled := jax.jit(rate), many)
        seconds = min(timed(compiled, many)[1] for _ in range(3))
    apart = float(abs(found[:1000] / rate(p) - 1).max())
    row = {"job": "a million emulated rates", "seconds": seconds, "seconds compiling": first - seconds}
    yield row | {"largest offset from NumPy": apart, "passed": apart < 1e-3}


def diffrax(sizes):
    """The laminar problem, to compare with "a million laminar pebbles"."""
    import peer_diffrax

    n, expected = 2**17 if sizes == FULL else 128, _by_brute_force(Point(*LAMINAR))[0]
    with engine("xla", sizes):
        for solver, tolerance in [("Bosh3", 1e-1), ("Tsit5", 1e-2)][:: sizes.every]:
            first, (epsilon, seconds) = (
                timed(peer_diffrax.efficiency, LAMINAR, n, (solver, tolerance, n)) for _ in "12"
            )
            row = {"job": f"a million laminar pebbles, by {solver} at {tolerance:g}", "seconds": seconds * 1e6 / n}
            row |= {"pebbles": n, "seconds compiling": first[1] - seconds, "value": float(epsilon)}
            yield row | {"passed": bool(abs(epsilon - expected) < 0.01 * expected + 2 / n)}


# The most needed first, each with its share of the eight minutes, in seconds.
PARTS = {
    "compiling": (compiling, 75),
    "xla: checks in float32": (partial(checks, "xla", False), 35),
    "xla: jobs": (partial(jobs, "xla"), 45),
    "fused: checks in float32": (partial(checks, "fused", False), 25),
    "fused: jobs": (partial(jobs, "fused"), 25),
    "host: jobs": (partial(jobs, "host"), 15),
    "xla: checks in float64": (partial(checks, "xla", True), 35),
    "fused: grid": (partial(grid, "fused"), 20),
    "xla: grid": (partial(grid, "xla"), 45),
    "host: grid": (partial(grid, "host"), 45),
    "xla: steps and refills": (partial(steps_and_refills, "xla"), 20),
    "xla: lane counts": (lane_counts, 20),
    "fused: steps and refills": (partial(steps_and_refills, "fused"), 10),
    "fused: lane counts": (fused_lane_counts, 15),
    "xla: emulator": (partial(emulator, "xla"), 10),
    "host: emulator": (partial(emulator, "host"), 10),
    "diffrax: jobs": (diffrax, 20),
}
