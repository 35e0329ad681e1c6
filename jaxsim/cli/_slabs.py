"""An experiment's figures from a slab of replicas at a time, so that memory stays flat."""

from collections.abc import Callable
from typing import Any

import jax

from .._execution import plan
from ..batch._progress import bar
from ..generators._state import State
from . import _flags
from ._output import Average

_ENDLESS = 2**60


def run(
    flags: Any,
    state: State,
    experiment: Callable[..., tuple[State, Any]],
    figures: Callable[[Any], dict[str, Any]],
    how: dict[str, Any],
    *,
    count: int,
    width: int,
    steps: int,
) -> tuple[Any, dict[str, Average]]:
    """The last slab's result, and the averages of `figures` over all of them.

    `experiment(state, count, **how)` gives `width` numbers for each replica. Where a file needs
    every replica, there is one slab.
    """
    numbers = plan.current().slab
    size = count if keeps_all(flags) else max(numbers // max(width, 1), flags.chunk or 1)
    averages: dict[str, Average] = {}
    start, whole = state, size >= count
    with (
        _flags.suggesting_x64(lambda: experiment(start, count)),
        bar(count, 0, how["progress"] and not whole),
    ):
        if not whole:
            if count * width * steps > _ENDLESS:
                raise ValueError("this run fits in memory, but would take decades; make it smaller")
            jax.eval_shape(lambda: experiment(start, count))  # whether the generator lasts
        for first in [0] if whole else range(0, count, size):
            state, result = experiment(state, min(size, count - first), **how)
            for name, values in figures(result).items():
                averages.setdefault(name, Average()).add(values)
    return result, averages


def keeps_all(flags: Any) -> bool:
    return any(path is not None for path in (flags.out, flags.plot, flags.checkpoint))
