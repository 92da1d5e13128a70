"""Warning of a derivative that needs a slope of the correction which its tables do not show."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpeb._base.inputs.door import Admitted
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.runtime.arrays import is_traced
from jaxpeb._base.runtime.lazy import jax
from jaxpeb._surrogates.formulas.correction import Correction, checked_correction
from jaxpeb._surrogates.formulas.evaluation import visible

# The powers of these arguments of `accretion_rate` in the parameters. Any other argument is a parameter itself.
_POWERS: dict[str, dict[str, float]] = {
    "m_planet": {"q_p": 1, "r_planet": 1 / 3},
    "m_star": {"q_p": -1},
    "r_au": {"r_planet": -1},
    "density": {"r_planet": -1 / 3},
}
_ALONG = 0.02  # the most by which such powers may miss the relation that parameters have in the tables


def _unknown(name: str, correction: Correction, seen: Mapping[str, Any]) -> list[str]:
    """The causes for which the factor's slope by this argument is not known. A value that is hidden may be anywhere."""
    powers, causes = _POWERS.get(name, {name: 1}), []
    for span in correction.spans:
        across = sum(span.shares[fixed] * powers.get(fixed, 0) for fixed in span.fixed)
        if abs(across) > _ALONG or name in span.fixed:
            how = "varied {} only together" if len(span.fixed) > 1 else "held {} fixed"
            causes.append(how.format(" and ".join(span.fixed)))
    for level in correction.lone:
        x = seen.get(level.name, np.nan)
        if level.name in powers and not np.all((x < level.low) | (x > level.high)):
            causes.append(f"have no rows beside {level.name} = {level.value:g} that would show the slope there")
    return causes


def _moves(tangent: Any) -> bool:
    if isinstance(tangent, jax.custom_derivatives.SymbolicZero):
        return False
    return is_traced(tangent) or bool(np.any(tangent))


def _warn_of(tangents: Mapping[str, Any], causes_of: Mapping[str, list[str]]) -> None:
    if names := [name for name, tangent in tangents.items() if _moves(tangent)]:
        causes = dict.fromkeys(cause for name in names for cause in causes_of[name])
        warn(
            f"the derivative by {', '.join(names)} lacks the slope of the correction's factor, and may even have the "
            f"wrong sign: the correction's tables {', and '.join(causes)}"
        )


def watched(given: Admitted, correction: Any) -> Admitted:
    """Make the values warn when JAX differentiates by them. It does that while it traces, so also in `jit`."""
    if checked_correction(correction) is None or not is_traced(given.values):
        return given

    seen = visible(given)
    causes_of = {name: _unknown(name, correction, seen) for name in given.values}

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
        _warn_of(tangents[0], causes_of)
        return same(*primals), tangents[0]

    same = jax.custom_jvp(lambda values: values)
    same.defjvp(rule, symbolic_zeros=True)
    doubtful = {name: x for name, x in given.values.items() if is_traced(x) and causes_of[name]}
    return given._replace(values=given.values | same(doubtful)) if doubtful else given
