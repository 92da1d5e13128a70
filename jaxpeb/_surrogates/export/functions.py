"""What an exported file holds, in any language: its head, and the calculation behind each function."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

from jaxpeb._base.inputs.measured import Quantity
from jaxpeb._base.physics.elementary import maximum
from jaxpeb._base.physics.point import Point
from jaxpeb._surrogates.formulas import emulator, network
from jaxpeb._surrogates.formulas.correction import Correction
from jaxpeb._surrogates.formulas.emulator import FOR_EPSILON, FOR_RATE
from jaxpeb._surrogates.formulas.symbols import Listing, Symbol, listing, recorded
from jaxpeb._version import __version__

_RATE_ARGUMENTS = tuple(name for name in Point._fields if name != "inflow")
SIGNATURE = "Written by `jaxpeb export`"
_EVEN = ("i_p", "e_p")
_MEANINGS = {
    "q_p": "planet mass over stellar mass",
    "tau_s": "Stokes number",
    "eta": "the gas orbits at (1 - eta) times the Kepler speed",
    "h_gas": "gas aspect ratio",
    "alpha_z": "vertical diffusivity over H^2 Omega",
    "t_corr": "correlation time of the gusts times Omega; usually 1",
    "i_p": "inclination in radians; its sign is dropped",
    "e_p": "eccentricity; its sign is dropped",
    "r_planet": "planet radius over semi-major axis",
    "gust_x": "radial rms gust over the vertical one; 1 if isotropic",
    "gust_y": "the same along the orbit",
    "inflow": "epsilon only: inward gas speed over the Kepler speed",
}
# No variable may hide a function, a keyword or an array of any of the languages.
_RESERVED = {*_MEANINGS, "rate", "epsilon", "value", "error", "possible", "np", "hidden", "inputs", "start", "common"}


def _about(correction: Correction) -> list[str]:
    return [
        "",
        "The values include a correction for another gas. A point is in range only if its tables cover it too,",
        "which they do not where:",
        *(f"    {span.meaning}" for span in correction.spans),
        f"It predicts 68% of the rows of those tables to {correction.scatter:.1%}, each from the others.",
    ]


def head(prefix: str, correction: Correction | None) -> list[str]:
    """The lines of the opening comment. `prefix` is that of the functions' names."""
    ranges = {name: f"{low:g} to {high:g}" for name, (low, high) in emulator.COVERED["rate"].items()}
    ranges |= {
        "r_planet": f"0 to {emulator.LARGEST_RADIUS} r_Hill",
        "inflow": f"0 to {emulator.COVERED['epsilon']['inflow'][1]:g}",
    }
    return [
        f"Pebble accretion by the emulator of jaxpeb {__version__}, {network.document()['about']}.",
        f"{SIGNATURE}: export it again rather than edit it. It reads no file and keeps no state.",
        "",
        f"{prefix}rate     the accretion rate over Sigma r^2 Omega, for the pebbles' surface density Sigma and the",
        "    planet's semi-major axis r and orbital frequency Omega, in any units",
        f"{prefix}epsilon  the share of the drifting pebbles that the planet catches",
        f"{prefix}rate_error, {prefix}epsilon_error        one standard deviation of each, in the same units",
        f"{prefix}rate_in_range, {prefix}epsilon_in_range  whether the point is in the range below",
        "",
        "The arguments are pure numbers, in this order:",
        *(f"    {name:<10}{ranges[name]:<18}{meaning}" for name, meaning in _MEANINGS.items()),
        f"For epsilon, eta starts at {emulator.COVERED['epsilon']['eta'][0]:g}, and no resonance may trap pebbles.",
        "Outside the range the error grows. Any orbit gets a value, with i_p up to pi and e_p of 1 and more.",
        "Impossible input gives NaN.",
        *(_about(correction) if correction else []),
        "",
        "Accuracy against simulations in the paper's gas:",
        *(f"    {line}" for line in emulator.ACCURACY),
        "",
        "Please cite Ormel & Liu (2018, A&A 615, A178) and Liu & Ormel (2018, A&A 615, A138), and give the version.",
    ]


class Function(NamedTuple):
    """One of the exported file's functions."""

    name: str
    arguments: tuple[str, ...]
    quantity: Quantity
    body: Listing
    logical: bool  # it gives false, not NaN, for impossible input

    def conditions(self, suffix: str = "") -> list[Symbol]:
        """List the conditions under which the arguments are possible. Their names end in `suffix`."""
        given = {name: Symbol("argument", name + suffix) for name in self.arguments}
        return [self.quantity.possible[name].holds(abs(x) if name in _EVEN else x) for name, x in given.items()]


def _in_range(p: Point, quantity: str, correction: Correction | None) -> Symbol:
    excess = reduce(maximum, emulator.excesses(p, quantity))
    if correction is None:
        return excess <= 1
    outside = sum(correction.excesses(p))
    return (excess <= 1) & (outside <= 0)


def functions(correction: Correction | None) -> Iterator[Function]:
    """Each quantity has three functions: for its value, for its error, and for whether a point is in range."""
    for quantity, arguments in ((FOR_RATE, _RATE_ARGUMENTS), (FOR_EPSILON, (*_RATE_ARGUMENTS, "inflow"))):
        given = {name: Symbol("argument", name) for name in arguments}
        p, equation = Point(**given), getattr(correction or emulator, quantity.name)
        results: dict[str, Callable[[Point], Symbol]] = {
            "": lambda p, equation=equation: equation(p)[0],  # type: ignore[misc]
            "_error": lambda p, equation=equation: equation(p)[1],  # type: ignore[misc]
            "_in_range": partial(_in_range, quantity=quantity.name, correction=correction),
        }
        for suffix, result in results.items():
            body = listing(recorded(result, p), _RESERVED)
            yield Function(quantity.name + suffix, arguments, quantity, body, suffix == "_in_range")
