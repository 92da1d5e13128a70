"""The table formats of astronomy, which declare their units. astropy reads them."""

import io
import re
import warnings
from typing import Any

import numpy as np

from jaxpeb._base.files.cells import Row, Sheet

# Each key is astropy's name of a format. Its value is what people call the format, and a pattern that gives it away.
_FORMATS = {
    "ascii.ecsv": ("ECSV", r"\A\s*# *%ECSV"),
    "ascii.mrt": ("MRT", r"(?im)^Byte-by-byte Description"),
    "votable": ("VOTable", r"<VOTABLE\b"),
    "ascii.ipac": ("IPAC", r"\A(\\.*\n|\s*\n)*(\|.*\| *\n){1,4}\s*\n?(?![-=+]+\n)[^|\s][^|\n]*(\n|\Z)"),
}


def is_fits(data: bytes) -> bool:
    """Tell whether these are the bytes of a FITS file."""
    return data.startswith(b"SIMPLE  =")


def _texts(column: Any) -> list[str]:
    values = np.asarray(getattr(column, "unmasked", column))
    values = np.char.decode(values, errors="replace") if values.dtype.kind == "S" else values
    empty: Any = np.reshape(np.broadcast_to(getattr(column, "mask", False), values.shape), (len(values), -1)).all(
        axis=1
    )
    return ["" if masked else str(value).strip() for value, masked in zip(values, empty, strict=True)]


def sheet_of(data: bytes, text: str | None) -> Sheet | None:
    """Read the table in a FITS file, which has no `text`, or in one of `_FORMATS`. Any other file gives None."""
    found = (kind for kind, (_, sign) in _FORMATS.items() if re.search(sign, text or ""))
    if (kind := "fits" if text is None else next(found, None)) is None:
        return None
    name = _FORMATS[kind][0] if text else "FITS"
    try:
        from astropy.table import Table
    except ImportError:
        if name == "ECSV" and not re.search(r"(?m)^#.*\bunit:", text or ""):
            return None  # It is plain CSV under comments.
        raise ValueError(f"reading {name} with its units needs astropy: pip install astropy") from None
    content = text.rstrip("\n").split("\n") if text and kind.startswith("ascii") else io.BytesIO(data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A unit that astropy does not know is refused later, if it is used.
            table = Table.read(content, format=kind)
    except Exception as error:  # astropy raises many kinds.
        raise ValueError(f"astropy cannot read this as {name}: {error}") from None
    columns = list(table.columns.values())
    rows = [Row(number, list(row)) for number, row in enumerate(zip(*map(_texts, columns), strict=True), 1)]
    units = {index: unit for index, column in enumerate(columns) if (unit := getattr(column, "unit", None)) is not None}
    return Sheet(Row(0, table.colnames), rows, units, "row")
