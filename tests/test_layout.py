"""Imports point one way, down the layers."""

import re
from pathlib import Path

import jaxpeb

LAYERS = [
    "_cli",
    "_plots",
    "_export",
    "_sweep",
    "_correction",
    "_files",
    "_fit",
    "_transport",
    "_simulation",
    "_general",
    "_gas",
    "_sampling",
    "_engine",
    "_integrator",
    "_formulas",
    "_inputs",
    "_physics",
    "_runtime",
]
# The engine knows no physics, and the integrator nothing of users.
SKIPPED = {"_engine": {"_integrator", "_formulas", "_inputs"}, "_integrator": {"_formulas", "_inputs"}}


def test_no_layer_imports_one_above_it():
    assert set(LAYERS) == {path.parent.name for path in Path(jaxpeb.__file__).parent.glob("*/__init__.py")}
    for depth, layer in enumerate(LAYERS):
        modules = list((Path(jaxpeb.__file__).parent / layer).rglob("*.py"))
        assert len(modules) > 1
        for module in modules:
            imported = set(re.findall(r"(?:from|import) jaxpeb\.(\w+)", module.read_text(encoding="utf-8")))
            assert not imported & {*LAYERS[:depth], *SKIPPED.get(layer, ())}, module
