"""Flags that several commands share."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax

from jaxpeb._base.files.text import check_writable
from jaxpeb._base.inputs import choices
from jaxpeb._base.inputs.choices import DIRECTIONS, Turbulence, check_count
from jaxpeb._base.inputs.door import NOT_NEGATIVE, POSITIVE, admit
from jaxpeb._base.inputs.measured import EPSILON, Quantity
from jaxpeb._base.inputs.params import STANDARD, Params, params_of
from jaxpeb._base.inputs.ranges import DENSITY, POSSIBLE, admit_params, check_radius, point_of
from jaxpeb._base.physics.point import BESIDE, Point, Real
from jaxpeb._base.physics.prescription import PUBLISHED, Constants, Triple
from jaxpeb._base.physics.units import planet_radius, viscous_inflow
from jaxpeb._flight.common.stopping import MAX_STEPS
from jaxpeb._interface.cli.output import listing
from jaxpeb._measurements.simulation.options import BOXES, INNER_CUT, METHODS, R_OUT, SAMPLINGS
from jaxpeb._surrogates.fit.constants import load_constants
from jaxpeb._surrogates.formulas.physical import physical_params

_MEANINGS = {
    "q_p": "planet mass over stellar mass",
    "tau_s": "Stokes number",
    "eta": "headwind over the Keplerian speed",
    "h_gas": "gas aspect ratio",
    "alpha_z": "vertical diffusivity; 0 is laminar",
    "t_corr": "correlation time of the turbulence, in 1/Omega",
    "i_p": "planet inclination in radians",
    "e_p": "planet eccentricity",
}
_BESIDE = {
    "r_planet": "planet radius over semi-major axis, for ballistic hits (0)",
    "density": "or the planet's bulk density in g/cm^3, at --r-au round --m-star",
    "inflow": "inward speed of the gas over the Kepler speed (0)",
    "alpha_nu": "or the viscous alpha of a steady disk: inflow = 1.5 alpha h_gas^2",
}
_MASSES = {"m_planet": "planet mass in Earth masses; sets q_p", "m_star": "stellar mass in solar masses"}
_DISK = {
    "r_au": "orbital radius in au",
    "h_1au": "gas aspect ratio at 1 au",
    "flaring": "dln(h_gas)/dln(r)",
    "pressure_slope": "midplane dln(P)/dln(r)",
}
_PHYSICAL_DEFAULTS = physical_params.__kwdefaults__ or {}
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".eps")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_fields(parser: argparse.ArgumentParser, names: Iterable[str], **meanings: str) -> None:
    """Add flags for these fields of `Params`. `meanings` replace their usual help."""
    group = parser.add_argument_group("model")
    for name in names:
        meaning = meanings.get(name, _MEANINGS[name])
        group.add_argument(_flag(name), type=float, metavar="X", help=f"{meaning} ({getattr(STANDARD, name):g})")


def add_beside(parser: argparse.ArgumentParser, **more: str) -> None:
    """Add flags for the radius and the inflow, and for what they can be derived from."""
    group = parser.add_argument_group("planet radius and gas inflow")
    for name, meaning in (_BESIDE | more).items():
        group.add_argument(_flag(name), type=float, metavar="X", help=meaning)


def add_params(parser: argparse.ArgumentParser) -> None:
    """Add flags for all fields of `Params`, and for the physical units that can stand in for some."""
    add_fields(parser, Params._fields)
    add_beside(parser)
    group = parser.add_argument_group(
        "physical units", "Any of the last four sets h_gas and eta from a power-law disk."
    )
    for name, meaning in (_MASSES | _DISK).items():
        default = f" ({_PHYSICAL_DEFAULTS[name]:g})" if name in _PHYSICAL_DEFAULTS else ""
        group.add_argument(_flag(name), type=float, metavar="X", help=meaning + default)


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return the flags among `names` that were typed."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def physical(args: argparse.Namespace) -> dict[str, float]:
    """Return the flags in physical units that were typed."""
    return given(args, (*_MASSES, *_DISK, "density", "alpha_nu"))


def beside(args: argparse.Namespace, p: Params | Point) -> tuple[Real, Real]:
    """Return r_planet and inflow, as they were typed or derived from other flags."""
    r_planet, inflow = args.r_planet or 0.0, args.inflow or 0.0
    for name, setter in zip(BESIDE, ("density", "alpha_nu"), strict=True):
        if len(given(args, (name, setter))) == 2:
            raise ValueError(f"{_flag(name)} and {_flag(setter)} both set {name}; give one of them")
    if args.density is not None:
        sizes = {"m_star": 1.0, "r_au": 1.0} | given(args, ("m_star", "r_au"))
        density = DENSITY.check("density", args.density)
        r_planet = planet_radius(p.q_p, density, **{name: POSITIVE.check(name, x) for name, x in sizes.items()})
    if args.alpha_nu is not None:
        inflow = viscous_inflow(NOT_NEGATIVE.check("alpha_nu", args.alpha_nu), p.h_gas)
    return r_planet, inflow


def echo(args: argparse.Namespace, p: Point) -> str:
    """Describe the model in a line of the report."""
    return listing({k: x for k, x in p._asdict().items() if x or k in Params._fields} | physical(args))


def model(args: argparse.Namespace, p: Point) -> dict[str, Any]:
    """Return the model's fields for --json."""
    return {"params": params_of(p), "r_planet": p.r_planet, "inflow": p.inflow, **physical(args)}


