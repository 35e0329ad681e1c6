"""Threads that call compiled programs side by side, since one kernel runs on one core."""

import concurrent.futures
import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax

from .._core.resources import cores
from . import explaining, layout, plan

_VARIABLE = "JAXSIM_NUM_THREADS"


def thread_count() -> int:
    """The number that the user has set, or else one for each core that this process may use."""
    if not (given := os.environ.get(_VARIABLE, "").strip()):
        return cores()
    if not (given.isascii() and given.isdigit() and int(given)):
        raise ValueError(f"{_VARIABLE} must be a positive whole number, got {given!r}")
    return int(given)


# Each setting that a `with` block changes for one thread alone, such as `jax.enable_x64`.
_SETTINGS = [x for x in vars(jax).values() if isinstance(x, type(jax.enable_x64))]


def noted(threads: int) -> int:
    """So many threads, or just this one if the run is only to be explained."""
    explaining.note(f"It runs on {threads} thread{'s' * (threads > 1)}.")
    return 1 if explaining.is_under_way() else threads


@contextlib.contextmanager
def pool(size: int) -> Iterator[Callable[..., concurrent.futures.Future[Any]]]:
    """Yields `submit(function, *arguments)`, which runs it under this thread's settings of JAX.

    When the block ends, what has not begun is dropped, and what has begun is waited for.
    """
    settings = [(x, x.value) for x in (*_SETTINGS, layout.keep_fused)]
    chosen = plan.chosen()

    def run(function: Callable[..., Any], *arguments: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                if setting.value != value:
                    stack.enter_context(setting(value))
            if chosen is not None:
                stack.enter_context(plan.using(chosen))
            return function(*arguments)

    executor = concurrent.futures.ThreadPoolExecutor(size, "jaxsim")
    try:
        yield lambda *call: executor.submit(run, *call)
    finally:
        executor.shutdown(cancel_futures=True)
