"""Rows of work, and their timing with the contenders interleaved."""

import ctypes
import platform
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import jax

OURS, SPLITMIX = "jaxsim", "jaxsim on splitmix"


class Row(NamedTuple):
    """`make()` gives each contender's name and a function that does `units` of the work.

    `units` is a function where only a run can tell.
    """

    name: str
    units: int | Callable[[], float]
    make: Callable[[], dict[str, Callable[[], object]]]


def reuse_freed_memory():
    """Keep glibc from returning large buffers, whose page faults would triple times at random."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, value in ((trim_threshold, 2**30), (top_pad, 2**28), (mmap_threshold, 2**25)):
            ctypes.CDLL(None).mallopt(option, value)


def jitted(function, *arguments):
    """As a user would call it: under a plain jit, with the arguments traced."""
    compiled, arguments = jax.jit(function), jax.device_put(arguments)
    return lambda: compiled(*arguments)


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def measure(row, rounds, budget=0.1):
    """Median nanoseconds a unit, the median ratio to jaxsim within a round, and compile time."""
    contenders = row.make()
    first = {name: seconds(function) for name, function in contenders.items()}
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            # A burst, so that none is timed only on the cold cache that another left.
            burst = [seconds(function)]
            while sum(burst) < budget:
                burst.append(seconds(function))
            times[name].append(statistics.median(burst))
    units = row.units() if callable(row.units) else row.units
    return {
        name: {
            "ns": statistics.median(own) / units * 1e9,
            "ratio": statistics.median(a / b for a, b in zip(own, times[OURS], strict=True)),
            "compile": max(first[name] - statistics.median(own), 0),
        }
        for name, own in times.items()
    }
