"""This is the command `jaxpeb transit`."""

import argparse
import math
import time
from typing import Any

import jax
import jax.numpy as jnp

from jaxpeb._base.inputs.measured import TRANSIT
from jaxpeb._base.inputs.params import params_of
from jaxpeb._flight.general.zone import HELD
from jaxpeb._interface.cli import flags
from jaxpeb._interface.cli.gas import add_gas, gas_in
from jaxpeb._interface.cli.output import hardware, listing, progress_bar, report, save_figure, with_error
from jaxpeb._measurements.simulation.options import stopping
from jaxpeb._measurements.simulation.transit import DEFAULT_RTOL, Transit, simulate_transit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_params(parser)
    flags.add_turbulence(parser, default="isotropic")
    flags.add_r_out(parser)
    flags.add_precision(parser, DEFAULT_RTOL)
    flags.add_work(parser)
    add_gas(parser)
    flags.add_plot(parser, "the pebbles' surface density against the radius", "transit.png")


def _results(t: Transit, r_out: float) -> list[str]:
    """Return the lines of the report on epsilon and the time."""
    if math.isinf(t.time):
        return ["epsilon       = 0 (a trap holds the pebbles)", f"time          > {HELD:g} / Omega"]
    if t.hits:
        epsilon = f"= {with_error(float(t.epsilon), float(t.error))}"
    else:
        epsilon = f"< {t.upper_limit:.2g} (no hits: upper limit at 95% confidence)"
    if math.isnan(t.time):
        held_for = "is not known, as too few pebbles have got past the planet or hit it"
    else:
        held_for = f"= {with_error(float(t.time), float(t.time_error))} / Omega"
        held_for += f" ({t.time / (2 * math.pi):.3g} orbits), between R = 1 and {r_out:g}"
    return [f"epsilon       {epsilon}", f"time          {held_for}"]


def run(args: argparse.Namespace) -> None:
    p, key, turbulence = flags.point(args, TRANSIT), flags.key(args), flags.turbulence(args)
    flags.check_plot(args)
    keywords: Any = {"turbulence": turbulence, "r_planet": p.r_planet, "inflow": p.inflow, "gas": gas_in(args)}
    started = time.perf_counter()
    with progress_bar("pebbles") as progress:
        t = jax.device_get(simulate_transit(params_of(p), key, progress=progress, **keywords, **flags.engine(args)))
    seconds, (machine, ran_on) = time.perf_counter() - started, hardware()

    rtol, _ = stopping(args.n, args.rtol, None, DEFAULT_RTOL)
    settings = {"turbulence": turbulence, "r_out": args.r_out, "rtol": rtol, "seed": args.seed}
    settings |= {"dtype": jnp.result_type(float).name} | flags.given(args, ["gas"])
    report(
        args,
        t._asdict() | {"held": math.isinf(t.time), **flags.model(args, p), **settings, **machine, "seconds": seconds},
        [
            f"model         {flags.echo(args, p)}",
            f"settings      {listing(settings)}",
            f"device        {ran_on}; {seconds:.1f} s",
            f"pebbles       {t.n}: {t.hits} hits, {t.unresolved} unresolved",
            *_results(t, args.r_out),
        ],
    )
    if args.plot:
        from jaxpeb._interface.plots.transit import plot_transit  # matplotlib takes a second to import.

        save_figure(plot_transit(t), args.plot)
