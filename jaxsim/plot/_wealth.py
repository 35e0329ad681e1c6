"""The pictures of the wealth exchange."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from ..experiments import Wealth, gini
from ..experiments._wealth_theory import TOO_ROUGH, biases
from ._style import DATA, GUIDE, THEORY, against_law, counted, panels, whole_bins

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 2000


def _bars(panel: Axes, amounts: np.ndarray, mean: float, title: str, label: str) -> None:
    agent = np.arange(0, len(amounts), len(amounts) // _POINTS + 1)
    edges = np.hstack([agent, len(amounts)]) + 0.5
    panel.stairs(amounts[agent].clip(0), edges, fill=True, color=DATA)
    panel.stairs(amounts[agent].clip(max=0), edges, fill=True, color=THEORY)
    panel.axhline(mean, color=GUIDE, linestyle="--", linewidth=1, label="mean")
    panel.set(title=title, xlabel=label, ylabel="wealth")


def _lorenz(panel: Axes, final: np.ndarray) -> None:
    panel.set(title="Lorenz curve", xlabel="poorest share of agents", ylabel="share of wealth")
    if final[0].sum() <= 0:
        panel.text(0.5, 0.5, "total wealth is not positive", ha="center", transform=panel.transAxes)
        return
    curve = np.hstack([0, np.sort(final).mean(0).cumsum()]) / final[0].sum()
    panel.plot([0, 1], [0, 1], "--", color=GUIDE, linewidth=1, label="equality")
    panel.plot(np.linspace(0, 1, len(curve)), curve, color=DATA, label="mean of the runs")
    panel.legend(frameon=False)


def _history(spread: Axes, inequality: Axes, result: Wealth) -> None:
    times, snapshots = np.asarray(result.times), np.asarray(result.snapshots)
    low, middle, high = np.quantile(snapshots, [0.1, 0.5, 0.9], axis=(0, 2))
    spread.fill_between(times, low, high, color=DATA, alpha=0.3, label="middle 80%")
    spread.plot(times, middle, ".-", color=DATA, label="median")
    spread.set(title="Wealth over time", xlabel="minute", ylabel="wealth")
    spread.legend(frameon=False)
    inequality.plot(times, np.mean(gini(snapshots), 0), ".-", color=DATA)
    inequality.set(title="Inequality over time", xlabel="minute", ylabel="Gini")


def wealth(result: Wealth) -> Figure:
    """Plot a wealth exchange beside its theory.

    The panels have the agents of the first replica, the histogram, the Lorenz curve and any
    snapshots.

    Args:
        result: What `experiments.wealth` gave.

    Returns:
        A matplotlib `Figure`, which a notebook shows and `savefig` saves.

    Raises:
        TypeError: If `result` does not come from `experiments.wealth`.

    Examples:
        >>> import jaxsim as js
        >>> result = js.experiments.wealth(js.seed(0), steps=500, replicas=2)[1]
        >>> js.plot.wealth(result).axes[0].has_data()
        True
    """
    if not isinstance(result, Wealth):
        raise TypeError(f"result must come from experiments.wealth, got {type(result).__name__}")
    final, law = np.asarray(result.final, float), result.theory
    rule = "debt allowed" if result.debt else "no debt"
    title = f"{counted(final.shape[1], 'agent')} after {counted(result.steps, 'minute')}, {rule}"
    figure, axes = panels(4 if result.snapshots is None else 6, title)
    _bars(axes[0], final[0], final.mean(), "One run", "agent")
    _bars(axes[1], np.sort(final[0]), final.mean(), "The same run, sorted", "rank")
    axes[1].legend(frameon=False)

    spacing = law.values[1] - law.values[0]
    tops = np.hstack([law.values[0], law.values + spacing]) - spacing / 2
    levels = np.hstack([0, np.cumsum(law.probabilities)])
    edges = whole_bins(final.min(), final.max(), most=int(np.clip(2 * final.size**0.5, 10, 80)))
    name = "exact law" if result.debt else "master equation"
    known = biases(np.asarray(result.initial), result.steps, result.debt)[0] <= TOO_ROUGH
    cdf = functools.partial(np.interp, xp=tops, fp=levels) if known else None
    against_law(axes[2], final, edges, cdf, name)
    axes[2].set(
        title=f"All {len(final):,} runs" if len(final) > 1 else "Histogram", xlabel="wealth"
    )
    _lorenz(axes[3], final)
    if result.snapshots is not None:
        _history(axes[4], axes[5], result)
    return figure
