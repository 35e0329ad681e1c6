"""What the figures share. Matplotlib is imported when the first one is made."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DATA, THEORY, GUIDE = "#3b75af", "#d1495b", "#555555"
MOST_CURVES = 10


def panels(count: int, title: str, height: float = 3.6) -> tuple[Figure, list[Axes]]:
    """A figure that pyplot does not know of, so that nothing has to close it."""
    from matplotlib.figure import Figure

    rows = 2 if count > 3 else 1
    columns = -(-count // rows)
    figure = Figure((max(4.8 * columns, 6.4), height * rows + 0.4), dpi=110, layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params("x", nbins=6)  # or long labels would overlap
    figure.suptitle(title, wrap=True)
    return figure, axes


def evenly(count: int) -> list[int]:
    """The indices of up to `MOST_CURVES` of `count` things, from the first to the last."""
    return np.linspace(0, count - 1, min(count, MOST_CURVES)).round().astype(int).tolist()


def shades(count: int) -> list[Any]:
    """Colours for curves that have an order."""
    from matplotlib import colormaps

    return [DATA] if count == 1 else list(colormaps["viridis"](np.linspace(0, 0.85, count)))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def whole_bins(low: float, high: float, step: int = 1, most: int = 80) -> np.ndarray:
    """Edges between the values low, low + step, ..., with equally many values to a bin."""
    width = step * ((high - low) // (step * most) + 1)
    return low - step / 2 + width * np.arange((high - low) // width + 2)


def against_law(
    panel: Axes, x: np.ndarray, edges: np.ndarray, cdf: Callable[[Any], Any] | None, law: str
) -> None:
    """A histogram, and the law's mean density in each of its bins."""
    widths = np.diff(edges)
    density = np.histogram(x, edges)[0] / x.size / widths
    panel.stairs(density, edges, fill=True, color=DATA, alpha=0.7, label="simulated")
    if cdf is not None:
        style = "o" if len(widths) < 30 else "-"
        expected = np.diff(np.asarray(cdf(edges), float)) / widths
        panel.plot(edges[:-1] + widths / 2, expected, style, color=THEORY, label=law)
        panel.legend(frameon=False)
    panel.set_ylabel("density")
