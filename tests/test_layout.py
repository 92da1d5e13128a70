"""Imports point one way, down the layers."""

import re
from pathlib import Path

import jaxpeb

LAYERS = ["_cli", "_plots", "_files", "_studies", "_ensemble", "_kernels", "_physics"]


def test_no_layer_imports_one_above_it():
    for depth, layer in enumerate(LAYERS):
        modules = list((Path(jaxpeb.__file__).parent / layer).glob("*.py"))
        assert len(modules) > 1
        for module in modules:
            imported = set(re.findall(r"(?:from|import) jaxpeb\.(\w+)", module.read_text(encoding="utf-8")))
            assert not imported & set(LAYERS[:depth]), module