def point(args: argparse.Namespace, quantity: Quantity = EPSILON) -> Point:
    """Return the standard model, changed by the flags."""
    fields, typed = given(args, Params._fields), given(args, _MASSES | _DISK)
    derived = physical_params(**{"m_planet": 1.0, "tau_s": 1.0, "alpha_z": 0.0, **typed})
    for name, setters in (("q_p", ["m_planet"]), ("h_gas", list(_DISK)), ("eta", list(_DISK))):
        if setter := next((setter for setter in setters if setter in typed), None):
            if name in fields:
                raise ValueError(f"{_flag(name)} and {_flag(setter)} both set {name}; give one of them")
            fields[name] = getattr(derived, name)
    if "m_star" in typed and "q_p" not in fields and args.density is None:
        raise ValueError("--m-star needs --m-planet or --q-p")
    params = STANDARD._replace(**fields)
    admit_params(params, {}, quantity.possible)
    given_beside = dict(zip(BESIDE, beside(args, params), strict=True))
    check_radius(p := point_of(admit_params(params, given_beside, quantity.possible).values))
    return p


def add_names(parser: argparse.ArgumentParser, flag: str, meaning: str) -> None:
    """Add a flag that takes a list of names."""
    parser.add_argument(flag, nargs="+", metavar="NAME", help=meaning)


