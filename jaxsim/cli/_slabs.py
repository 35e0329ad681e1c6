"""An experiment's figures from a slab of replicas at a time, so that memory stays flat."""

from collections.abc import Callable
from typing import Any

import jax

from ..batch._engine import bar
from ..generators._state import State
from . import _flags
from ._output import Average

# Numbers in one slab's result, and steps of work between two moves of the bar.
_NUMBERS, _WORK = 2**21, 2**33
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
    size = count
    if not keeps_all(flags):
        size = max(min(_NUMBERS, max(_WORK // max(steps, 1), 2**16)) // max(width, 1), 1)
    averages: dict[str, Average] = {}
    start, whole = state, size >= count
    with (
        _flags.suggesting_x64(lambda: experiment(start, count)),
        bar(count, 0, how["progress"] and not whole) as advance,
    ):
        if not whole:
            if count * width * steps > _ENDLESS:
                raise ValueError("this run fits in memory, but would take decades; make it smaller")
            jax.eval_shape(lambda: experiment(start, count))  # whether the generator lasts
            how = how | {"progress": False}
        for first in [0] if whole else range(0, count, size):
            state, result = experiment(state, min(size, count - first), **how)
            for name, values in figures(result).items():
                averages.setdefault(name, Average()).add(values)
            advance(min(size, count - first))
    return result, averages


def keeps_all(flags: Any) -> bool:
    return any(path is not None for path in (flags.out, flags.plot, flags.checkpoint))
