"""The prescription with the calling convention of Ormel & Liu's script: `import jaxpeb.ol18 as OL18`.

It runs on NumPy in float64, never starts JAX, and is safe in a forked pool. As in that script, and unlike
`jaxpeb.efficiency`, turbulence is isotropic by default.

`mode` may hold "2d" or "3d" (that limit alone), "set" or "bal" (that regime alone; neither gives
their sum and implies "f"), and "f" (apply f_set). The keywords are `qp`, `tau`, `eta`, `hgas`,
`alphaz`, `taucorr`, `ip`, `ep`, `Rp`, `hP` (the pebble aspect ratio outright), `nvec` (gas rms
speeds over sigma_z) and `sigvec` (gas rms speeds outright). None counts as not given. By default
`taucorr` is 1, `ip` and `ep` are 0, and `nvec` is (1, 1, 1). In the rates and with `times_eta`, `eta` is 0
by default. Without `alphaz` or `sigvec`, the pebbles have no turbulent velocities.

A value out of range never raises, as a solver may try one. Negative `ep`, `ip` and `eta` count by
their size, `qp` = 0 catches nothing by settling, and anything else gives NaN, all with one warning.
`tau` > 1 warns too, as the prescription does not hold there.
"""

import difflib
import re
from collections.abc import Callable, Container, Iterable, Set
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxpeb._base.inputs.choices import components
from jaxpeb._base.inputs.door import NOT_NEGATIVE, Admitted, Policy, Range, admit
from jaxpeb._base.inputs.measured import as_gusts
from jaxpeb._base.inputs.ranges import POSSIBLE, POSSIBLE_FOR_RATES, loose_pebbles, point_of
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics import disk, prescription
from jaxpeb._base.physics.elementary import exp, where
from jaxpeb._base.physics.point import T_CORR, Point, Real
from jaxpeb._base.physics.prescription import MASSLESS, PUBLISHED, VERTICAL, Limit
from jaxpeb._base.runtime.arrays import is_jax
from jaxpeb._surrogates.formulas import emulator
from jaxpeb._surrogates.formulas.emulate import Emulation, emulated
from jaxpeb._surrogates.formulas.emulator import FOR_EPSILON
from jaxpeb._surrogates.formulas.evaluation import on_numpy

__all__ = ["emulate", "epsilon", "epsilon_general", "rate_P", "rate_R"]

_FIELDS = dict(zip(("qp", "tau", "eta", "hgas", "alphaz", "taucorr", "ip", "ep", "Rp"), Point._fields, strict=False))
_VECTORS = ("nvec", "sigvec")
_KEYWORDS = frozenset((*_FIELDS, "hP", *_VECTORS))
_OPTIONAL = {"taucorr": T_CORR, "ip": 0.0, "ep": 0.0}
# The later ones apply only where a mode can do without them.
_DEFAULTS = _OPTIONAL | {"eta": 0.0, "hgas": 0.0, "alphaz": 0.0, "Rp": 0.0}
_POLICY = Policy(gaps=True, mend=True, even=("ep", "ip", "eta"), may_vanish="qp")
_NVEC = tuple(components("nvec", VERTICAL))
_EMULATED = {name: FOR_EPSILON.possible[field] for name, field in (_FIELDS | {"inflow": "inflow"}).items()}
_OUTPUTS: dict[str, Callable[[Point, Real], Real]] = {
    "epsilon": lambda p, eta_epsilon: eta_epsilon / p.eta,
    "times_eta": lambda p, eta_epsilon: eta_epsilon,
    "R": prescription.rate_R,
    "P": lambda p, eta_epsilon: where(eta_epsilon == 0, 0.0, prescription.rate_P(p, eta_epsilon)),
}


class _Mode(NamedTuple):
    limit: Limit
    settling: bool
    ballistic: bool
    modulated: bool  # The result is multiplied by f_set.


def _parse(mode: str) -> _Mode:
    words = set(re.findall(r"2d|3d|set|bal|[a-z0-9]", mode.lower()))
    if not words <= {"2d", "3d", "set", "bal", "f"} or {"2d", "3d"} <= words:
        raise ValueError(f"mode may hold '2d' or '3d', 'set', 'bal' and 'f'; got {mode!r}")
    limit: Limit = "both"
    if "2d" in words:
        limit = "2d"
    elif "3d" in words:
        limit = "3d"
    if not words & {"set", "bal"}:
        return _Mode(limit, True, True, True)
    return _Mode(limit, "set" in words, "bal" in words, "f" in words)


def _evaluate(values: dict[str, Real], mode: _Mode, output: str, read: Container[str]) -> tuple[Real]:
    known = _DEFAULTS | {name: x for name, x in values.items() if name in read}
    given = Point(*(known[name] for name in _FIELDS))
    massless = given.q_p == 0
    p = given._replace(q_p=where(massless, MASSLESS, given.q_p))
    layer = prescription.pebble_layer(
        p, (known.get("nvec[0]", 1.0), known.get("nvec[1]", 1.0), known.get("nvec[2]", 1.0))
    )
    if "hP" in known:
        layer = layer._replace(height2=known["hP"] ** 2)
    if "sigvec[0]" in known:
        coupling = disk.velocity_coupling(p.tau_s, p.t_corr)
        x, y, z = (coupling * known[f"sigvec[{k}]"] ** 2 for k in range(3))
        layer = layer._replace(speed2=(x, y, z))
    a, total = prescription.approach(p, PUBLISHED, layer, mode.modulated), 0.0
    if mode.settling:
        total = where(massless, 0.0, exp(prescription.log_settling(p, PUBLISHED, a, mode.limit)))
    if mode.ballistic:
        total = total + prescription.ballistic(p, a, mode.limit)
    return (_OUTPUTS[output](given, total),)


