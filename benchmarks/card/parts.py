"""The parts of the report. Each runs in a process of its own, and yields rows. A row that checks has `passed`."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from common import LAMINAR, at, hardware, keys, label, reference, simulate, simulate_rate, timed
from gases import SPHERE

import jaxpeb
from card.clocks import clocked
from card.kernels import grid_gas
from card.sizes import GRID, GRID_GOAL, TOY
from jaxpeb._base.files.grids import read_grid
from jaxpeb._base.inputs.measured import EPSILON, quantity_of
from jaxpeb._base.inputs.params import params_of
from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime import devices
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._base.runtime.xla import unoptimised
from jaxpeb._engine import compiled
from jaxpeb._engine.fused import cuda, rounds
from jaxpeb._flight.common.stopping import Goal
from jaxpeb._flight.common.streams import words_of
from jaxpeb._measurements.simulation import ensemble, kernel, known, options, selftest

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
        stack.enter_context(patch.dict(os.environ, JAXPEB_KERNEL="fused" if name == "fused" else "xla"))
        if name == "xla":
            stack.enter_context(patch.object(compiled, "layout", lambda: sizes.layout))
            stack.enter_context(patch.object(devices, "cores", lambda: 1))
        if layout:
            stack.enter_context(patch.object(rounds, "layout_on", lambda _: layout))
        yield
        assert name != "fused" or kernel.latest == "fused", "XLA's kernel has run in its place"


def _gas_jobs(sizes):
    """By name, each as a function of the number of pebbles; and that number."""
    solid, point = at(q_p=3e-8, tau_s=0.05, eta=0.01, alpha_z=1e-4, r_planet=1e-3), at(tau_s=0.01, eta=0.01)
    grid, edges = replace(grid_gas(128 // sizes.every), check=False), np.linspace(-0.015, 0.015, 65)
    jobs = {
        "a rate in sphere_flow": lambda n: simulate_rate(solid, KEY, n=n, gas=SPHERE),
        "a rate on a spherical grid": lambda n: simulate_rate(point, KEY, n=n, gas=grid),
        "a map": lambda n: jaxpeb.pebble_density(params_of(at()), KEY, edges, edges, n=n),
    }
    if sizes == TOY:  # the tests of the fused round have a grid, which takes minutes to compile
        del jobs["a rate on a spherical grid"]
    return jobs, round(1e6 * sizes.fewer)


def _compile(sizes, name, job):
    with engine(name, sizes):
        run = partial(MEASURE[job], KEY) if job in MEASURE else _gas_jobs(sizes)[0][job]
        return {"engine": name, "of": job, "seconds compiling": timed(run, n=64)[1], "hardware": hardware()}


def compiling(name, sizes):
    """An engine's programs side by side, into the cache from which its other parts load them.

    Those of the fused round are proved too, and a proof that fails makes its row fail.
    """
    jobs = [*MEASURE, *_gas_jobs(sizes)[0]]
    wanted = [(name, job) for job in (jobs[:3] if name == "xla" else jobs)]  # as many gases as `gases` measures
    with ProcessPoolExecutor(devices.cores(), multiprocessing.get_context("spawn")) as pool:
        futures = {pool.submit(_compile, sizes, *one): one for one in wanted}
        for future in as_completed(futures):
            error = future.exception()
            yield (
                {"program": repr(futures[future]), "error": repr(error), "passed": False} if error else future.result()
            )


def _standard_model(job, n):
    """A row that passes if ε is that of brute force."""
    row, (expected, error) = _clocked(job, MEASURE["epsilon"], KEY, n=n), _by_brute_force(at())
    return row | {"passed": bool(abs(row["value"] - expected) < 0.01 * expected + 3 * np.hypot(row["error"], error))}


def default_path(sizes):
    """What a user gets who has set nothing. In a rehearsal the CPU passes for an NVIDIA card."""
    with engine("fused", sizes), ExitStack() as stack:
        del os.environ["JAXPEB_KERNEL"]
        if sizes == TOY:
            stack.enter_context(patch.object(kernel, "is_nvidia", lambda _: True))
        yield _warm_up(["epsilon"])
        yield _standard_model("a hundred million pebbles, by default", round(1e8 * sizes.fewer))


def flushing(sizes):
    """With numbers below 1e-38 flushed to 0, which saves instructions. A CPU's build has no such option."""
    with engine("fused", sizes), patch.object(cuda, "OPTIONS", (*cuda.OPTIONS, "--ftz=true")):
        yield _warm_up(["epsilon"])
        yield _standard_model("a hundred million pebbles, with --ftz=true", round(1e8 * sizes.fewer))


