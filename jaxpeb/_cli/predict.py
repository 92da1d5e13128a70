"""`jaxpeb predict`."""

import argparse

from jaxpeb._cli import flags
from jaxpeb._cli.output import listing, report
from jaxpeb._formulas.efficiency import capture_probability, growth_mass
from jaxpeb._formulas.emulate import emulate
from jaxpeb._formulas.prediction import predict
from jaxpeb._inputs.params import params_of
from jaxpeb._inputs.warnings import warn
from jaxpeb._physics.prescription import beyond_prescription


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_params(parser)
    flags.add_constants(parser)
    flags.add_turbulence(parser)


def run(args: argparse.Namespace) -> None:
    p, constants = flags.point(args), flags.constants(args)
    r = predict(p, constants, flags.gas_speeds(args))
    for reason, met in beyond_prescription(p, r.epsilon).items():
        if met:
            warn(f"{reason}: the prescription does not hold there")
    m_star = args.m_star or 1.0
    mass, probability = float(growth_mass(p.q_p, r.epsilon, m_star)), float(capture_probability(r.epsilon))
    settings, emulated = {"turbulence": args.turbulence}, emulate(params_of(p))
    differs = p.r_planet or p.inflow or args.turbulence != "vertical"
    report(
        args,
        r._asdict()
        | {"capture_probability": probability, "growth_mass": mass, **flags.model(args, p), **settings}
        | {"emulator": emulated}
        | {"constants": constants, "r_planet": args.r_planet if args.density is None else p.r_planet},
        [
            f"model         {flags.echo(args, p)}",
            f"settings      {listing(settings | {'constants': args.constants or 'published'})}",
            f"epsilon       = {r.epsilon:.4g} (2D limit {r.epsilon_2d:.4g}, 3D limit {r.epsilon_3d:.4g})",
            f"emulator      {emulated.epsilon:.4g} +/- {emulated.error:.2g}"
            + (" (settling alone, with vertical turbulence and no inflow)" if differs else ""),
            f"regime        {r.regime}",
            f"f_set         {r.f_set:.4g}",
            f"1 - exp(-eps) {probability:.4g}",
            f"growth mass   {mass:.4g} Earth masses of pebbles, for a star of {m_star:g} solar masses",
            "dln(epsilon)/dln(x)",
            *(f"  {name:<12}{slope:+.3f}" for name, slope in r.slope._asdict().items()),
        ],
    )
