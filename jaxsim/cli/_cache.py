"""Keeping compiled programs between runs, through JAX's persistent cache."""

import contextlib
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

_TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"
_MOST_BYTES = 2**28


def _folder() -> Path:
    """Where this system keeps a user's caches."""
    if given := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(given, "jaxsim")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxsim"


def _usable() -> Path | None:
    """Our folder, if it can be written and is the user's alone: its entries are code."""
    try:
        (folder := _folder()).mkdir(0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        status = folder.stat()
    except (OSError, RuntimeError):
        # The second error comes if the user has no home folder.
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder


def _tidy(folder: Path, damaged: set[str]) -> None:
    """Remove the entries that could not be read, and the oldest if there are too many."""
    with contextlib.suppress(OSError):
        entries = sorted((x.stat().st_mtime, x.stat().st_size, x) for x in folder.glob("*-cache"))
        size = sum(size for _, size, _ in entries)
        for _, own, entry in entries:
            if size > _MOST_BYTES or entry.name.rsplit("-", 2)[0] in damaged:
                entry.unlink()
                size -= own


@contextlib.contextmanager
def kept_programs() -> Iterator[None]:
    """Cache every program in our folder, unless the user has a cache or has turned it off."""
    settings = jax.config.values
    own = settings["jax_compilation_cache_dir"] is None and settings["jax_enable_compilation_cache"]
    if not own or (folder := _usable()) is None:
        yield
        return
    changes: dict[str, object] = {"jax_compilation_cache_dir": str(folder)}
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        changes["jax_persistent_cache_min_compile_time_secs"] = 0
    before, damaged, show = {name: settings[name] for name in changes}, set(), warnings.showwarning

    def note(message: Warning | str, *details: object, **more: object) -> None:
        if not (found := re.match(_TROUBLE, str(message))):
            show(message, *details, **more)  # type: ignore[arg-type]
        elif found[1] == "reading":
            damaged.add(found[2])

    def use(values: dict[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _TROUBLE)
        warnings.showwarning = note  # type: ignore[assignment]
        use(changes)
        try:
            yield
        finally:
            use(before)
            _tidy(folder, damaged)
