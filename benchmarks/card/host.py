"""The host's share of a sweep on the accelerator's path, which a CPU can measure."""

import time
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

from card.clocks import clocked
from card.parts import easy_points, engine, sweep
from card.sizes import TOY
from jaxpeb._engine import accelerator, compiled, lanes
from jaxpeb._engine.fused import rounds

# The queue and the room for jobs are a GPU's, as they decide what the host moves. Lanes stay on the device.
LAYOUT = lanes.ACCELERATOR._replace(lanes=256, blocks=rounds.BLOCKS)
POINTS = {"rate": 10_000, "epsilon": 1000}  # which a CPU flies in a few minutes
TARGET = 0.3  # milliseconds a point


def _share(job, points):
    """The host's seconds in a job, by kind.

    It runs twice. The second time the device's answers are played back, so that only the host's work is left.
    """
    runner, answers = compiled.runner, []

    def recording(*which):
        def run(*arguments):
            results = runner(*which)(*arguments)
            answers.append(jax.block_until_ready(jax.tree.map(jnp.copy, results)))
            return results

        return run

    with engine("fused", TOY, LAYOUT):
        job(1)  # which compiles
        with patch.object(compiled, "runner", recording):
            job(points)
        with (
            patch.object(compiled, "runner", lambda *_: lambda *_: answers.pop(0)),
            patch.object(accelerator, "_loaded", lambda plans, _, new, __: jax.device_put(new) and plans),
            clocked() as spent,
        ):
            started = time.process_time()
            job(points)
            spent["all cores"] = time.process_time() - started
    return spent


def host(report):
    title = f"The host's milliseconds a point, in sweeps of easy points to 10%; target: {TARGET}"
    report.table(title, "Quantity", "In all", "Models and estimates", "Transfers", "Summed over the cores")
    for quantity, points in POINTS.items():
        spent = _share(
            lambda n, quantity=quantity: sweep(easy_points(n), quantity=quantity, rtol=0.1, max_steps=2e5), points
        )
        cells = 1e3 * np.array([spent[x] for x in ("seconds", "planning", "transfers", "all cores")]) / points
        report.row(quantity, *(f"{x:.2f}" for x in cells), ok=cells[0] < TARGET)
