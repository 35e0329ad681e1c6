"""From the user's options to the list of statistics. A new statistic is added here."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..._core import checks
from ..._programs.failures import Causes
from ..arguments.derivatives import may_be_differentiated
from ..arguments.params import Params
from ..arguments.sweep import Sweep
from .batches import Batches
from .counts import Failures, Flagged
from .groups import group_statistics
from .histogram import Histogram, edges_by_leaf
from .moments import MeanAndVariance
from .paired import Derivative, Difference, MeanOfDerived
from .quantiles import quantile_levels, quantile_statistics
from .selection import ConditionalErrors, Selected
from .shared_starts import SharedQuantiles, SharedStarts, batches_for
from .skewness import FEWEST_SKEWED, Skewness
from .statistic import Shapes, Statistic, shapes_of


def _widening(
    shapes: Shapes, of: MeanOfDerived | None, rows: int, tables: Mapping[int, int], most: float
) -> list[Statistic]:
    """What may widen the error `of` a difference or a derivative, or else that of the mean."""
    shapes, ending = (shapes, "") if of is None else (of.value_shapes, f" of {of.name}")
    elements = rows * sum(x.size for x in shapes)
    shared = (
        SharedStarts(
            shapes, of, x, alike, batches_for(x, alike, elements), name=f"starts {x}{ending}"
        )
        for x, alike in tables.items()
    )
    return [*shared, *[Skewness(shapes, of, name=f"skewness{ending}")] * (most >= FEWEST_SKEWED)]


class Wanted(NamedTuple):
    """The options that say what to estimate."""

    method: str
    levels: tuple[float, ...]
    histogram: Any
    joint: bool
    has_where: bool

    @classmethod
    def of(cls, method: str, quantiles: Any, histogram: Any, joint: Any, where: Any) -> "Wanted":
        joint = checks.flag("joint", joint)
        return cls(method, quantile_levels(quantiles), histogram, joint, where is not None)

    def _for_errors(self, shapes: Shapes, sweep: Sweep | None) -> list[Statistic]:
        method, joint, paired = self.method, self.joint, bool(sweep and sweep.paired)
        partners = None if sweep is None or sweep.partners is None else sweep.partners.tobytes()
        if self.has_where:
            needs_batches = joint or paired or method != "plain"
            return [
                Selected(shapes),
                *[ConditionalErrors(shapes, method, joint, paired, partners)] * needs_batches,
            ]
        return [
            *(group_statistics(shapes, method) if method != "plain" else ()),
            *[Difference(shapes, method)] * paired,
            *[Batches(shapes, method, joint)] * joint,
        ]

    def statistics(
        self,
        example: Any,
        params: Params,
        flags: Sequence[str],
        causes: Causes,
        tables: Mapping[int, int],
        most: float,
    ) -> list[Statistic]:
        """For a runner that gives such an `example`, sets these `flags` and can fail by `causes`.

        There will be at `most` so many replicas, which start from `tables`. For the length of each,
        that has how many neighbouring rows are alike. Each statistic may read the reports of those
        before it.
        """
        tables = {x: alike for x, alike in tables.items() if 1 < x < most * alike}
        shapes, sweep = shapes_of(example), params.sweep
        found: list[Statistic] = [MeanAndVariance(shapes)]
        found += self._for_errors(shapes, sweep)
        found += [Flagged(shapes, name=flag) for flag in flags]
        found += [Failures(shapes, causes)] if causes else []
        for parameter, (place, given) in params.differentiated.items():
            for_gradient = bool(sweep and place in sweep.ends and may_be_differentiated(given))
            own: Any = parameter, place, params.types[place].shape, for_gradient
            found.append(Derivative(shapes, self.method, *own, name=f"derivative {place}"))
        rows = sweep.rows if sweep else 1
        for of in [None, *(x for x in found if isinstance(x, MeanOfDerived))]:
            found += _widening(shapes, of, rows, tables, most)
        if edges := edges_by_leaf(self.histogram, example):
            found.append(Histogram.of(shapes, edges))
        if self.levels:
            found += quantile_statistics(shapes, self.levels, self.method, self.has_where)
            for length, alike in tables.items():
                passes = SharedQuantiles.passes_for(length, rows * sum(x.size for x in shapes))
                own = length, alike, passes, self.levels
                found.append(SharedQuantiles(shapes, *own, name=f"starts {length} of quantiles"))
        return found
