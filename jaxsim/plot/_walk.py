"""The pictures of a walk."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from ..experiments import Walk
from ._style import against_law, counted, panels, whole_bins

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SHOWN = 5
_POINTS = 20_000


def _paths(panel: Axes, paths: np.ndarray) -> None:
    length, dim = paths.shape[1:]
    times = np.linspace(0, length - 1, min(length, _POINTS)).astype(int)
    for path in paths[:, times]:
        x, y = (times, path[:, 0]) if dim == 1 else path.T[:2]
        (line,) = panel.plot(x, y, linewidth=0.9, alpha=0.85)
        panel.plot(x[-1], y[-1], "o", color=line.get_color(), markeredgecolor="white", zorder=3)
    if dim == 1:
        panel.set(title="Paths", xlabel="step", ylabel="position")
    else:
        panel.plot(0, 0, "k+", markersize=10)
        panel.set(title="Paths" if dim == 2 else "Paths, first two axes", xlabel="x", ylabel="y")
        panel.set_aspect("equal", "datalim")


def walk(result: Walk, paths: ArrayLike | None = None) -> Figure:
    """Plot the end points of walks against the binomial distribution, and a few paths.

    Args:
        result: What `experiments.walk` gave.
        paths: The paths to draw, by default those of `result` if it has any.

    Returns:
        A matplotlib `Figure`, which a notebook shows and `savefig` saves.

    Raises:
        TypeError: If `result` does not come from `experiments.walk`.

    Examples:
        >>> import jaxsim as js
        >>> state, result = js.experiments.walk(js.seed(0), walkers=3, steps=10, p=1.0)
        >>> len(js.plot.walk(result).axes)
        1
    """
    from scipy import stats

    if not isinstance(result, Walk):
        raise TypeError(f"result must come from experiments.walk, got {type(result).__name__}")
    paths, steps = result.paths if paths is None else paths, result.steps
    walkers, dim = result.final.shape
    title = f"{counted(walkers, 'walk')} of {counted(steps, 'step')}"
    figure, axes = panels(1 if paths is None else 2, title, 4.2)
    if paths is not None:
        _paths(axes[0], np.asarray(paths)[:SHOWN])
    # Every step moves the sum of the coordinates by 1, so it is a walk in one dimension.
    ends, law = np.asarray(result.final, float).sum(1), stats.binom(steps, float(result.p))
    # However few the walks, the picture spans the bulk of the law.
    low, high = 2 * law.ppf([0.01, 0.99]) - steps
    edges = whole_bins(
        min(ends.min(), low), max(ends.max(), high), 2, int(np.clip(2 * walkers**0.5, 10, 80))
    )
    against_law(axes[-1], ends, edges, lambda x: law.cdf((x + steps) / 2), "binomial law")
    axes[-1].set(title="End points", xlabel="position" if dim == 1 else "sum of the coordinates")
    return figure
