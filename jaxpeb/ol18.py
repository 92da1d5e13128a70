"""The prescription with the calling convention of Ormel & Liu's script: `import jaxpeb.ol18 as OL18`.

It takes and returns NumPy values, always in float64. As in that script, and unlike
`jaxpeb.efficiency`, turbulence is isotropic by default.

`mode` may hold "2d" or "3d" (that limit alone), "set" or "bal" (that regime alone; neither gives
their sum and implies "f"), and "f" (apply f_set). The keywords are `qp`, `tau`, `eta`, `hgas`,
`alphaz`, `taucorr`, `ip`, `ep`, `Rp`, `hP` (the pebble aspect ratio outright), `nvec` (gas rms
speeds over sigma_z) and `sigvec` (gas rms speeds outright).
"""

import difflib
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb._physics import disk, recipe
from jaxpeb._physics.params import Params
from jaxpeb._physics.prescription import PLANET_RADIUS
from jaxpeb._physics.ranges import NOT_NEGATIVE, POSSIBLE, POSSIBLE_FOR_RATES

__all__ = ["epsilon", "epsilon_general", "rate_P", "rate_R"]

_FIELDS = dict(zip(("qp", "tau", "eta", "hgas", "alphaz", "taucorr", "ip", "ep"), Params._fields, strict=True))
_SCALARS = (*_FIELDS, "Rp", "hP")
_KEYWORDS = frozenset((*_SCALARS, "nvec", "sigvec"))
# hgas, alphaz, Rp and hP here only fill places that the mode does not read.
_DEFAULTS = {"eta": 0.0, "taucorr": 1.0, "ip": 0.0, "ep": 0.0, "hgas": 0.5, "alphaz": 0.0, "Rp": 0.0, "hP": 0.0}
_OUTPUTS: dict[str, Callable[[Params, Any], Any]] = {
    "epsilon": lambda p, eta_epsilon: eta_epsilon / p.eta,
    "times_eta": lambda p, eta_epsilon: eta_epsilon,
    "R": recipe.rate_R,
    "P": recipe.rate_P,
}


def _parse(mode: str) -> tuple[recipe.Limit, bool, bool, bool]:
    """The limit, and whether to take settling, ballistic hits and f_set."""
    words = set(re.findall(r"2d|3d|set|bal|[a-z0-9]", mode.lower()))
    if not words <= {"2d", "3d", "set", "bal", "f"} or {"2d", "3d"} <= words:
        raise ValueError(f"mode may hold '2d' or '3d', 'set', 'bal' and 'f'; got {mode!r}")
    limit: recipe.Limit = "2d" if "2d" in words else "3d" if "3d" in words else "both"
    if not words & {"set", "bal"}:
        return limit, True, True, True
    return limit, "set" in words, "bal" in words, "f" in words


@cache
def _compiled(mode: str, output: str, given: frozenset[str]) -> Callable[[np.ndarray], Any]:
    """Check the keywords of a call, and make the function of their stacked values."""
    for name in sorted(given - _KEYWORDS):
        close = difflib.get_close_matches(name, _KEYWORDS, n=1)
        raise TypeError(f"unknown keyword {name!r}" + "".join(f"; did you mean {x!r}?" for x in close))
    limit, settling, ballistic, modulated = _parse(mode)
    needed = ["qp", "tau"] + ["eta"] * (output not in "RP") + ["Rp"] * ballistic
    if (limit != "2d" and "hP" not in given) or ((modulated or ballistic) and "sigvec" not in given):
        needed += ["hgas", "alphaz"]
    if missing := [name for name in needed if name not in given]:
        raise TypeError(f"mode {mode!r} needs the keyword{'s' * (len(missing) > 1)} {', '.join(missing)}")

    def evaluate(values: jax.Array) -> jax.Array:
        p, (r_planet, height, x, y, z) = Params(*values[: len(_FIELDS)]), values[len(_FIELDS) :]
        if limit == "2d":
            p = p._replace(i_p=0.0)
        layer = recipe.pebble_layer(p, (x, y, z))
        if "hP" in given:
            layer = layer._replace(height2=height**2)
        if "sigvec" in given:
            coupling = disk.velocity_coupling(p.tau_s, p.t_corr)
            layer = layer._replace(speed2=(coupling * x**2, coupling * y**2, coupling * z**2))
        total = jnp.zeros_like(p.q_p)
        if settling:
            total += jnp.exp(recipe.log_settling(p, recipe.PUBLISHED, layer, limit, modulated))
        if ballistic:
            total += recipe.ballistic(p, recipe.PUBLISHED, layer, r_planet, limit, modulated)
        return _OUTPUTS[output](p, total)

    return jax.jit(evaluate)


def _call(mode: str, output: str, keywords: dict[str, Any]) -> Any:
    function = _compiled(mode, output, frozenset(keywords))
    speeds = "sigvec" if "sigvec" in keywords else "nvec"
    vector = keywords.get(speeds, (1.0, 1.0, 1.0))
    if not hasattr(vector, "__len__") or len(vector) != 3:
        raise ValueError(f"{speeds} must have three components, got {vector!r}")
    known = _DEFAULTS | keywords
    values = [*(known[name] for name in _SCALARS), *vector]
    possible = POSSIBLE if output == "epsilon" else POSSIBLE_FOR_RATES
    ranges = [*possible.values(), PLANET_RADIUS, *[NOT_NEGATIVE] * 4]
    scalar = True
    for name, allowed, value in zip((*_SCALARS, *[speeds] * 3), ranges, values, strict=True):
        if not (isinstance(value, float | int) and allowed.holds(value)):
            allowed.check(name, value)
            scalar &= np.ndim(value) == 0

    with jax.enable_x64(True):
        if scalar:
            return np.asarray(function(np.array(values, float)))[()]
        stacked = np.array(np.broadcast_arrays(*values), float)
        # Padded to a power of two, so that a changing number of planets seldom recompiles.
        size = stacked[0].size
        padded = np.ones((len(values), 1 << size.bit_length()))
        padded[:, :size] = stacked.reshape(len(values), size)
        return np.array(function(padded))[:size].reshape(stacked.shape[1:])


def epsilon(mode: str = "", times_eta: bool = False, **keywords: Any) -> Any:
    """The pebble accretion efficiency, or with `times_eta` its product with eta."""
    return _call(mode, "times_eta" if times_eta else "epsilon", keywords)


epsilon_general = epsilon


def rate_R(mode: str = "", **keywords: Any) -> Any:
    """The accretion rate over r^2 Omega Sigma; `eta` defaults to 0."""
    return _call(mode, "R", keywords)


def rate_P(mode: str = "", **keywords: Any) -> Any:
    """The accretion rate over r_Hill^2 Omega Sigma; `eta` defaults to 0."""
    return _call(mode, "P", keywords)
