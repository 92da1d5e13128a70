"""Telling one state of jaxpeb's code from another. It reads what is loaded, as the files may have changed since."""

import hashlib
import re
import sys
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PACKAGE = __name__.partition(".")[0]
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
# Decorators, properties and `partial` keep the function that they wrap, and its arguments, under these names.
_WRAPPED = ("__wrapped__", "__func__", "fget", "func", "args", "keywords")

_first_seen: dict[str, str] = {}  # This holds the digest that each module had when it was first asked for.


def _is_ours(module: Any) -> bool:
    return isinstance(module, str) and module.partition(".")[0] == _PACKAGE


def _description(x: Any, module: str, imports: set[str]) -> Iterator[Any]:
    """Describe x as a module sees it.

    What belongs to another module of ours is only named, and that module is added to `imports`.
    """
    home: Any = x.__name__ if isinstance(x, ModuleType) else getattr(x, "__module__", None)
    named = isinstance(x, ModuleType) or hasattr(x, "__qualname__")
    if _is_ours(home) and home != module:
        imports.add(home)
    parts: Any = ()
    # A function from elsewhere may be a patch, so its code counts.
    if named and home != module and (_is_ours(home) or not isinstance(x, FunctionType)):
        yield home, getattr(x, "__qualname__", "")
    elif isinstance(x, CodeType):
        yield x.co_code, x.co_names
        parts = x.co_consts
    elif isinstance(x, FunctionType):
        parts = (x.__code__, x.__defaults__, x.__kwdefaults__, getattr(x, "__wrapped__", None))
    elif isinstance(x, type):
        parts = (x.__bases__, {name: value for name, value in vars(x).items() if _is_code(name, value)})
    elif isinstance(x, dict):
        parts = x.items()
    elif isinstance(x, tuple | list):
        parts = x
    elif isinstance(x, set | frozenset):
        yield sorted(map(repr, x))
    elif isinstance(x, np.ndarray):
        yield x.dtype, x.shape, x.tobytes()
    elif not (parts := [getattr(x, name) for name in _WRAPPED if hasattr(x, name)]):
        yield _ADDRESS.sub("", repr(x))
    for part in parts:
        yield from _description(part, module, imports)
        yield ";"


def _is_code(name: str, value: Any) -> bool:
    """Tell whether a member of a class was written by us, and is not one that Python notes there by itself."""
    return not name.startswith(("__", "_abc")) or isinstance(value, FunctionType | staticmethod)


def _digest(module: str, imports: set[str]) -> str:
    """Hash a module's functions, classes and constants. Other names in lower case hold what changes as it runs."""
    names = {
        name: value
        for name, value in vars(sys.modules[module]).items()
        if not name.startswith("__") and (name.isupper() or callable(value) or isinstance(value, ModuleType))
    }
    return hashlib.sha256(repr(list(_description(names, module, imports))).encode()).hexdigest()


def _with_parts(x: Any) -> Iterator[Any]:
    """Yield x and all that it was put together from. A sampler does not import the parts that are handed to it."""
    yield x
    if is_dataclass(x) and not isinstance(x, type):
        yield from _with_parts(tuple(getattr(x, field.name) for field in fields(x)))
    elif type(x) is tuple:
        for part in x:
            yield from _with_parts(part)


def fingerprint(*roots: Any) -> str | None:
    """Return a fingerprint of the modules that these objects come from, and of all of ours that those import.

    It is None once one of them has been reloaded or patched, as JAX may then hold traces of both the old and the new.
    """
    digests: dict[str, str] = {}
    wanted: set[str] = set()
    for root in _with_parts(roots):
        kinds = [root] if isinstance(root, ModuleType | FunctionType) else type(root).__mro__
        wanted |= {x.__name__ if isinstance(x, ModuleType) else x.__module__ for x in kinds}
    wanted = set(filter(_is_ours, wanted))
    while unseen := wanted - digests.keys():
        for module in unseen:
            digests[module] = _digest(module, wanted)
            if _first_seen.setdefault(module, digests[module]) != digests[module]:
                _first_seen[module] = "changed"
                return None
    return repr(sorted(digests.items()))
