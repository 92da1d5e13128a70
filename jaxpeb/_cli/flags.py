"""Flags that several commands share."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax

from jaxpeb._ensemble.options import METHODS, SAMPLINGS
from jaxpeb._ensemble.precision import MAX_STEPS
from jaxpeb._files.constants import load_constants
from jaxpeb._files.text import check_writable
from jaxpeb._physics.params import STANDARD, Params
from jaxpeb._physics.ranges import check_count, check_params
from jaxpeb._physics.recipe import PUBLISHED, Constants
from jaxpeb._physics.units import physical_params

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
    """Flags for fields of `Params`; `meanings` replace their usual help."""
    group = parser.add_argument_group("model")
    for name in names:
        meaning = meanings.get(name, _MEANINGS[name])
        group.add_argument(_flag(name), type=float, metavar="X", help=f"{meaning} ({getattr(STANDARD, name):g})")


def add_params(parser: argparse.ArgumentParser) -> None:
    """All fields, and the physical units that can stand in for some."""
    add_fields(parser, Params._fields)
    group = parser.add_argument_group(
        "physical units", "Any of the last four sets h_gas and eta from a power-law disk."
    )
    for name, meaning in (_MASSES | _DISK).items():
        default = f" ({_PHYSICAL_DEFAULTS[name]:g})" if name in _PHYSICAL_DEFAULTS else ""
        group.add_argument(_flag(name), type=float, metavar="X", help=meaning + default)


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The flags among `names` that were typed."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def physical(args: argparse.Namespace) -> dict[str, float]:
    """The flags in physical units that were typed."""
    return given(args, _MASSES | _DISK)


def params(args: argparse.Namespace) -> Params:
    """The standard model, changed by the flags."""
    fields, typed = given(args, Params._fields), physical(args)
    derived = physical_params(**{"m_planet": 1.0, "tau_s": 1.0, "alpha_z": 0.0, **typed})
    for name, sources in (("q_p", ["m_planet"]), ("h_gas", list(_DISK)), ("eta", list(_DISK))):
        if source := next((source for source in sources if source in typed), None):
            if name in fields:
                raise ValueError(f"{_flag(name)} and {_flag(source)} both set {name}; give one of them")
            fields[name] = getattr(derived, name)
    if "m_star" in typed and "q_p" not in fields:
        raise ValueError("--m-star needs --m-planet or --q-p")
    p = STANDARD._replace(**fields)
    check_params(p)
    return p


def add_names(parser: argparse.ArgumentParser, flag: str, meaning: str) -> None:
    """A flag that takes a list of names."""
    parser.add_argument(flag, nargs="+", metavar="NAME", help=meaning)


def names(words: list[str] | None, default: tuple[str, ...]) -> tuple[str, ...]:
    """The names of such a flag, separated by spaces or commas."""
    return tuple(name for word in words for name in word.split(",") if name) if words else default


def add_seed(parser: argparse.ArgumentParser) -> None:
    """--seed."""
    parser.add_argument("--seed", type=int, default=0, help="of the random numbers (0)")


def key(args: argparse.Namespace) -> jax.Array:
    """The key of --seed."""
    return jax.random.key(check_count("seed", args.seed, least=0))


def add_engine(parser: argparse.ArgumentParser, max_steps: float = MAX_STEPS) -> None:
    """How pebbles are followed."""
    add_seed(parser)
    parser.add_argument(
        "--method", choices=METHODS, default="seom", help="hybrid: the SCA beyond two Hill radii (seom)"
    )
    parser.add_argument("--miss-depth", type=float, default=5.0, metavar="X", help="Hill radii inside, for a miss (5)")
    parser.add_argument(
        "--max-steps",
        type=float,
        default=max_steps,
        metavar="X",
        help=f"cap on the work for a precision ({max_steps:g})",
    )


def engine(args: argparse.Namespace) -> dict[str, Any]:
    """The library's keywords for `add_engine` and `add_stopping`."""
    return given(args, ("n", "rtol", "method", "sampling", "miss_depth", "max_steps", "floor"))


def add_stopping(parser: argparse.ArgumentParser, rtol: float) -> None:
    """How many pebbles are followed, and which."""
    parser.add_argument("-n", "--n", type=float, help="number of pebbles; with --rtol, the most to use")
    parser.add_argument("--rtol", type=float, metavar="X", help=f"relative error to reach ({rtol:g} without -n)")
    parser.add_argument(
        "--floor", type=float, metavar="X", help="under --rtol, stop once epsilon is known to be below X"
    )
    parser.add_argument("--sampling", choices=SAMPLINGS, help="(plain with -n alone, else importance)")


def add_constants(parser: argparse.ArgumentParser) -> None:
    """--constants."""
    parser.add_argument("--constants", metavar="FILE", help="constants from `jaxpeb refit --out` (the published ones)")


def constants(args: argparse.Namespace) -> Constants:
    """The constants of --constants."""
    return load_constants(args.constants) if args.constants else PUBLISHED


def add_plot(parser: argparse.ArgumentParser, what: str, default: str) -> None:
    """--plot [FILE]."""
    parser.add_argument("--plot", nargs="?", const=default, metavar="FILE", help=f"draw {what} ({default})")


def check_plot(args: argparse.Namespace) -> None:
    """Refuse a --plot that cannot be written, before the work."""
    if args.plot is not None:
        if Path(args.plot).suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot needs a name that ends in one of {', '.join(_PICTURES)}; got {args.plot!r}")
        check_writable(args.plot)
