"""`inputs`: series with one row for each step."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core import checks
from ..._core.frames import is_table
from .tables import is_listed_array, numbers_and_labels, refuse_labels, warn_if_rows
from .values import Number, as_array, first_axis, type_of


class Inputs(NamedTuple):
    """The series as a flat list, and the types of one row of each."""

    arrays: list[Any]
    types: list[Any]
    # From one row of each, the argument of `step`, as a tuple of none or one.
    unflatten: Callable[[list[Any]], tuple[Any, ...]]
    names: tuple[str, ...] = ()
    # What a message calls each series.
    paths: tuple[str, ...] = ()
    # The argument that gave them, its columns that hold no numbers, and whether it was a table.
    option: str = ""
    labels: Mapping[Any, Any] = MappingProxyType({})
    is_table: bool = False

    def numbers(self) -> list[Number]:
        return list(map(Number, self.paths, self.arrays, self.types))

    def lengths(self) -> str:
        """For an error."""
        pairs = zip(self.paths, self.arrays, strict=True)
        return ", ".join(f"{path} has {len(array):,}" for path, array in pairs) + " rows"

    def common_length(self, name: str) -> int:
        """Of the series in the argument `name`, which must all have the same."""
        if len(set(map(len, self.arrays))) > 1:
            raise ValueError(f"the arrays in {name} must be equally long, but {self.lengths()}")
        return checks.integer(f"the number of rows in {name}", len(self.arrays[0]), 1, 2**31 - 1)


def series_from(name: str, tree: Any, row_name: str) -> Inputs:
    """The series in the argument `name`, which is a pytree or a table. Labels are set apart."""
    structure: Any
    columns, labels = numbers_and_labels(tree)
    given, structure = jax.tree.flatten_with_path(columns, is_listed_array)
    if not given:
        refuse_labels(name, labels)
        raise ValueError(f"{name} must hold at least one array")
    paths = tuple(name + jax.tree_util.keystr(at) for at, _ in given)
    arrays = [as_array(path, x) for path, (_, x) in zip(paths, given, strict=True)]
    # A function is traced even if there are no rows, so it needs one to read.
    padded = [
        x if first_axis(path, x) else np.zeros((1, *x.shape[1:]), x.dtype)
        for path, x in zip(paths, arrays, strict=True)
    ]
    types = [type_of(x, array, 1) for (_, x), array in zip(given, padded, strict=True)]
    warn_if_rows(name, columns)
    source = name, labels, is_table(tree)
    return Inputs(arrays, types, lambda x: (structure.unflatten(x),), (row_name,), paths, *source)


def inputs_and_steps(inputs: Any, steps: Any, most: int) -> tuple[Inputs, int]:
    """The inputs, cut to the number of steps, and that number, which is at most `most`."""
    if inputs is None:
        if steps is None:
            raise TypeError("simulate needs steps, unless the length of inputs gives their number")
        return Inputs([], [], lambda _: ()), checks.integer("steps", steps, 0, most)
    series = series_from("inputs", inputs, "input")
    lengths = list(map(len, series.arrays))
    if steps is None and len(set(lengths)) > 1:
        listed = series.lengths()
        raise ValueError(f"without steps, the inputs must have the same length, but {listed}")
    steps = checks.integer("steps", min(lengths) if steps is None else steps, 0, most)
    for name, length in zip(series.paths, lengths, strict=True):
        if length < steps:
            raise ValueError(f"{name} is too short: it has {length:,} rows, for {steps:,} steps")
    checks.integer("with inputs, steps", steps, 0, 2**31 - 1)
    cut = [x[:steps] if steps else np.zeros((1, *x.shape[1:]), x.dtype) for x in series.arrays]
    return series._replace(arrays=cut), steps
