"""The commands' cache of compiled code: one folder for each kind of processor, quiet to load, and self-healing."""

import hashlib
import os
import pickle
import platform
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import jaxlib
import platformdirs
from jax._src import compilation_cache  # JAX has no public way to see an entry being loaded
from jax.experimental import serialize_executable

_CPUINFO = Path("/proc/cpuinfo")
_TRAITS = re.compile(r"(vendor_id|cpu family|model|model name|flags|Features|CPU part|CPU implementer|cpu|isa)\s*:")
# LLVM's tuning hints, which XLA's loader takes for instructions that the processor lacks (jax issue 38445).
_FALSE_ALARM = re.compile(
    rb"^.*Target machine feature \+prefer-no-(gather|scatter) is not\s+supported.*\n?", re.MULTILINE
)
_DIGEST = hashlib.sha256().digest_size

_folder: Path | None = None
_redirected = threading.Lock()
_anew = ContextVar("anew", default=False)


def processor_kind() -> str:
    """A name that differs between processors with different instructions."""
    traits = {platform.machine()}
    try:
        traits |= {line for line in _CPUINFO.read_text().splitlines() if _TRAITS.match(line)}
    except OSError:  # then only this machine is known to have this processor
        traits |= {platform.processor(), platform.node()}
    return f"{platform.machine()}-{hashlib.sha256(repr(sorted(traits)).encode()).hexdigest()[:12]}"


@contextmanager
def without_false_alarms() -> Iterator[None]:
    """Hold back what is written to standard error, and then pass on all but the loader's false alarms."""
    with _redirected, tempfile.TemporaryFile() as held:
        sys.stderr.flush()
        real = os.dup(2)
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(real, 2)
            held.seek(0)
            with open(real, "wb") as stream:
                stream.write(_FALSE_ALARM.sub(b"", held.read()))


def _guarded(load: Callable[..., Any], folder: str) -> Callable[..., Any]:
    def guarded(key: str, *arguments: Any, **keywords: Any) -> Any:
        if _anew.get():
            return None, None
        try:
            with without_false_alarms():
                return load(key, *arguments, **keywords)
        except Exception:  # whatever a torn entry raises; JAX never overwrites one
            with suppress(OSError):
                Path(folder, f"{key}-cache").unlink()
            return None, None

    return guarded


def enable() -> None:
    """Keep compiled code from run to run. This changes JAX's settings, so it is for the commands alone."""
    global _folder
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    root = jax.config.values["jax_compilation_cache_dir"] or platformdirs.user_cache_dir("jaxpeb", appauthor=False)
    folder = f"{root}/{processor_kind()}"
    if "://" not in folder:
        with suppress(OSError):
            Path(folder).mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            jax.config.update("jax_enable_compilation_cache", False)  # only slower
            return
        _folder = Path(folder)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if load := getattr(compilation_cache, "get_executable_and_time", None):
        compilation_cache.get_executable_and_time = _guarded(load, folder)


def _path(name: str, device: Any) -> Path | None:
    if _folder is None or device.platform != "cpu":
        return None
    digest = hashlib.sha256(repr((name, device.id, jax.__version__, jaxlib.__version__, sys.version)).encode())
    digest.update(os.environ.get("XLA_FLAGS", "").encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return _folder / f"program-{digest.hexdigest()}"


def load_program(name: str, device: Any) -> Any:
    """A program that `compile_program` has kept, or None. JAX's own cache would have to trace it first."""
    with suppress(Exception):  # it is then compiled and kept anew
        data = path.read_bytes() if (path := _path(name, device)) else b""
        if hashlib.sha256(data[_DIGEST:]).digest() == data[:_DIGEST]:
            with without_false_alarms():
                code, given, returned = pickle.loads(data[_DIGEST:])
                return serialize_executable.deserialize_and_load(code, given, returned, device.client, [device])
    return None


def compile_program(name: str, device: Any, lowered: Any, options: dict[str, Any] | None = None) -> Any:
    """Compile, and keep the result if the cache is enabled. `name` has to tell it from all others in this package."""
    path = _path(name, device)
    token = _anew.set(path is not None)  # what JAX has loaded cannot be saved again
    try:
        program = lowered.compile(options)
    finally:
        _anew.reset(token)
    if path is not None:
        with suppress(OSError):
            data = pickle.dumps(serialize_executable.serialize(program))
            path.write_bytes(hashlib.sha256(data).digest() + data)
    return program
