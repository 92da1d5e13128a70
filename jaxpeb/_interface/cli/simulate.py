"""This is the command `jaxpeb simulate`."""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp

from jaxpeb._base.inputs.params import params_of
from jaxpeb._base.physics.elementary import exp
from jaxpeb._base.physics.prescription import beyond_prescription, log_efficiency
from jaxpeb._interface.cli import flags
from jaxpeb._interface.cli.gas import add_gas, gas_in
from jaxpeb._interface.cli.output import hardware, listing, progress_bar, report, save_figure, with_error
from jaxpeb._measurements.simulation.options import stopping, turbulence_in
from jaxpeb._measurements.simulation.simulate import DEFAULT_RTOL, simulate
from jaxpeb._measurements.simulation.trajectories import trajectories
from jaxpeb._surrogates.formulas.efficiency import growth_mass


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_params(parser)
    flags.add_stopping(parser, DEFAULT_RTOL)
    flags.add_sampling(parser)
    flags.add_turbulence(parser, default=None)
    flags.add_engine(parser)
    add_gas(parser)
    flags.add_constants(parser)
    flags.add_plot(parser, "a few trajectories in the planet's frame", "trajectories.png")


def run(args: argparse.Namespace) -> None:
    p, key, constants = flags.point(args), flags.key(args), flags.constants(args)
    flags.check_plot(args)
    args.turbulence = turbulence_in(gas := gas_in(args), args.turbulence)
    beside: Any = {"r_planet": p.r_planet, "inflow": p.inflow, "gas": gas, "turbulence": flags.turbulence(args)}
    started = time.perf_counter()
    with progress_bar("pebbles") as progress:
        r = jax.device_get(simulate(params_of(p), key, **beside, progress=progress, **flags.engine(args)))
    seconds, (machine, ran_on) = time.perf_counter() - started, hardware()

    speeds = flags.gas_speeds(args)
    whole_disk = any(speeds[:2]) or (gas is not None and gas.outer_radius is not None)
    m_star, prescribed = args.m_star or 1.0, float(exp(log_efficiency(p, constants, speeds)))
    mass = float(growth_mass(p.q_p, r.epsilon, m_star))
    misses = max(r.n - r.hits - r.unresolved, 0)  # A held pebble may have a copy that hit.
    rtol, sampling = stopping(args.n, args.rtol, args.sampling, DEFAULT_RTOL)
    settings = {"method": args.method, "sampling": sampling, "rtol": rtol, "miss_depth": args.miss_depth}
    settings |= {"turbulence": beside["turbulence"], "seed": args.seed, "dtype": jnp.result_type(float).name}
    settings |= flags.given(args, ["gas"])
    if r.hits:
        if whole_disk:
            bias = "the integration adds up to 3%"
        elif gas is None:
            bias = "the integration adds up to 1%"
        else:
            bias = "the integration adds up to 1.5%"
        measured = f"= {with_error(float(r.epsilon), float(r.error))} (statistical; {bias})"
        needed = f"{mass:.4g}"
    else:
        measured = f"< {r.upper_limit:.2g} (no hits: upper limit at 95% confidence)"
        needed = f"> {growth_mass(p.q_p, r.upper_limit, m_star):.2g}"
    invalid = "".join(
        f" (does not hold: {reason})" for reason, met in beyond_prescription(p, prescribed).items() if met
    )
    report(
        args,
        r._asdict()
        | {"prescription": prescribed, "growth_mass": mass, **flags.model(args, p), **settings}
        | {**machine, "seconds": seconds},
        [
            f"model         {flags.echo(args, p)}",
            f"settings      {listing(settings)}",
            f"device        {ran_on}; {seconds:.1f} s",
            f"pebbles       {r.n}: {r.hits} hits, {misses} misses, {r.unresolved} unresolved",
            f"epsilon       {measured}",
            f"prescription  {prescribed:.4g}{invalid}",
            f"growth mass   {needed} Earth masses of pebbles, for a star of {m_star:g} solar masses",
        ],
    )
    if args.plot:
        from jaxpeb._interface.plots.paths import plot_trajectories  # matplotlib takes a second to import.

        paths = trajectories(params_of(p), key, method=args.method, miss_depth=args.miss_depth, **beside)
        save_figure(plot_trajectories(p, paths, aimed=not whole_disk), args.plot)
