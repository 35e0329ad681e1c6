"""A sweep over all the combinations of a few parameters."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import checks
from ..._core.frames import as_numpy
from ..._core.resources import check_memory
from ..._core.tracing import traced
from .labels import Labels, holds_labels, labels_of

# The labels of the values of "policy" are the column "policy_label".
LABEL = "_label"


class Grid(dict[str, Any]):
    """What `grid` returns: a dict of columns, which knows the dimensions that they came from.

    Attributes:
        sizes: The length of each dimension by name. The last varies fastest.

    Examples:
        >>> import jaxsim as js
        >>> js.grid(a=[1, 2], b=[3, 4, 5]).sizes
        {'a': 2, 'b': 3}
    """

    sizes: dict[str, int]

    def __init__(self, columns: Any = (), sizes: Any = ()) -> None:
        super().__init__(columns)
        self.sizes = dict(sizes)


def _flatten(node: Grid) -> tuple[list[Any], str]:
    keyed = [(jax.tree_util.DictKey(name), column) for name, column in node.items()]
    return keyed, json.dumps([[*node], node.sizes])


def _unflatten(fixed: str, columns: Any) -> Grid:
    names, sizes = json.loads(fixed)
    return Grid(zip(names, columns, strict=True), sizes)


jax.tree_util.register_pytree_with_keys(Grid, _flatten, _unflatten)
jax.export.register_pytree_node_serialization(
    Grid,
    serialized_name="jaxsim.Grid",
    serialize_auxdata=str.encode,
    deserialize_auxdata=bytes.decode,
)


def sharing(sweep: Any, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, whose rows differ only in `names`, and the first row of that group."""
    if not isinstance(sweep, Grid):
        raise TypeError("common may list names only if the sweep comes from jaxsim.grid")
    if unknown := [name for name in names if name not in sweep.sizes]:
        raise ValueError(f"common names {unknown[0]!r}, but the grid has {list(sweep.sizes)}")
    rows = np.arange(math.prod(sweep.sizes.values()), dtype=np.int32).reshape(
        [*sweep.sizes.values()]
    )
    firsts = rows[tuple(slice(1 if name in names else None) for name in sweep.sizes)]
    groups = np.arange(firsts.size, dtype=np.uint32).reshape(firsts.shape)
    return np.broadcast_to(groups, rows.shape).ravel(), np.broadcast_to(firsts, rows.shape).ravel()


def _values(name: str, given: Any) -> Any:
    given = as_numpy(given)
    if holds_labels(given) or isinstance(given, Labels):
        return np.asarray(given)
    try:
        array = (
            jnp.asarray(given) if traced(given) or isinstance(given, Array) else np.asarray(given)
        )
    except (TypeError, ValueError):
        array = None
    if array is None or not array.ndim or not len(array):
        raise ValueError(f"grid needs a list of at least one value for {name}, all of one shape")
    return array


def grid(**values: Any) -> Grid:
    """A `sweep` of all the combinations of the values, with the last name varying fastest.

    `to_xarray` gives each name a dimension, and `plot.sweep` draws two of them as a heat map.

    Args:
        **values: For each parameter, a list or an array of its values, on the first axis. A dict
            gives each value a label, which becomes a column with "_label" after the name.

    Returns:
        A `Grid`, which is a dict with a row for each combination.

    Raises:
        ValueError: If there is no name, or one has no values.

    Examples:
        >>> import jaxsim as js
        >>> rows = js.grid(policy={"none": 0.0, "close schools": 0.4}, contact=[0.2, 0.3])
        >>> rows["policy"].tolist(), rows["contact"].tolist()
        ([0.0, 0.0, 0.4, 0.4], [0.2, 0.3, 0.2, 0.3])
    """
    if not values:
        raise ValueError("grid needs at least one name, as in grid(rate=[0.1, 0.2])")
    named = {name: list(x) for name, x in values.items() if isinstance(x, Mapping)}
    arrays = {k: _values(k, [*x.values()] if k in named else x) for k, x in values.items()}
    sizes = {name: len(x) for name, x in arrays.items()}
    rows = checks.integer("the number of rows", math.prod(sizes.values()), 1, 2**31 - 1)
    check_memory("the grid", rows * sum(8 + 8 * x.size // len(x) for x in arrays.values()))
    columns, places = Grid(sizes=sizes), np.unravel_index(np.arange(rows), [*sizes.values()])
    for (name, array), at in zip(arrays.items(), places, strict=True):
        columns[name] = labels_of(array[at]) if holds_labels(array) else array[at]
        if name in named:
            if name + LABEL in values:
                raise ValueError(
                    f"the labels of {name} need the name {name + LABEL}, which is taken"
                )
            columns[name + LABEL] = labels_of(np.array(named[name], object)[at])
    return columns
