"""Parameters that change at given times."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.double_word import DoubleWord
from .._core.frames import is_table
from .._execution import control
from ..batch import (
    as_array,
    clock_times,
    field_of,
    has_fields,
    numbers_and_labels,
    refuse_labels,
    with_values,
)
from ._times import never


class Inputs(NamedTuple):
    """Row k of each series holds from `times[k]` on. The first of those is at most 0."""

    series: dict[str, Any]
    times: np.ndarray
    # Whether row 0 is a placeholder, for the time before the user's first.
    starts_late: bool
    is_table: bool

    @classmethod
    def of(cls, inputs: Any, input_times: Any, sweep: Any, derivatives: Any) -> "Inputs | None":
        if inputs is None and input_times is None:
            return None
        if inputs is None or input_times is None:
            raise TypeError("give inputs and input_times together: row k holds from time k on")
        came_as_table, (inputs, labels) = is_table(inputs), numbers_and_labels(inputs)
        if not isinstance(inputs, Mapping) or not inputs:
            refuse_labels("inputs", labels if isinstance(inputs, Mapping) else {})
            raise TypeError(f"inputs must be a dict of series or a data frame, got {inputs!r}")
        times = clock_times(input_times, "input_times").astype(np.float64)
        series = {name: as_array(f"inputs[{name!r}]", x) for name, x in inputs.items()}
        for name, x in series.items():
            if x.shape[:1] != times.shape:
                raise ValueError(
                    f"inputs[{name!r}] must have a row for each of the {len(times):,} "
                    f"input_times, but has the shape {x.shape}"
                )
        first = int(np.searchsorted(times, 0, "right")) - 1
        for option, varied in {"sweep": sweep, "derivatives": derivatives}.items():
            names = varied if isinstance(varied, Mapping | list | tuple) else [varied]
            if first >= 0 and (both := [name for name in series if name in names]):
                raise ValueError(
                    f"{both[0]!r} is in both inputs and {option}, and the input would always win. "
                    "Vary a factor instead, and let a rate function multiply the two"
                )
        rows = np.arange(first, len(times)).clip(0)
        return cls(
            {name: x[rows] for name, x in series.items()}, times[rows], first < 0, came_as_table
        )

    def only(self, names: Collection[str]) -> "Inputs":
        return self._replace(series={name: x for name, x in self.series.items() if name in names})

    def end_of(self, row: Array) -> DoubleWord:
        ends = np.hstack([self.times[1:], np.inf]).clip(max=2 * float(never()))
        return control.gather(DoubleWord.of(ends), row)

    def _earlier(self, params: Any, name: str) -> Any:
        if has_fields(params):
            return field_of(params, name, "inputs")
        if name not in params:
            raise ValueError(
                f"input_times start at {self.times[1]}, so {name!r} has no value before then. "
                "Start them at 0, or give that value in params"
            )
        return params[name]

    def merged(self, params: Any, row: Array) -> Any:
        """`params`, with the values of this `row`."""
        new = control.gather(self.series, row)
        if self.starts_late:
            new = {
                name: jnp.where(row > 0, x, self._earlier(params, name)) for name, x in new.items()
            }
        return with_values(params, new)
