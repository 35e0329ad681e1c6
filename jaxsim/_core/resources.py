"""Refusing, before the work starts, what the machine could not finish."""

import contextlib
import os
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _memory() -> int:
    """Bytes that this process may use, as far as the system tells."""
    limits = [2**47]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_memory(what: str, size: int) -> None:
    """Refuse `size` bytes of results unless there is room for them and one copy."""
    if size > 2**26 and 2 * size > (memory := _memory()):
        raise ValueError(
            f"{what} needs about {2 * size / 1e9:,.1f} GB of memory, "
            f"and this machine has {memory / 1e9:,.1f} GB"
        )
