"""This is the command `jaxpeb predict`."""

import argparse
import math

from jaxpeb._base.inputs.params import params_of
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics.prescription import beyond_prescription, log_rate
from jaxpeb._interface.cli import flags
from jaxpeb._interface.cli.output import listing, report
from jaxpeb._surrogates.formulas.efficiency import capture_probability, growth_mass
from jaxpeb._surrogates.formulas.emulate import emulate, emulate_rate
from jaxpeb._surrogates.formulas.prediction import predict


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
    settings, turbulence = {"turbulence": args.turbulence}, flags.turbulence(args)
    if flags.gas_speeds(args)[2] != 1:  # The emulator's gusts go with the layer's thickness.
        turbulence = "vertical"
    emulated = emulate(params_of(p), turbulence=turbulence, r_planet=p.r_planet, inflow=p.inflow)
    rate = emulate_rate(params_of(p), turbulence=turbulence, r_planet=p.r_planet)
    prescribed = math.exp(log_rate(p, constants, flags.gas_speeds(args)))
    caveat = "" if turbulence == flags.turbulence(args) else " (with vertical turbulence)"
    report(
        args,
        r._asdict()
        | {"capture_probability": probability, "growth_mass": mass, **flags.model(args, p), **settings}
        | {"emulator": emulated, "rate": prescribed, "rate_emulator": rate}
        | {"constants": constants, "r_planet": args.r_planet if args.density is None else p.r_planet},
        [
            f"model         {flags.echo(args, p)}",
            f"settings      {listing(settings | {'constants': args.constants or 'published'})}",
            f"epsilon       = {r.epsilon:.4g} (2D limit {r.epsilon_2d:.4g}, 3D limit {r.epsilon_3d:.4g})",
            f"emulator      {emulated.epsilon:.4g} +/- {emulated.error:.2g}{caveat}",
            f"rate          {prescribed:.4g} Sigma r^2 Omega; emulator {rate.rate:.4g} +/- {rate.error:.2g}",
            f"regime        {r.regime}",
            f"f_set         {r.f_set:.4g}",
            f"1 - exp(-eps) {probability:.4g}",
            f"growth mass   {mass:.4g} Earth masses of pebbles, for a star of {m_star:g} solar masses",
            "dln(epsilon)/dln(x)",
            *(f"  {name:<12}{slope:+.3f}" for name, slope in r.slope._asdict().items()),
        ],
    )
