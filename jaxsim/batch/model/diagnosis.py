"""Finding which parameter kept a model from being traced, so that the error can say what to do."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._core.tracing import traced
from ..arguments.labels import Labels
from ..arguments.params import Params
from ..arguments.tables import label_was_read

_MOST_TRIES = 12


def _can_trace(trace: Callable[[Params], Any], params: Params, concrete: list[int]) -> bool:
    """Whether `trace` works if the parameters at these places are Python's numbers."""

    def unflatten(arrays: list[Any]) -> tuple[Any, ...]:
        values = {i: np.asarray(params.arrays[i]).item() for i in concrete}
        return params.unflatten([values.get(i, x) for i, x in enumerate(arrays)])

    try:
        trace(params._replace(unflatten=unflatten))
    except Exception:  # the user's code may fail in any way
        return False
    return True


def explanation(
    error: Exception, trace: Callable[[Params], Any], params: Params, series: Sequence[Any]
) -> str | None:
    """Why `trace(params)` has raised this `error`, if the cause is in the arguments.

    `series` has the `Inputs` that the model reads beside them.
    """
    swept_labels = [name for name, x in (params.shown or {}).items() if isinstance(x, Labels)]
    for option, labels in [("sweep", swept_labels), *((x.option, x.labels) for x in series)]:
        if isinstance(error, KeyError) and any(error.args == (name,) for name in labels):
            return label_was_read(option, *error.args)
    pairs = enumerate(zip(params.leaves, params.arrays, strict=True))
    swept = [i for i, (leaf, x) in pairs if leaf.axes and not (leaf.type.shape or traced(x))]
    if not swept or not _can_trace(trace, params, swept):
        return None
    for place in swept[:_MOST_TRIES]:
        if len(swept) > 1 and _can_trace(trace, params, fewer := [i for i in swept if i != place]):
            swept = fewer
    return (
        f"{params.leaves[swept[0]].path} differs between rows that share one compiled program, "
        "so it cannot be a shape, the length of a Python loop or the test of an if. Either mask: "
        "give the arrays their largest size, and use jnp.where(jnp.arange(largest) < n, x, 0). Or "
        "loop in Python: make one call for each value, with a function that closes over it"
    )
