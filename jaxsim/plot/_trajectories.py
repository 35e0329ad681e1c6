"""A simulation's snapshots over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from ..batch import Simulation
from ._style import DATA, counted, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PATHS, _MOST_CURVES = 10, 10


def trajectories(result: Simulation) -> Figure:
    """For each leaf, the mean over time, a band of one deviation, and some paths if kept.

    A leaf with several elements gets a curve for each of its first ten.
    """
    if not isinstance(result, Simulation):
        raise TypeError(f"result must come from simulate, got {type(result).__name__}")
    if result.times is None:
        raise ValueError("result has no trajectories: give simulate some snapshots")
    times, means = np.asarray(result.times), jax.tree.leaves_with_path(result.mean)
    kept = jax.tree.leaves(result.values) or [None] * len(means)
    title = f"Mean and one standard deviation of {counted(result.count, 'replica')}"
    figure, axes = panels(len(means), title)
    leaves = zip(axes, means, jax.tree.leaves(result.variance), kept, strict=True)
    for panel, (at, mean), variance, values in leaves:
        elements = list(np.ndindex(mean.shape[1:]))
        for number, element in enumerate(elements[:_MOST_CURVES]):
            color, place = DATA if len(elements) == 1 else f"C{number}", (..., *element)
            middle, deviation = np.asarray(mean)[place], np.sqrt(np.asarray(variance)[place])
            marker = "o" if len(times) < 20 else None
            panel.plot(
                times, middle, color=color, marker=marker, label=str(list(element)), zorder=3
            )
            band = middle - deviation, middle + deviation
            panel.fill_between(times, *band, color=color, alpha=0.2, linewidth=0)
            if values is not None:
                paths = np.asarray(values[: max(_PATHS // len(elements), 2)], float)[place]
                panel.plot(times, paths.T, color=color, linewidth=0.6, alpha=0.5)
        if len(elements) > 1:
            cut = f"first {_MOST_CURVES} of {len(elements):,}"
            panel.legend(frameon=False, title=cut if len(elements) > _MOST_CURVES else None)
        panel.set(title=jax.tree_util.keystr(at, simple=True, separator="."), xlabel="step")
    return figure
