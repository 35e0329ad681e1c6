"""Running an experiment for the averages of its figures, in memory that stays flat."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._execution import plan
from ..batch import Options
from ..experiments._stretches import Experiment
from . import _flags
from ._output import Average

# Up to this many numbers, the results are kept and averaged in float64.
MOST_KEPT = 2**21
_ENDLESS = 2**60


def keeps_all(flags: Any) -> bool:
    return any(path is not None for path in (flags.out, flags.plot, flags.checkpoint))


def run(
    flags: Any,
    prepare: Callable[[Options], Experiment],
    figures: Callable[[Any], dict[str, Any]],
    running: dict[str, Any],
) -> tuple[Any, dict[str, Average]]:
    """The result, which has no replicas in it if they were not kept, and the figures' averages."""
    with (
        plan.following(running["mesh"]),
        _flags.suggesting_x64(lambda: prepare(Options.of(None, None, False, None)).run()),
    ):
        experiment = prepare(Options.of(**running))
        count, shapes = experiment.replicas, experiment.example
        if keeps_all(flags) or count * sum(x.size for x in jax.tree.leaves(shapes)) <= MOST_KEPT:
            result = experiment.run()[1]
            on_host = figures(jax.device_get(result))
            return result, {name: Average.of(values) for name, values in on_host.items()}
        if count * experiment.draws > _ENDLESS:
            raise ValueError("this run fits in memory, but would take decades; make it smaller")
        means, variances = experiment.summarise(figures)
    empty = jax.tree.map(lambda x: np.zeros((0, *x.shape), x.dtype), shapes)
    averages = {x: Average(count, float(means[x]), float(variances[x]) ** 0.5) for x in means}
    return experiment.result(empty), averages
