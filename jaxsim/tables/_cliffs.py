"""Telling a density's own jumps from those where a term of its formula leaves float64."""

import numpy as np

from ._bisection import first_float
from ._user_function import HostFunction, UserFunction

USE_LOGPDF = "give its logarithm as logpdf="
_MOST = 16


def check_range(
    given: UserFunction,
    pdf: HostFunction,
    edges: np.ndarray,
    nodes: np.ndarray,
    values: np.ndarray,
    masses: np.ndarray,
    tolerance: float,
) -> None:
    """Refuse a density that overflow or underflow cuts off where it still has mass.

    `pdf` has these `values` at the `nodes` of the panels between `edges`.
    """
    levels = np.cumsum(masses)
    quartiles = edges[np.searchsorted(levels, levels[-1] * np.array([0.25, 0.5, 0.75]))]
    reach = abs(edges[:-1] - quartiles[1]) + quartiles[2] - quartiles[0]
    # The mass that would follow if the density went on as it stands.
    least, most, width = values.min(1), values.max(1), np.diff(edges)
    change = most - least
    at_stake = change * reach / levels[-1]
    sudden = change > 4 * np.maximum(np.roll(change, 1), np.roll(change, -1))
    steep = (least == 0) | (sudden & (most > 1.001 * least))
    panels = np.flatnonzero(steep & (at_stake > tolerance / 100) & (abs(edges[:-1]) > 1e-100))
    panels = panels[np.argsort(-at_stake[panels])[:_MOST]]
    if not len(panels):
        return

    pairs = abs(np.diff(values[panels])).argmax(1)[:, None] + [0, 1]
    # A density that underflows fades first, so follow it to where it ends.
    ends = np.diff(values[panels] == 0)
    pairs = np.where(ends.any(1)[:, None], ends.argmax(1)[:, None] + [0, 1], pairs)
    low, high = (edges[panels, None] + width[panels, None] * nodes[pairs]).T
    start, end = np.take_along_axis(values[panels], pairs, 1).T
    falls, level = start > end, np.where(np.minimum(start, end) > 0, start / 2 + end / 2, 0)
    after = first_float(lambda x: (pdf(x) > level) != falls, low, high)
    before = np.nextafter(after, -np.inf)
    sides = np.where(falls, [before, after], [after, before])
    higher, lower = pdf(sides)
    for inside, outside in sides.T[~(higher <= 1.0001 * lower)]:
        if given.leaves_the_format(inside, outside):
            advice = USE_LOGPDF if given.name == "pdf" else "write it as a sum of logarithms"
            raise ValueError(
                f"{given.name} overflows or underflows float64 near {inside:.6g}, where the law "
                f"still has mass; {advice}"
            )