def names(words: list[str] | None, default: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names that were typed after a flag, separated by spaces or commas."""
    return tuple(name for word in words for name in word.split(",") if name) if words else default


def add_seed(parser: argparse.ArgumentParser) -> None:
    """Add --seed."""
    parser.add_argument("--seed", type=int, default=0, help="of the random numbers (0)")


def key(args: argparse.Namespace) -> jax.Array:
    """Return the key of --seed."""
    return jax.random.key(check_count("seed", args.seed, least=0))


def add_work(parser: argparse.ArgumentParser, max_steps: float = MAX_STEPS) -> None:
    """Add --seed and --max-steps."""
    add_seed(parser)
    meaning = f"cap on the work for a precision ({max_steps:g})"
    parser.add_argument("--max-steps", type=float, default=max_steps, metavar="X", help=meaning)


def add_engine(parser: argparse.ArgumentParser, max_steps: float = MAX_STEPS) -> None:
    """Add the flags that say how pebbles are followed for an efficiency."""
    add_work(parser, max_steps)
    parser.add_argument(
        "--method", choices=METHODS, default="seom", help="hybrid: the SCA beyond two Hill radii (seom)"
    )
    add_miss_depth(parser)


def add_miss_depth(parser: argparse.ArgumentParser) -> None:
    """Add --miss-depth."""
    parser.add_argument("--miss-depth", type=float, default=5.0, metavar="X", help="Hill radii inside, for a miss (5)")


def add_sampling(parser: argparse.ArgumentParser) -> None:
    """Add --sampling."""
    parser.add_argument("--sampling", choices=SAMPLINGS, help="of epsilon (plain with -n alone, else importance)")


def add_turbulence(parser: argparse.ArgumentParser, default: str | None = "vertical") -> None:
    """Add --turbulence. Without a `default`, the gas and the quantity decide."""
    usual = default or "isotropic in a transit and for epsilon in a gas round the star, else vertical"
    meaning = f"{', '.join(DIRECTIONS)}, or the gas's rms speeds X,Y,1 over the vertical one ({usual})"
    parser.add_argument("--turbulence", default=default, metavar="KIND", help=meaning)


def turbulence(args: argparse.Namespace) -> Turbulence:
    """Return the library's keyword for --turbulence."""
    try:
        return tuple(map(float, args.turbulence.split(",")))
    except ValueError:
        return args.turbulence


def gas_speeds(args: argparse.Namespace) -> Triple:
    """Return --turbulence as the gas's three rms speeds over the vertical one."""
    x, y, z = admit(choices.gas_speeds(turbulence(args)), POSSIBLE).values.values()
    return x, y, z


def add_box(parser: argparse.ArgumentParser) -> None:
    """Add --box."""
    parser.add_argument("--box", choices=BOXES, default="auto", help="of a rate; lap: that of the definition (auto)")


def add_r_out(parser: argparse.ArgumentParser) -> None:
    """Add --r-out."""
    meaning = f"of a transit's time: the outer radius, over the planet's semi-major axis ({R_OUT:g})"
    parser.add_argument("--r-out", type=float, default=R_OUT, metavar="X", help=meaning)


def add_torque(parser: argparse.ArgumentParser) -> None:
    """Add --atol and --inner-cut."""
    parser.add_argument("--atol", type=float, default=0.0, metavar="X", help="of a torque: also stop at this error")
    meaning = f"of a torque: Hill radii within which pebbles do not count ({INNER_CUT:g})"
    parser.add_argument("--inner-cut", type=float, default=INNER_CUT, metavar="X", help=meaning)


def torque(args: argparse.Namespace) -> dict[str, Any]:
    """Return the library's keywords for --atol and --inner-cut."""
    return given(args, ("atol", "inner_cut"))


def add_quantity(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    """Add --quantity, and the --turbulence, --box and --r-out that some quantities take."""
    parser.add_argument("--quantity", choices=names, default="epsilon", help="what is measured (epsilon)")
    add_turbulence(parser, default=None)
    add_box(parser)
    add_r_out(parser)


def engine(args: argparse.Namespace) -> dict[str, Any]:
    """Return the library's keywords for `add_engine` and `add_stopping`."""
    return given(args, ("n", "rtol", "method", "sampling", "miss_depth", "max_steps", "floor", "box", "r_out"))


def add_precision(parser: argparse.ArgumentParser, rtol: float) -> None:
    """Add -n and --rtol, which say how many pebbles are followed."""
    parser.add_argument("-n", "--n", type=float, help="number of pebbles; with --rtol, the most to use")
    parser.add_argument("--rtol", type=float, metavar="X", help=f"relative error to reach ({rtol:g} without -n)")


def add_stopping(parser: argparse.ArgumentParser, rtol: float) -> None:
    """Add -n, --rtol and --floor, which say when to stop adding pebbles."""
    add_precision(parser, rtol)
    parser.add_argument(
        "--floor", type=float, metavar="X", help="under --rtol, stop once the result is known to be below X"
    )


def add_constants(parser: argparse.ArgumentParser) -> None:
    """Add --constants."""
    parser.add_argument("--constants", metavar="FILE", help="constants from `jaxpeb refit --out` (the published ones)")


def constants(args: argparse.Namespace) -> Constants:
    """Return the constants of --constants."""
    return load_constants(args.constants) if args.constants else PUBLISHED


def add_plot(parser: argparse.ArgumentParser, what: str, default: str) -> None:
    """Add --plot [FILE]."""
    parser.add_argument("--plot", nargs="?", const=default, metavar="FILE", help=f"draw {what} ({default})")


def check_plot(args: argparse.Namespace) -> None:
    """Refuse a --plot that cannot be written, before the work."""
    if args.plot is not None:
        if Path(args.plot).suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot needs a name that ends in one of {', '.join(_PICTURES)}; got {args.plot!r}")
        check_writable(args.plot)
