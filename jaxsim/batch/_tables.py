"""Reading the user's tables, and lists that stand for arrays."""

import collections
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .._core.findings import Kind, report

# With more tables in `params` than this, they are all read in the same way.
_FEW_TABLES = 3


def _column_names(table: Any) -> list[Any] | None:
    """Those of a pandas or Polars frame, an Arrow table or a structured array, and else None."""
    if isinstance(table, Mapping | type):
        return None
    if isinstance(table, np.ndarray):
        return list(table.dtype.names) if table.dtype.names else None
    names = getattr(table, "column_names", getattr(table, "columns", None))
    return None if names is None or not hasattr(table, "shape") else list(names)


def as_dict(table: Any) -> Any:
    """A table as a dict of its columns, and anything else as it is."""
    if (names := _column_names(table)) is None:
        return table
    if len(set(names)) < len(names):
        raise ValueError(f"the table has two columns of one name: {names}")
    return {name: np.asarray(table[name]) for name in names}


def _has_names(value: Any) -> bool:
    """Whether it is a table, or a pandas Series with strings for its index."""
    is_series = hasattr(value, "iloc") and value.ndim == 1
    if is_series:
        return bool(len(value)) and all(isinstance(x, str) for x in value.index)
    return _column_names(value) is not None


def readings_of(params: Any) -> Iterator[Any]:
    """`params` as it is, and then with some of its tables as dicts.

    A model may use a table as a matrix, or by the names of its columns. Only tracing it can tell.
    """
    yield params
    structure: Any
    leaves, structure = jax.tree.flatten(params)
    tables = [i for i, leaf in enumerate(leaves) if _has_names(leaf)]
    sizes = range(1, len(tables) + 1) if len(tables) <= _FEW_TABLES else [len(tables)]
    for chosen in (x for size in sizes for x in itertools.combinations(tables, size)):
        yield structure.unflatten(
            collections.OrderedDict(as_dict(x).items()) if i in chosen else x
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
