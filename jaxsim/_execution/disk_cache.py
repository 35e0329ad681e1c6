"""Keeping compiled programs on disk, so that a later process neither rewrites nor lowers a model.

Whatever goes wrong here costs only a compilation. An entry is code, so it is read only from a
folder and a file that belong to the user alone.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from .fingerprint import OUR_SOURCE, Unidentified, fingerprint

_MOST_BYTES = 2**28
_PROCESSOR = r"^(?:vendor_id|cpu family|model|flags|Features|CPU \w+|isa|cpu)\s*:.*"


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


def folder() -> Path | None:
    """Our folder among the user's caches, unless it is turned off or others could write to it."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    given = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    try:
        (own := Path(given or Path.home() / usual, "jaxsim")).mkdir(0o700, True, exist_ok=True)
        return own if _is_private(own.stat()) else None
    except (OSError, RuntimeError):  # the second comes if the user has no home folder
        return None


def tidy(own: Path, damaged: Collection[str] = ()) -> None:
    """Remove the entries with these `damaged` names, and the oldest if there are too many."""
    entries = []
    for entry in own.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process may be tidying too
            entries.append((entry.stat().st_mtime, entry.stat().st_size, entry))
    total = sum(size for _, size, _ in entries)
    for _, size, entry in sorted(entries):
        if total > _MOST_BYTES or entry.name.rsplit("-", 2)[0] in damaged:
            total -= size
            with contextlib.suppress(OSError):
                entry.unlink()


@functools.cache
def _processor() -> list[str]:
    """Machines that share a home folder may differ in their instructions."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        if found := re.findall(_PROCESSOR, file.read(2**14).partition("\n\n")[0], re.MULTILINE):
            return found
    return [platform.node(), platform.machine(), platform.processor()]


def _surroundings() -> Any:
    """All that can change the code which a given program is compiled to."""
    import scipy

    versions = sys.version, *(x.__version__ for x in (jax, jaxlib, np, scipy))
    settings = sorted((name, str(x)) for name, x in jax.config.values.items())
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    devices = [(x.platform, x.device_kind, x.client.platform_version) for x in jax.devices()]
    return OUR_SOURCE, versions, settings, flags, _processor(), devices


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _load(path: Path) -> Any:
    with path.open("rb") as file:
        checksum, content = file.read(32), file.read()
        if not _is_private(os.fstat(file.fileno())) or checksum != _checksum(path, content):
            return None
    with contextlib.suppress(OSError):
        path.touch()  # the entries that were used last are kept longest
    if b"lapack_" in content:
        # JAX links LAPACK only when it lowers a call of it, and without that the process crashes.
        jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    serialized, backend, numbers = pickle.loads(content)
    by_number = {x.id: x for x in jax.devices(backend)}
    where: Any = {"backend": backend, "execution_devices": [by_number[x] for x in numbers]}
    return serialize_executable.deserialize_and_load(*serialized, **where)


def _store(path: Path, program: Any) -> None:
    fingerprint(program.out_tree)  # a class of the user's might be another one when it is read
    devices = program.runtime_executable().local_devices()
    serialized = serialize_executable.serialize(program)
    content = pickle.dumps((serialized, devices[0].platform, [x.id for x in devices]))
    # The name has the usual ending, so that `tidy` finds a file which a killed process has left.
    descriptor, partial = tempfile.mkstemp("-cache", dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(_checksum(path, content) + content)
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)
        tidy(path.parent)


def _compiled_or_given(compile_it: Callable[[], Any]) -> tuple[Any, bool]:
    """The program, and whether it is sure that JAX's own persistent cache has not given it."""
    events = []

    def listen(event: str, **_: Any) -> None:
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        return compile_it(), "/jax/compilation_cache/cache_hits" not in events
    finally:
        jax.monitoring.unregister_event_listener(listen)


def loaded_or_compiled(description: Any, compile_it: Callable[[], Any]) -> Any:
    """The program of this `description` from the disk, or else `compile_it()`, which is stored."""
    if jax.process_count() > 1 or (own := folder()) is None:
        return compile_it()
    try:
        path = own / f"{fingerprint((description, _surroundings()))}-cache"
    except Unidentified:
        return compile_it()
    # The disk, pickle and XLA each fail in many ways.
    with contextlib.suppress(Exception):
        if (program := _load(path)) is not None:
            return program
    program, is_new = _compiled_or_given(compile_it)
    # XLA would leave the machine code out of a program that has come from JAX's own cache.
    if is_new:
        with contextlib.suppress(Exception):
            _store(path, program)
    return program
