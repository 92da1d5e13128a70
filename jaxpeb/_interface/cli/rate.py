"""This is the command `jaxpeb rate`."""

import argparse
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb._base.inputs.measured import RATE
from jaxpeb._base.inputs.params import params_of
from jaxpeb._base.physics.point import Point
from jaxpeb._base.physics.prescription import LARGEST_TAU_S, log_rate
from jaxpeb._interface.cli import flags
from jaxpeb._interface.cli.gas import add_gas, gas_in
from jaxpeb._interface.cli.output import hardware, listing, progress_bar, report, save_figure, with_error
from jaxpeb._measurements.simulation.density import pebble_density
from jaxpeb._measurements.simulation.simulate import DEFAULT_RTOL, simulate_rate
from jaxpeb._measurements.simulation.trajectories import trajectories

_CELLS, _PATHS = 128, 20  # The picture of --plot has this many cells along a side, and this many paths.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_params(parser)
    flags.add_turbulence(parser)
    flags.add_box(parser)
    flags.add_stopping(parser, DEFAULT_RTOL)
    flags.add_work(parser)
    add_gas(parser)
    flags.add_constants(parser)
    flags.add_plot(parser, "a few paths over the pebbles' surface density", "density.png")


def _draw(args: argparse.Namespace, p: Point, key: jax.Array, keywords: Any) -> None:
    from jaxpeb._interface.plots.paths import plot_density, view_of  # matplotlib takes a second to import.

    edges = view_of(p) * np.linspace(-1, 1, _CELLS + 1)
    with progress_bar("pebbles") as progress:
        density = pebble_density(params_of(p), key, edges, edges, progress=progress, **keywords)
    paths = trajectories(params_of(p), key, _PATHS, quantity="rate", **keywords)
    save_figure(plot_density(p, paths, np.asarray(density.sigma)), args.plot)


def run(args: argparse.Namespace) -> None:
    p, key, constants, turbulence = (
        flags.point(args, RATE),
        flags.key(args),
        flags.constants(args),
        flags.turbulence(args),
    )
    flags.check_plot(args)
    keywords: Any = {"turbulence": turbulence, "r_planet": p.r_planet, "inflow": p.inflow, "gas": gas_in(args)}
    started = time.perf_counter()
    with progress_bar("pebbles") as progress:
        r = jax.device_get(simulate_rate(params_of(p), key, progress=progress, **keywords, **flags.engine(args)))
    seconds, prescribed = time.perf_counter() - started, math.exp(log_rate(p, constants, flags.gas_speeds(args)))

    rtol = DEFAULT_RTOL if args.rtol is None and args.n is None else args.rtol
    settings = {"turbulence": turbulence, "rtol": rtol, "seed": args.seed}
    settings |= {"dtype": jnp.result_type(float).name, "box": args.box} | flags.given(args, ["gas"])
    if r.hits:
        percent = 1.5 if args.gas else 1
        measured = f"= {with_error(float(r.rate), float(r.error))} (the integration adds up to {percent}%)"
    else:
        measured = f"< {r.upper_limit:.2g} (no hits: upper limit at 95% confidence)"
    caveat = " (does not hold: tau_s > 1)" if p.tau_s > LARGEST_TAU_S else ""
    machine, ran_on = hardware()
    report(
        args,
        r._asdict()
        | {"prescription": prescribed, **flags.model(args, p), **settings}
        | {**machine, "seconds": seconds},
        [
            f"model         {flags.echo(args, p)}",
            f"settings      {listing(settings)}",
            f"device        {ran_on}; {seconds:.1f} s",
            f"pebbles       {r.n}: {r.hits} hits, {r.unresolved} unresolved",
            f"rate          {measured}",
            f"prescription  {prescribed:.4g}{caveat}",
            "unit          Sigma r^2 Omega",
        ],
    )
    if args.plot:
        _draw(args, p, key, keywords | {"box": args.box})
