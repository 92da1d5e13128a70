"""The host's share of a sweep on the accelerator's path, which a CPU can measure."""

import time
from unittest.mock import patch

from card.clocks import clocked
from card.parts import engine, sweep
from card.sizes import GRID, TOY
from jaxpeb._engine import lanes, program
from jaxpeb._files.grids import read_grid
from jaxpeb._inputs.measured import EPSILON
from jaxpeb._physics.point import Point

# The queue and the room for jobs are a GPU's, as they decide what the host moves. Lanes stay on the device.
LAYOUT = lanes.ACCELERATOR._replace(lanes=512)


def host(report):
    title = "The host's milliseconds for points of the calibration grid at 5%; targets: 1 a point, and 2 a call"
    report.table(
        title, "Quantity", "Points", "Calls", "A point", "A call", "Of that: transfers", "dispatch", "the rest"
    )
    # The points with short flights, as a CPU is slow on this path. The host's work does not depend on their length.
    points = [p for p in map(Point._make, read_grid(GRID, EPSILON)) if p.tau_s >= 0.1 and not p.i_p]
    runner, dispatch = program.runner, []

    def dispatching(*which):
        def run(*arguments):
            started = time.perf_counter()
            results = runner(*which)(*arguments)  # a CPU returns before it has run the program
            dispatch.append(time.perf_counter() - started)
            return results

        return run

    for quantity in ("epsilon", "rate"):
        with engine("xla", TOY, LAYOUT), patch.object(program, "runner", dispatching):
            sweep(points[:2], quantity=quantity, rtol=0.5)  # compiles
            dispatch.clear()
            with clocked() as spent:
                sweep(points, quantity=quantity, rtol=0.05, floor=3e-5, max_steps=3e5)
        a_point = 1e3 * spent["planning"] / len(points)
        a_call = [1e3 * x / spent["calls"] for x in (spent["transfers"], sum(dispatch), spent["scheduling"])]
        cells = (f"{x:.2f}" for x in (a_point, sum(a_call), *a_call))
        report.row(quantity, len(points), spent["calls"], *cells, ok=a_point < 1 and sum(a_call) < 2)
