"""What the axes of a result's arrays stand for."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.parameters import as_written
from ..arguments.grid import LABEL
from ..arguments.labels import Labels
from ..statistics.estimate import Estimate


def name_of(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


class Axes(NamedTuple):
    """The axes that come before a leaf's own. `batch` counts those that a user's vmap has added."""

    batch: int
    # The swept arrays and the labels by name, or None.
    sweep: dict[str, np.ndarray] | None
    times: np.ndarray | None
    levels: np.ndarray | None
    # The names of the columns that are labels.
    labels: tuple[str, ...] = ()
    # For a grid, the length of each dimension by name.
    sizes: dict[str, int] | None = None

    @classmethod
    def of(cls, result: Any) -> "Axes":
        unfinished, times = getattr(result, "unfinished", 0), getattr(result, "times", None)
        leading = np.ndim(unfinished if result.failed is None else result.failed)
        # Under jit these have been rounded to float32, and 0.05 would no longer select its level.
        times, levels = (
            None if x is None else _unrounded(np.asarray(x)[(0,) * leading])
            for x in (times, result.levels)
        )
        if result.sweep is None or not leading:  # the user may have picked out one row
            return cls(leading, None, times, levels)
        columns = jax.tree.leaves_with_path(result.sweep, lambda x: isinstance(x, Labels))
        sweep = {
            name_of(at): np.asarray(x)
            if isinstance(x, Labels)
            else _numbers(x[(0,) * (leading - 1)])
            for at, x in columns
        }
        labels = tuple(name_of(at) for at, x in columns if isinstance(x, Labels))
        rows = np.shape(result.failed)[-1]
        sweep = {name: x for name, x in sweep.items() if len(x) == rows}  # or picked out a few
        sizes = _sizes_if_whole(getattr(result.sweep, "sizes", None), sweep, rows)
        return cls(leading - 1, sweep, times, levels, tuple(x for x in labels if x in sweep), sizes)

    @property
    def leading(self) -> list[str]:
        return [f"batch_{i}" for i in range(self.batch)] + ["sweep"] * (self.sweep is not None)

    @property
    def names(self) -> list[str]:
        return self.leading + ["time"] * (self.times is not None)

    def along(self, name: str, column: str | None = None) -> np.ndarray:
        """The values along one dimension of a grid, of its own column or of another."""
        assert self.sweep is not None and self.sizes is not None
        return _along(self.sizes, name, self.sweep[column or name])

    def shown_for(self, name: str) -> str:
        """The column that says most about the values of this one, which may be their labels."""
        return name + LABEL if name + LABEL in self.labels else name

    def telling(self, names: list[str]) -> list[str]:
        """Of these columns: the labels, and those others that the labels do not determine."""
        assert self.sweep is not None
        columns, labels = self.sweep, [x for x in names if x in self.labels]
        if not labels:
            return list(names)
        groups = groups_of([columns[x] for x in labels]).max()
        return labels + [
            name
            for name in names
            if groups_of([columns[x] for x in (*labels, name)]).max() > groups
        ]

    def describe(self, row: int, names: Iterable[str], digits: int = 6) -> str:
        """The values of these columns in a row. A label that is text stands by itself."""

        def described(name: str) -> str:
            assert self.sweep is not None
            value = self.sweep[name][row]
            if value.dtype.kind in "UmM":
                return as_text(value)
            return f"{name}=" + " ".join(f"{x.item():.{digits}g}" for x in value.flat)

        return ", ".join(map(described, names))

    def row_labels(self, most: int = 3) -> Callable[[int], str]:
        """A function that gives a row's labels and values, or its number if those are too many."""
        columns = self.sweep or {}
        names = self.telling(list(columns)) if columns else []
        if len(names) <= most and all(columns[x].ndim == 1 for x in names):
            return lambda row: self.describe(row, names)
        return lambda row: ", ".join(filter(None, [self.describe(row, self.labels), f"row {row}"]))


def as_text(value: Any) -> str:
    if value.dtype.kind == "M":
        return str(np.datetime_as_string(value, "auto"))
    return str(value.astype("timedelta64[us]").item() if value.dtype.kind == "m" else value)


def groups_of(columns: list[np.ndarray]) -> np.ndarray:
    """For each row a number, which is the same where all these columns are."""
    flat = (part for x in columns for part in x.reshape(len(x), -1).T)
    codes = np.stack([np.unique(x, return_inverse=True)[1] for x in flat], 1)
    return np.unique(codes, return_inverse=True, axis=0)[1].ravel()


def _along(sizes: dict[str, int], name: str, column: np.ndarray) -> np.ndarray:
    whole = column.reshape(*sizes.values(), *column.shape[1:])
    return whole[tuple(slice(None) if x == name else 0 for x in sizes)]


def _sizes_if_whole(sizes: Any, sweep: dict[str, np.ndarray], rows: int) -> dict[str, int] | None:
    """The user may have changed a grid's columns, or taken some rows of the result."""
    if not sizes or math.prod(sizes.values()) != rows or sizes.keys() - sweep.keys():
        return None
    for name, places in zip(
        sizes, np.unravel_index(np.arange(rows), [*sizes.values()]), strict=True
    ):
        x = sweep[name]
        if not np.array_equal(_along(sizes, name, x)[places], x, equal_nan=x.dtype.kind == "f"):
            return None
    return sizes


def _unrounded(x: np.ndarray) -> np.ndarray:
    return as_written(x) if x.dtype.kind == "f" else x


def _numbers(column: Any) -> np.ndarray:
    is_key = jax.dtypes.issubdtype(column.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(column) if is_key else column)


class Listed(NamedTuple):
    """One of a result's estimates."""

    field: str
    # Its key, if the field is a dict.
    key: Any
    value: Any
    stderr: Any
    # Whether it has a last axis for the result's `levels`.
    per_level: bool = False
    # Its name in a printed table, or None if it is left out.
    printed_as: str | None = "mean"


def estimates_of(result: Any) -> Iterator[Listed]:
    """The mean, and every `Estimate` in the fields of a result."""
    yield Listed("mean", None, result.mean, result.stderr)
    for field in dataclasses.fields(result):
        held, notes = getattr(result, field.name), field.metadata
        if notes.get("added"):  # `mean`, `values` and their like may hold a user's Estimate
            for key, x in held.items() if isinstance(held, dict) else [(None, held)]:
                if isinstance(x, Estimate):
                    shown = notes.get("per_level", False), notes.get("printed_as", field.name)
                    yield Listed(field.name, key, x.value, x.stderr, *shown)
