"""A particle filter's means against its data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..batch import Filtered, data_from, name_of
from ._style import DATA, GUIDE, MOST_CURVES, counted, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def columns_by_name(tree: Any) -> dict[str, np.ndarray]:
    """Each leaf as a matrix of its first few elements, with a row for each row of the data."""
    return {
        name_of(at): np.asarray(leaf).reshape(len(leaf), -1)[:, :MOST_CURVES]
        for at, leaf in jax.tree.leaves_with_path(tree)
    }


def paired_with_data(
    found: dict[str, Any], series: Any, ignored: str | None = None
) -> dict[str, np.ndarray]:
    """The `series` by name. If it is the only one, it takes the name of the only one `found`."""
    seen = columns_by_name(series.unflatten(series.arrays)[0])
    seen = {name: x for name, x in seen.items() if name != ignored}
    return dict(zip(found, seen.values(), strict=True)) if len(found) == len(seen) == 1 else seen


def draw_data(panel: Axes, times: np.ndarray, columns: np.ndarray | None) -> None:
    each = np.empty(0) if columns is None else columns.T
    for i, values in enumerate(each):
        color = GUIDE if len(each) == 1 else f"C{i}"
        panel.plot(times, values, ".", color=color, label="_" * bool(i) + "data")


def filtered(result: Filtered, data: Any = None) -> Figure:
    """Plot a filter's means against the data, and its effective size, over the steps.

    A series of the data shares a panel with the mean that has its name, or with the only mean if
    it is the only series. So let `observe` give what the model expects of each series.

    Args:
        result: What `particle_filter` gave.
        data: The data that the filter was given, or the series of them to show.

    Returns:
        A matplotlib `Figure`, which a notebook shows and `savefig` saves.

    Raises:
        TypeError: If `result` does not come from `particle_filter`.
        ValueError: If it has an axis from `vmap`, or the data have another number of rows.

    Examples:
        >>> import jaxsim as js
        >>> score, data = lambda x, row: -((x - row) ** 2) / 2, [1.0, 2.0]
        >>> _, fit = js.particle_filter(js.seed(0), js.normal, js.normal, score, 100, data=data)
        >>> len(js.plot.filtered(fit, data).axes)
        2
    """
    if not isinstance(result, Filtered):
        raise TypeError(f"result must come from particle_filter, got {type(result).__name__}")
    if (times := np.asarray(result.times)).ndim != 1:
        raise ValueError("result has an axis from vmap: index its arrays first")
    means, seen = columns_by_name(result.mean), {}
    if data is not None:
        series = data_from(data)
        if (rows := series.common_length("data")) != len(times):
            raise ValueError(f"data has {rows:,} rows, but the filter had {len(times):,}")
        seen = paired_with_data(means, series)

    particles = len(jax.tree.leaves(result.particles)[0])
    heading = f"Log likelihood {result.log_likelihood:.1f}, by {counted(particles, 'particle')}"
    figure, (*drawn, last) = panels(len(means | seen) + 1, heading)
    for panel, name in zip(drawn, means | seen, strict=True):
        for i, mean in enumerate(np.transpose(means.get(name, []))):
            color = DATA if means[name].shape[1] == 1 else f"C{i}"
            panel.plot(times, mean, color=color, label="_" * bool(i) + "filtered mean")
        draw_data(panel, times, seen.get(name))
        panel.set(title=name, xlabel="step")
        if name in seen:
            panel.legend(frameon=False, fontsize="small")
    last.plot(times, result.effective_size, marker="o" * (len(times) < 20), color=DATA)
    last.set(title="effective size", xlabel="step", ylim=(0, 1.05 * particles))
    return figure
