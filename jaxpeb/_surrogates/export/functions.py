"""The functions of an exported file, in any language: their arguments, their checks and their calculations."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce
from typing import NamedTuple

from jaxpeb._base.inputs.door import Range
from jaxpeb._base.inputs.ranges import point_of
from jaxpeb._base.physics.elementary import maximum
from jaxpeb._base.physics.isolation import REFERENCE_SLOPE
from jaxpeb._base.physics.point import GUSTS, Point
from jaxpeb._surrogates.formulas import accretion, emulator, isolation
from jaxpeb._surrogates.formulas.correction import Correction
from jaxpeb._surrogates.formulas.emulate import POLICY
from jaxpeb._surrogates.formulas.emulator import FOR_EPSILON, FOR_RATE
from jaxpeb._surrogates.formulas.features import NOTHING
from jaxpeb._surrogates.formulas.symbols import Listing, Symbol, listing, recorded

Values = Mapping[str, Symbol]

DEFAULTS = Point._field_defaults | {"m_star": 1.0, "density": accretion.ROCKY, "pressure_slope": REFERENCE_SLOPE}
_RATE_ARGUMENTS = tuple(name for name in Point._fields if name != "inflow")
_IN_RANGE = "_in_range"
# No variable may hide an argument, a function, a keyword or an array of any of the languages.
_RESERVED = {"rate", "epsilon", "value", "error", "possible", "np", "hidden", "inputs", "start", "common"}


def _symbols(arguments: tuple[str, ...]) -> dict[str, Symbol]:
    """The arguments as the equations see them, with the signs of i_p and e_p dropped."""
    given = {name: Symbol("argument", name) for name in arguments}
    return {name: abs(x) if name in POLICY.even else x for name, x in given.items()}


class Function(NamedTuple):
    """One of the exported file's functions."""

    name: str
    arguments: tuple[str, ...]
    possible: Mapping[str, Range]
    body: Listing

    @property
    def logical(self) -> bool:
        """Such a function gives false, and not NaN, for impossible input."""
        return self.name.endswith(_IN_RANGE)

    def checks(self) -> Iterator[list[Symbol]]:
        """Yield the conditions for possible input in groups. A group is safe to compute if those before it hold."""
        given = _symbols(self.arguments)
        yield [self.possible[name].holds(x) for name, x in given.items()]
        if "m_planet" in given:
            yield [self.possible[name].holds(x) for name, x in accretion.planet_of(given).items()]


def _function(
    name: str, arguments: tuple[str, ...], possible: Mapping[str, Range], result: Callable[[Values], Symbol]
) -> Function:
    given = _symbols(arguments)
    if "m_planet" in given:
        given |= accretion.planet_of(given)
    return Function(name, arguments, possible, listing(recorded(result, given), _RESERVED | set(arguments)))


def _within(excesses: list[Symbol], p: Point, correction: Correction | None) -> Symbol:
    excess = reduce(maximum, excesses)
    if correction is None:
        return excess <= 1
    return (excess <= 1) & (sum(correction.excesses(p)) <= 0)


def _in_range(given: Values, quantity: str, correction: Correction | None) -> Symbol:
    p = point_of(given)
    return _within(emulator.excesses(p, quantity), p, correction)


def _flux_in_range(given: Values, correction: Correction | None) -> Symbol:
    """A flux may come with an eta or an inflow of either sign, but only an inward drift is in range."""
    p = point_of(given)
    excesses = emulator.excesses(p._replace(eta=maximum(p.eta, NOTHING)), "epsilon")
    return _within(excesses, p, correction) & (p.inflow >= 0)


def _disk_in_range(given: Values, recipe: str) -> Symbol:
    return reduce(maximum, isolation.excesses(given, recipe).values()) <= 1


def _emulated(given: Values, quantity: str, number: int, correction: Correction | None) -> Symbol:
    return getattr(correction or emulator, quantity)(point_of(given))[number]


def _only_result(formula: Callable[..., tuple[Symbol]], choice: object, given: Values) -> Symbol:
    return formula(given, choice)[0]


def growth_arguments(supply: str) -> tuple[str, ...]:
    """The arguments of an accretion rate, in the order of `accretion_rate`."""
    required = ("m_planet", "r_au", supply, "tau_s", "h_gas", "eta", "alpha_z")
    return (*required, "m_star", "t_corr", "i_p", "e_p", *GUSTS, "density", "inflow")


def isolation_name(recipe: str) -> str:
    """The default recipe has the plain name."""
    return "isolation_mass" if recipe == isolation.DEFAULT_RECIPE else f"isolation_mass_{recipe}"


def functions(correction: Correction | None) -> Iterator[Function]:
    """Each value has a twin that tells whether a point is in range. The rate and epsilon have errors too."""
    for quantity, arguments in ((FOR_RATE, _RATE_ARGUMENTS), (FOR_EPSILON, (*_RATE_ARGUMENTS, "inflow"))):
        name, possible = quantity.name, quantity.possible
        for number, suffix in enumerate(("", "_error")):
            result = partial(_emulated, quantity=name, number=number, correction=correction)
            yield _function(name + suffix, arguments, possible, result)
        yield _function(name + _IN_RANGE, arguments, possible, partial(_in_range, quantity=name, correction=correction))
    for supply, formula, in_range in (
        ("sigma", accretion.from_sigma, partial(_in_range, quantity="rate", correction=correction)),
        ("flux", accretion.from_flux, partial(_flux_in_range, correction=correction)),
    ):
        name, arguments, possible = f"accretion_rate_from_{supply}", growth_arguments(supply), accretion.POSSIBLE_GROWTH
        yield _function(name, arguments, possible, partial(_only_result, formula, correction))
        yield _function(name + _IN_RANGE, arguments, possible, in_range)
    for recipe, arguments in isolation.ARGUMENTS.items():
        name, possible = isolation_name(recipe), isolation.POSSIBLE_DISKS
        yield _function(name, arguments, possible, partial(_only_result, isolation.mass_by, recipe))
        yield _function(name + _IN_RANGE, arguments, possible, partial(_disk_in_range, recipe=recipe))
