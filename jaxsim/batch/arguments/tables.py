"""Reading the user's tables, and lists that stand for arrays."""

import collections
import copy
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ..._core import frames
from ..._core.findings import Kind, report
from ..._core.parameters import refuse_times
from ..._core.tracing import traced
from .labels import Labels, holds_labels

# With more tables in `params` than this, they are all read in the same way.
_FEW_TABLES = 3


def _with_gaps_as_nan(column: Any) -> Any:
    """A list of numbers may have None for a missing one, or pandas' NA."""
    column = frames.as_numpy(column)
    is_vector = isinstance(column, np.ndarray) and column.ndim == 1
    is_loose = type(column) is list or (is_vector and column.dtype == object)
    if not is_loose or traced(column) or not all(map(_is_single, column)):
        return column
    has_gaps = any(not isinstance(x, int | float) and frames.is_missing(x) for x in column)
    return frames.from_objects(column) if has_gaps else column


def as_dict(table: Any) -> Any:
    """A table as a dict of its columns, and anything else as it is."""
    return table if (columns := frames.columns_of(table)) is None else columns


def numbers_and_labels(table: Any) -> tuple[Any, dict[Any, Any]]:
    """Of a table or a dict: the columns of numbers, and those of labels with any in its index.

    Anything else has only numbers.
    """
    labels, columns = frames.index_of(table), as_dict(table)
    if not isinstance(columns, dict):
        return _with_gaps_as_nan(columns), labels
    columns = copy.copy(columns)
    labels = {name: x for name, x in labels.items() if name not in columns}
    for name, column in list(columns.items()):
        columns[name] = column = _with_gaps_as_nan(column)
        if isinstance(column, Labels) or holds_labels(column):
            labels[name] = columns.pop(name)
    return columns, labels


def refuse_labels(option: str, labels: Mapping[Any, Any]) -> None:
    """For an `option` whose columns hold no numbers at all."""
    for name, column in labels.items():
        refuse_times(f"{option}[{name!r}]", np.asarray(column))
        raise TypeError(f"{option}[{name!r}] must hold numbers, or label a column that does")


def label_was_read(option: str, name: Any) -> str:
    """What to say if a model asks for a column that only labels the rows of this `option`."""
    return (
        f"{option}[{name!r}] holds no numbers, so it only labels the rows. "
        "Give the model a column of numbers: a code for names, or for durations or dates, "
        "divide by a unit"
    )


def readings_of(params: Any) -> Iterator[Any]:
    """`params` as it is, and then with some of its tables as dicts.

    A model may use a table as a matrix, or by the names of its columns. Only tracing it can tell.
    """
    yield params
    structure: Any
    leaves, structure = jax.tree.flatten(params)
    tables = [
        i for i, leaf in enumerate(leaves) if frames.is_table(leaf) or frames.is_named_series(leaf)
    ]
    sizes = range(1, len(tables) + 1) if len(tables) <= _FEW_TABLES else [len(tables)]
    for chosen in (x for size in sizes for x in itertools.combinations(tables, size)):
        yield structure.unflatten(
            collections.OrderedDict(as_dict(frames.by_label("params", x))) if i in chosen else x
            for i, x in enumerate(leaves)
        )


def _is_single(node: Any) -> bool:
    """Whether it is one value, such as a number or a date, and not an array or a pytree."""
    if np.isscalar(node) or hasattr(node, "ndim"):
        return not np.ndim(node)
    return jax.tree_util.all_leaves([node]) and not hasattr(node, "__len__")


def _is_nested_rows(node: Any) -> bool:
    return all(_is_nested_rows(x) if type(x) in (list, tuple) else _is_single(x) for x in node)


def is_listed_array(node: Any) -> bool:
    """Whether a list or a tuple stands for one array, as in NumPy, and not for a pytree."""
    if type(node) is tuple:
        return all(map(_is_single, node))
    return type(node) is list and _is_nested_rows(node)


def warn_if_rows(name: str, tree: Any) -> None:
    """Warn of a sequence in `tree` that is read as a pytree of series, but may be meant as rows."""

    def shapes(node: Any) -> Any:
        leaves, structure = jax.tree.flatten(node, is_listed_array)
        return structure, [len(x) if is_listed_array(x) else np.shape(x) for x in leaves]

    def is_unclear(node: Any) -> bool:
        is_tuple_of_tuples = type(node) is tuple and all(type(x) is tuple for x in node)
        if not (type(node) is list or is_tuple_of_tuples) or is_listed_array(node):
            return False
        return all(shapes(x) == shapes(node[0]) for x in node)

    for at, node in jax.tree.leaves_with_path(tree, lambda x: is_listed_array(x) or is_unclear(x)):
        if is_unclear(node):
            report(
                Kind.DOUBTFUL_ARGUMENT,
                f"{name}{jax.tree_util.keystr(at)} is read as {len(node):,} separate series, and "
                "not as that many rows. If they are rows, join them with np.stack. If they are "
                "series, give them as a dict, or as a tuple of arrays",
            )
