"""The host's share of a sweep on the accelerator's path, which a CPU can measure."""

import time
from functools import partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

from card.clocks import clocked
from card.parts import engine, sweep
from card.sizes import GRID, TOY
from jaxpeb._engine import lanes, program, scheduler
from jaxpeb._files.grids import read_grid
from jaxpeb._inputs.measured import EPSILON
from jaxpeb._physics.point import Point
from jaxpeb._simulation.options import sampler_of

# The queue and the room for jobs are a GPU's, as they decide what the host moves. Lanes stay on the device.
LAYOUT = lanes.ACCELERATOR._replace(lanes=512)


def _share(job):
    """The host's milliseconds in a job, by kind; and the number of calls.

    It runs twice. The second time the device's answers are played back, or its work would empty the host's caches.
    """
    runner, dispatch, answers = program.runner, [], []

    def recording(*which):
        def run(*arguments):
            jax.block_until_ready(arguments)
            started = time.perf_counter()
            results = runner(*which)(*arguments)  # a CPU returns before it has run the program
            dispatch.append(time.perf_counter() - started)
            answers.append(jax.block_until_ready(jax.tree.map(jnp.copy, results)))
            return results

        return run

    for stand_in in (recording, lambda *_: lambda *_: answers.pop(0)):
        with engine("xla", TOY, LAYOUT), patch.object(program, "runner", stand_in), clocked() as spent:
            job()
    spent["dispatch"] = np.median(dispatch) * len(dispatch)
    return {kind: 1e3 * spent[kind] for kind in ("planning", "transfers", "dispatch", "scheduling")}, spent["calls"]


def _calls(sampler, count):
    """Stages of a few pebbles, one after another, so that every call loads a job and collects it."""
    packed = jax.device_get(program.builder(sampler)(sampler.blank()[0]))

    def experiment():
        for _ in range(count):
            yield scheduler.Stage(sampler.blank()[1]._replace(model=packed, n=np.asarray(8, np.int32)), 100.0, None)

    list(scheduler.run_all([experiment()], sampler))


def host(report):
    """A point's cost is what a sweep takes beyond its calls."""
    title = "The host's milliseconds in sweeps to 5%; targets: 2 a call, and 1 a point"
    report.table(title, "Quantity", "A call", "Of that, transfers", "A point", "Of that, models and estimates")
    # Those of the calibration grid with short flights, as a CPU is slow on this path and the host does not mind.
    points = [p for p in map(Point._make, read_grid(GRID, EPSILON)) if p.tau_s >= 0.1 and not p.i_p]
    for quantity in ("epsilon", "rate"):
        run = partial(sweep, quantity=quantity, rtol=0.05, floor=3e-5, max_steps=2e5)
        one, calls = _share(partial(_calls, sampler_of("seom", quantity), 30))
        a_call = (sum(one.values()) - one["planning"]) / calls
        many, more_calls = _share(partial(run, points))
        a_point = (sum(many.values()) - more_calls * a_call) / len(points)
        cells = a_call, one["transfers"] / calls, a_point, many["planning"] / len(points)
        report.row(quantity, *(f"{x:.2f}" for x in cells), ok=a_point < 1 and a_call < 2)
