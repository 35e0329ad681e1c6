"""Keeping a command's small programs too, by JAX's persistent cache in the library's folder."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator

import jax
from jax.experimental.compilation_cache import compilation_cache

from .._execution import disk_cache

_TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"


@contextlib.contextmanager
def kept_programs() -> Iterator[None]:
    """Cache every program in our folder, unless the user has a cache or has turned it off."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None or (folder := disk_cache.folder()) is None:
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
            disk_cache.tidy(folder, damaged)
