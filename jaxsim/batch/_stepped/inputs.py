"""`inputs`: series with one row for each step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core import checks
from .._arguments import as_array, first_axis, type_of
from .._promotion import Number
from .._tables import as_dict, is_listed_array, warn_if_rows


class Inputs(NamedTuple):
    """The series as a flat list, and the types of one row of each."""

    arrays: list[Any]
    types: list[Any]
    # From one row of each, the argument of `step`, as a tuple of none or one.
    unflatten: Callable[[list[Any]], tuple[Any, ...]]
    names: tuple[str, ...] = ()
    # What a message calls each series.
    paths: tuple[str, ...] = ()

    def numbers(self) -> list[Number]:
        return list(map(Number, self.paths, self.arrays, self.types))


def inputs_and_steps(inputs: Any, steps: Any, most: int) -> tuple[Inputs, int]:
    """The inputs, cut to the number of steps, and that number, which is at most `most`."""
    if inputs is None:
        if steps is None:
            raise TypeError("simulate needs steps, unless the length of inputs gives their number")
        return Inputs([], [], lambda _: ()), checks.integer("steps", steps, 0, most)
    structure: Any
    given, structure = jax.tree.flatten_with_path(as_dict(inputs), is_listed_array)
    arrays = {(name := "inputs" + jax.tree_util.keystr(at)): as_array(name, x) for at, x in given}
    lengths = {name: first_axis(name, array) for name, array in arrays.items()}
    if not lengths:
        raise ValueError("inputs must hold at least one array")
    if steps is None and len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ValueError(f"without steps, the inputs must have the same length, but {listed} rows")
    steps = checks.integer("steps", min(lengths.values()) if steps is None else steps, 0, most)
    for name, length in lengths.items():
        if length < steps:
            raise ValueError(f"{name} is too short: it has {length:,} rows, for {steps:,} steps")
    checks.integer("with inputs, steps", steps, 0, 2**31 - 1)
    # A step is traced even if none is taken, so it needs a row to read.
    cut = [x[:steps] if steps else np.zeros((1, *x.shape[1:]), x.dtype) for x in arrays.values()]
    types = [type_of(x, array, 1) for (_, x), array in zip(given, cut, strict=True)]
    warn_if_rows("inputs", inputs)
    return Inputs(cut, types, lambda x: (structure.unflatten(x),), ("input",), (*arrays,)), steps