def _require(who: str, needed: Iterable[str], given: Container[str]) -> None:
    if missing := [name for name in needed if name not in given]:
        noun = "keywords" if len(missing) > 1 else "keyword"
        raise TypeError(f"{who} needs the {noun} {', '.join(missing)}")


@cache
def _prepared(text: str, output: str, given: frozenset[str]) -> tuple[_Mode, dict[str, Range]]:
    """Return the mode of a call with these keywords, and the ranges of the values that it reads."""
    mode = _parse(text)
    speeds, height = mode.modulated or mode.ballistic, mode.limit != "2d"
    needed = ["qp", "tau"]
    if output == "epsilon":
        needed.append("eta")
    if mode.ballistic:
        needed.append("Rp")
    if (height and "hP" not in given) or (speeds and "alphaz" in given and "sigvec" not in given):
        needed += ["hgas", "alphaz"]
    _require(f"mode {text!r}", needed, given)

    possible = POSSIBLE if output == "epsilon" else POSSIBLE_FOR_RATES
    read = given & {*needed, "eta", "taucorr", "ep"}
    if height:
        read |= given & {"ip", "hP"}
    ranges = {name: possible[_FIELDS[name]] if name in _FIELDS else NOT_NEGATIVE for name in sorted(read)}
    if speeds and (vector := "sigvec" if "sigvec" in given else "nvec") in given:
        ranges |= {f"{vector}[{k}]": NOT_NEGATIVE for k in range(3)}
    return mode, ranges


def _given(keywords: dict[str, Any], known: Set[str]) -> dict[str, Any]:
    if unknown := keywords.keys() - known:
        name = min(unknown)
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise TypeError(f"unknown keyword {name!r}{hint}")
    return {name: value for name, value in keywords.items() if value is not None}


def _admitted(keywords: dict[str, Any], ranges: dict[str, Range]) -> Admitted:
    for name in keywords.keys() & _VECTORS:
        keywords |= components(name, keywords.pop(name))
    return admit({name: np.asarray(x) if is_jax(x) else x for name, x in keywords.items()}, ranges, _POLICY)


def _call(text: str, output: str, keywords: dict[str, Any]) -> Any:
    keywords = _given(keywords, _KEYWORDS)
    mode, ranges = _prepared(text, output, frozenset(keywords))
    given = _admitted(keywords, ranges)
    if caveats := given.caveats + loose_pebbles(given, "tau"):
        warn("; ".join(caveats))
    return on_numpy(_evaluate, given, mode, output, ranges)[0]


def epsilon(mode: str = "", times_eta: bool = False, **keywords: Any) -> Any:
    """Return the pebble accretion efficiency, or with `times_eta` its product with eta."""
    return _call(mode, "times_eta" if times_eta else "epsilon", keywords)


epsilon_general = epsilon


def rate_R(mode: str = "", **keywords: Any) -> Any:
    """Return the accretion rate over r^2 Omega Sigma; `eta` defaults to 0."""
    return _call(mode, "R", keywords)


def rate_P(mode: str = "", **keywords: Any) -> Any:
    """Return the accretion rate over r_Hill^2 Omega Sigma; `eta` defaults to 0."""
    return _call(mode, "P", keywords)


def _emulation(values: dict[str, Real]) -> tuple[Real, ...]:
    p = point_of(values)
    found = emulator.epsilon(p._replace(q_p=where(p.q_p == 0, MASSLESS, p.q_p)))
    return tuple(where((p.q_p == 0) & (p.r_planet == 0), 0.0, x) for x in found)


def emulate(**keywords: Any) -> Emulation:
    """`jaxpeb.emulate` with the keywords from `qp` to `Rp`, `nvec` and `inflow`, and this module's way with bad values.

    It stands in for 1 - exp(-epsilon(...)), and returns `epsilon` and `error`. Unlike there, `nvec` is (0, 0, 1) by
    default. Its last component has to be 1.
    """
    defaults = _OPTIONAL | {"Rp": 0.0, "inflow": 0.0, "nvec": VERTICAL}
    given = defaults | _given(keywords, {*_EMULATED, "nvec"})
    _require("emulate", _EMULATED, given)
    found = _admitted(given, _EMULATED | dict.fromkeys(_NVEC, NOT_NEGATIVE))
    values, extremes = (
        {_FIELDS.get(name, name): x for name, x in part.items()} for part in (found.values, found.extremes)
    )
    found = as_gusts(found._replace(values=values, extremes=extremes), _NVEC)
    return Emulation(*emulated(_emulation, found, FOR_EPSILON))
