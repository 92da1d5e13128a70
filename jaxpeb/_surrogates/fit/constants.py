"""Fit constants in a JSON file."""

import json
import math
from typing import Any

from jaxpeb._base.files.text import PathLike, check_keys, check_replaceable, read_text, replace_text
from jaxpeb._base.inputs.ranges import checked_constants
from jaxpeb._base.physics.prescription import Constants
from jaxpeb._surrogates.fit.refit import Fit
from jaxpeb._version import __version__

FORMAT_VERSION = 1


def save_constants(path: PathLike, constants: Constants | Fit) -> None:
    """Write constants, or those of a fit together with their errors."""
    fit = constants if isinstance(constants, Fit) else None
    values = constants.constants if isinstance(constants, Fit) else constants
    if fit and isinstance(values, dict):
        raise TypeError("this file holds the prescription's constants; save those of your own model with json.dump")
    values = checked_constants(values)
    check_replaceable(path)
    document: dict[str, Any] = {"format_version": FORMAT_VERSION, "jaxpeb_version": __version__}
    document["constants"] = {name: float(value) for name, value in values._asdict().items()}
    if fit:
        document["errors"] = {name: value for name, value in fit.errors._asdict().items() if not math.isnan(value)}
        document["converged"] = fit.converged
    replace_text(path, json.dumps(document, indent=2) + "\n")


def _each_key_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    for key in keys:
        if keys.count(key) > 1:
            raise ValueError(f"{key} is given twice")
    return dict(pairs)


def _constants(document: Any) -> Constants:
    if not isinstance(document, dict) or not isinstance(values := document.get("constants"), dict):
        raise ValueError('no object "constants"; `jaxpeb refit --out` writes such a file')
    if (version := document.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise ValueError(f"format_version is {version!r}, not {FORMAT_VERSION}; a later format needs a newer jaxpeb")
    check_keys("constants", values, Constants._fields)
    for name in Constants._fields:
        if type(values.get(name)) not in (int, float):
            raise ValueError(f"{name} must be a number, got {values[name]!r}" if name in values else f"no {name}")
    constants = Constants(**{name: float(value) for name, value in values.items()})
    return checked_constants(constants)


def load_constants(path: PathLike) -> Constants:
    """Read constants that `save_constants` or `jaxpeb refit` has written."""
    text = read_text(path)
    try:
        return _constants(json.loads(text, object_pairs_hook=_each_key_once))
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is not JSON: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
