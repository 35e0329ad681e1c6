"""The memory and the cores that this process may use."""

import contextlib
import functools
import math
import os
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_CPU_LIMITS = ["{}/cpu.max"], ["cpu/{}/cpu.cfs_quota_us", "cpu/{}/cpu.cfs_period_us"]


def memory() -> int:
    """Bytes that this process may use, as far as the system tells."""
    limits = [2**47]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


@functools.cache
def _quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that Linux allows this process's group, or any group above it."""
    shares, groups = [math.inf], [Path()]
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups += [own, *own.parents]
    for group in groups:
        for files in _CPU_LIMITS:
            with contextlib.suppress(ValueError, OSError):  # "max" stands for no limit, as does -1
                texts = ((root / "sys/fs/cgroup" / x.format(group)).read_text() for x in files)
                quota, period = map(int, " ".join(texts).split())
                shares.append(quota / period if quota > 0 else math.inf)
    return min(shares)


def cores() -> int:
    """Those that this process may run on, within any container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, _quota()))


def check_memory(what: str, size: int) -> None:
    """Refuse `size` bytes of results unless there is room for them and one copy."""
    if size > 2**26 and 2 * size > (limit := memory()):
        raise ValueError(
            f"{what} needs about {2 * size / 1e9:,.1f} GB of memory, "
            f"and this machine has {limit / 1e9:,.1f} GB"
        )
