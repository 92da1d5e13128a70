"""Compiled programs, kept from run to run. JAX's own cache would need a change of its settings, and a trace."""

import hashlib
import os
import pickle
import platform
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, cast

import jax
import jaxlib

from jaxpeb._base.runtime import devices
from jaxpeb._base.runtime.arrays import inside_jit, is_traced
from jaxpeb._base.runtime.fingerprints import fingerprint
from jaxpeb._base.runtime.xla import Function
from jaxpeb._version import __version__

_CPUINFO = Path("/proc/cpuinfo")
_TRAITS = re.compile(r"(vendor_id|cpu family|model|model name|flags|Features|CPU part|CPU implementer|cpu|isa)\s*:")
# To code that is declared to use AVX-512, the loader of an early jax adds LLVM's tuning hints, takes those for
# instructions that the processor lacks, and raises a false alarm (jax issue 38445). So there neither is declared: each
# kind of processor has its own folder anyway.
_ALARMING = re.compile(rb"(?<=,)\+(?=avx512|prefer-no-)")
_ALARMED_BELOW = (0, 11, 2)
_DIGEST = hashlib.sha256().digest_size
_LONGEST_WAIT = 120  # A process waits this many seconds for a lock that another one holds.
MOST_BYTES = 2**30  # The folder of one kind of processor may hold this much, which is about 200 programs.


def processor_kind() -> str:
    """Return a name that differs between processors with different instructions."""
    traits = {platform.machine()}
    try:
        traits |= {line for line in _CPUINFO.read_text().splitlines() if _TRAITS.match(line)}
    except OSError:  # Then only this machine is known to have this processor.
        traits |= {platform.processor(), platform.node()}
    return f"{platform.machine()}-{hashlib.sha256(repr(sorted(traits)).encode()).hexdigest()[:12]}"


def _users_folder() -> str:
    import platformdirs  # It is imported here, so that a checkout without it loses no more than the cache.

    return platformdirs.user_cache_dir("jaxpeb", appauthor=False)


def _path(name: str, device: Any, made_by: tuple[Any, ...] = ()) -> Path | None:
    """Return the file of an entry, or None if nothing may be kept. It is the same for all devices of one kind."""
    root = jax.config.values["jax_compilation_cache_dir"] or _users_folder()
    if not jax.config.values["jax_enable_compilation_cache"] or "://" in root:
        return None
    if (code := fingerprint(*made_by)) is None:
        return None
    software = (__version__, jax.__version__, jaxlib.__version__, sys.version, os.environ.get("XLA_FLAGS"))
    digest = hashlib.sha256(repr((name, code, software, device.device_kind, device.client.platform_version)).encode())
    return Path(root, processor_kind(), f"program-{digest.hexdigest()}")


def _read(path: Path) -> Any:
    data = path.read_bytes()
    if hashlib.sha256(data[_DIGEST:]).digest() != data[:_DIGEST]:
        raise OSError(f"{path} is torn")
    with suppress(OSError):  # A cache that can only be read still serves.
        os.utime(path)
    return pickle.loads(data[_DIGEST:])


def _write(value: Any, path: Path) -> None:
    """Write an entry. Then remove those that have gone unused for longest, until the rest fit into MOST_BYTES."""
    data = pickle.dumps(value)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"draft-{uuid.uuid4().hex}")
    try:
        draft.write_bytes(hashlib.sha256(data).digest() + data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    entries, total = {entry: entry.stat() for entry in path.parent.glob("program-*")}, 0
    for entry in sorted(entries, key=lambda entry: -entries[entry].st_mtime):
        if (total := total + entries[entry].st_size) > MOST_BYTES:
            entry.unlink(missing_ok=True)


def recalled(name: str, device: Any, made_by: tuple[Any, ...] = ()) -> Any:
    """Return what `remember` has kept for this kind of device and this software, or None."""
    with suppress(Exception):  # It is then made and kept anew.
        if path := _path(name, device, made_by):
            return _read(path)
    return None


def remember(name: str, device: Any, value: Any, made_by: tuple[Any, ...] = ()) -> None:
    """Keep a value, if that is possible. `name` and the code of `made_by` have to tell it from all others."""
    with suppress(Exception):  # A full disk only makes the next run slower.
        if path := _path(name, device, made_by):
            _write(value, path)


def remembered(name: str, device: Any, make: Callable[[], Any], made_by: tuple[Any, ...] = ()) -> Any:
    """Return the value that is kept under this name. If there is none, call make() and keep what it gives."""
    if (value := recalled(name, device, made_by)) is None:
        remember(name, device, value := make(), made_by)
    return value


@contextmanager
def alone_with(name: str, device: Any) -> Iterator[None]:
    """Keep other processes waiting for this entry, where the cache's file system can lock."""
    with ExitStack() as held:
        with suppress(Exception):
            import filelock

            if path := _path(name, device):
                lock = filelock.FileLock(path.with_name(f"lock-{path.name}"))
                held.enter_context(lock.acquire(timeout=_LONGEST_WAIT))
        yield


def load_program(name: str, device: Any, made_by: tuple[Any, ...] = ()) -> Any:
    """Return a program that `compile_program` has kept, or None."""
    with suppress(Exception):  # It is then compiled and kept anew.
        from jax.experimental import serialize_executable

        if found := recalled(f"{name} on device {device.id}", device, made_by):
            code, given, returned = found
            return serialize_executable.deserialize_and_load(code, given, returned, device.client, [device])
    return None


def _save(program: Any, path: Path) -> None:
    from jax.experimental import serialize_executable

    code, given, returned = serialize_executable.serialize(program)
    _write((_ALARMING.sub(b"-", code) if jax.__version_info__ < _ALARMED_BELOW else code, given, returned), path)


def compile_program(
    name: str, device: Any, lowered: Any, options: dict[str, Any] | None = None, made_by: tuple[Any, ...] = ()
) -> Any:
    """Compile, and keep the result as `remember` would."""
    path = None
    with ExitStack() as settings:
        with suppress(Exception):  # A jax that has moved this private name only costs us the cache.
            from jax._src import config

            # What JAX's own cache has loaded cannot be saved again, so the program has to stay out of that.
            settings.enter_context(config.persistent_cache_min_compile_time_secs(1e9))
            path = _path(f"{name} on device {device.id}", device, made_by)
        program = lowered.compile(options)
    if path is not None:
        with suppress(Exception):  # A full disk or a program that cannot be saved only makes the next run slower.
            _save(program, path)
    return program


def kept(function: Function) -> Function:
    """Compile a function as `jax.jit` does, but with the cache.

    Arrays are passed by position, and static arguments by keyword.
    """
    programs: dict[Any, Any] = {}

    @cache
    def jitted(*static: tuple[str, Any]) -> Any:
        return jax.jit(
            lambda tree, leaves: function(*jax.tree.unflatten(tree, leaves), **dict(static)), static_argnums=0
        )

    @wraps(function)
    def call(*arrays: Any, **static: Any) -> Any:
        (leaves, tree), in_trace, device = jax.tree.flatten(arrays), jitted(*static.items()), devices.first()
        if is_traced(leaves) or inside_jit():
            return in_trace(tree, leaves)
        key = (in_trace, tree, tuple(map(jax.typeof, leaves)), device, jax.enable_x64.value)
        if key not in programs:
            lowered = in_trace.lower(tree, leaves)
            name = repr((key[2], lowered.out_info)) + lowered.as_text()
            programs[key] = load_program(name, device) or compile_program(name, device, lowered)
        return programs[key](jax.device_put(leaves, device))

    return cast(Function, call)