def _reference_rows(sizes, quantity):
    """All at once, as a sweep would measure them."""
    (names, slack), sampler = TABLES[quantity], options.sampler_of(quantity_of(quantity))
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
        chosen = [check._replace(rtol=sizes.coarser * check.rtol) for check in known.CHECKS[:: sizes.every]]
        for v in selftest.verdicts(KEY, chosen):
            row = {"check": f"self-test: {v.name}", "value": v.value, "error": v.error, "expected": v.expected}
            yield row | {"passed": v.passed}


def _clocked(job, function, *arguments, **keywords):
    with clocked() as spent:
        result = jax.block_until_ready(function(*arguments, **keywords))
    row = {"job": job, **spent}
    if isinstance(result, jaxpeb.Table):
        return row | {"points": len(result.params.q_p)}
    if np.ndim(result[0]):
        return row | {"mean": float(np.mean(result[0]))}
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
            yield _standard_model("a hundred million pebbles", 100 * million)


def grid(name, sizes):
    points, started = read_grid(GRID, EPSILON)[:: sizes.every**2], time.perf_counter()

    def progress(done, total):  # for the log, in case the time runs out
        if done % 25 == 0:
            print(f"{done} of {total} points after {time.perf_counter() - started:.1f} s", flush=True)

    with engine(name, sizes):
        yield _warm_up(["epsilon"])
        yield _clocked("the calibration grid at 1%", sweep, points, progress=progress, **sizes.goal(**GRID_GOAL))


def gases(name, sizes):
    jobs, n = _gas_jobs(sizes)
    with engine(name, sizes):
        for job in list(jobs)[: 1 if name == "xla" else None]:  # one tells whether XLA's round should be the default
            jobs[job](64)
            yield _clocked(f"{job}, from a million pebbles", jobs[job], n)


def easy_points(count):
    """Loose pebbles round a light planet in a strong headwind."""
    q_p, tau_s = 10 ** np.random.default_rng(0).uniform([-8, -1], [-7, 0], (count, 2)).T
    return [at(q_p=q, tau_s=t, eta=0.01, alpha_z=1e-6) for q, t in zip(q_p.tolist(), tau_s.tolist(), strict=True)]


def many(name, sizes):
    """Where the host has most to do, and where it has nothing."""
    stokes, n = jnp.geomspace(0.03, 1, 256 // sizes.every**2), max(round(2e4 * sizes.fewer), 64)
    with engine(name, sizes):
        yield _warm_up(["rate"])
        points = easy_points(10_000 // sizes.every**3)
        yield _clocked("10,000 easy rates to 2%", sweep, points, quantity="rate", **sizes.goal(0.02, 4e9))
        batched = jax.jit(jax.vmap(lambda tau_s: jaxpeb.simulate_rate(params_of(at(tau_s=tau_s)), KEY, n=n)))
        quickly = unoptimised("cpu") if sizes == TOY else None
        compiled, seconds = timed(lambda: batched.lower(stokes).compile(quickly))
        yield _clocked("256 rates under jit(vmap)", compiled, stokes) | {"seconds compiling": seconds}


def layouts(sizes):
    """A job that keeps the lanes full, for each variant of the fused round."""
    for changes in sizes.variants:
        with engine("fused", sizes):
            layout = rounds.layout_on(devices.first(), changes.get("blocks", rounds.BLOCKS))._replace(**changes)
            with engine("fused", sizes, layout):
                _warm_up(["epsilon"])
                row = _clocked("", MEASURE["epsilon"], KEY, n=round(5e7 * sizes.fewer))
        del row["job"]
        yield changes | row | {"useful steps a second": row["useful steps"] / row["seconds"]}


# The most needed first, each with its share of the time, in seconds. XLA takes minutes to compile for float64.
PARTS = {
    "fused: compiling": (partial(compiling, "fused"), 35),
    "fused: default path": (default_path, 10),
    "fused: checks in float32": (partial(checks, "fused", False), 15),
    "fused: jobs": (partial(jobs, "fused"), 20),
    "fused: grid": (partial(grid, "fused"), 15),
    "fused: gases": (partial(gases, "fused"), 15),
    "fused: many": (partial(many, "fused"), 25),
    "fused: flushing": (flushing, 15),
    "fused: layouts": (layouts, 50),
    "host: compiling": (partial(compiling, "host"), 30),
    "host: jobs": (partial(jobs, "host"), 15),
    "host: grid": (partial(grid, "host"), 35),
    "host: gases": (partial(gases, "host"), 20),
    "host: many": (partial(many, "host"), 30),
    "xla: compiling": (partial(compiling, "xla"), 60),
    "xla: checks in float32": (partial(checks, "xla", False), 15),
    "xla: jobs": (partial(jobs, "xla"), 30),
    "xla: gases": (partial(gases, "xla"), 10),
    "xla: checks in float64": (partial(checks, "xla", True), 125),
}
