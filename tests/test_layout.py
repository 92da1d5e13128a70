"""Imports point one way, down the floors and down the rooms of each floor, and each class has a name of its own."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import jaxpeb

HOUSE = {
    "_interface": ["cli", "plots"],
    "_surrogates": ["export", "correction", "fit", "formulas"],
    "_measurements": ["sweep", "transport", "simulation"],
    "_flight": ["general", "tuned", "gas", "influx", "common"],
    "_engine": [],
    "_base": ["files", "inputs", "physics", "runtime"],
}
ROOMS = [name for floor, rooms in HOUSE.items() for name in [f"{floor}.{room}" for room in rooms] or [floor]]
# The engine knows no users, the two kinds of sampler do not know each other, and the formulas need no simulation.
SKIPPED = {
    "_engine": ("_base.inputs", "_base.files"),
    "_flight.general": ("_flight.tuned",),
    "_flight.tuned": ("_flight.gas",),
    "_flight.tuned.integrator": ("_engine", "_base.inputs", "_flight.influx"),
    "_surrogates.formulas": ("_measurements", "_flight", "_engine"),
}
PACKAGE = Path(jaxpeb.__file__).parent


def imports_of(room):
    modules = list(PACKAGE.joinpath(*room.split(".")).rglob("*.py"))
    assert len(modules) > 1
    for module in modules:
        for package, name in re.findall(
            r"(?:from|import) jaxpeb\.([\w.]+)(?: import (\w+))?", module.read_text("utf-8")
        ):
            yield module, f"{package}.{name}"


def test_no_room_imports_one_above_it():
    for floor, rooms in {"": HOUSE, **HOUSE}.items():
        assert {path.parent.name for path in (PACKAGE / floor).glob("*/__init__.py")} - {"fused"} == set(rooms)
    for room, barred in [*((room, tuple(ROOMS[:depth])) for depth, room in enumerate(ROOMS)), *SKIPPED.items()]:
        for module, imported in imports_of(room):
            assert not imported.startswith(barred), module


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for module in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(module.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(module.relative_to(PACKAGE).as_posix())
    assert "Params" in homes
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}
