"""A result as an xarray Dataset."""

import itertools
from typing import Any

import jax
import numpy as np

from ..._core.guest import as_guest
from .axes import Axes, estimates_of, name_of


def _fields(result: Any) -> list[tuple[str, Any, Any]]:
    """Each variable's name, its pytree, and its parameter if it belongs to a derivative."""
    fields = []
    for field, parameter, value, error, *_ in estimates_of(result):
        name = field if parameter is None else f"{field}_{parameter}"
        error_name = "stderr" if name == "mean" else f"{name}_stderr"
        fields += [(name, value, parameter), (error_name, error, parameter)]
    others = "variance", "invalid", "histogram", "values"
    return fields + [(name, getattr(result, name), None) for name in others]


class _Names:
    """Hands out the names of a Dataset's variables and dimensions, each to one thing alone."""

    def __init__(self, reserved: list[str]) -> None:
        self.owners: dict[str, Any] = dict.fromkeys(reserved)

    def of(self, owner: Any, *choices: str) -> str:
        """The first of the `choices` that is free, or else the last with underscores after it."""
        longer = (choices[-1] + "_" * i for i in itertools.count(1))
        names = itertools.chain(choices, longer)
        return next(x for x in names if self.owners.setdefault(x, owner) == owner)


def _on_grid(variable: Any, sizes: dict[str, int]) -> tuple[list[str], Any]:
    """With the grid's dimensions in place of "sweep"."""
    (dims, array), at = variable, variable[0].index("sweep")
    shape = (*array.shape[:at], *sizes.values(), *array.shape[at + 1 :])
    return [*dims[:at], *sizes, *dims[at + 1 :]], array.reshape(shape)


def _are_distinct(values: np.ndarray) -> bool:
    return len(np.unique(values)) == len(values)


@as_guest
def dataset_of(result: Any) -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray: install jaxsim-sampler[xarray]") from error
    axes, variables = Axes.of(result), {}
    counts = ["unfinished", "failed", *["selected"] * (result.selected is not None)]
    names = _Names([*axes.names, "sweep", "time", "quantile", "replica", *counts])

    def of_leaf(at: Any, suffix: str, kind: Any = None) -> str:
        leaf = name_of(at)
        choices = (f"{leaf}_{suffix}", f"{leaf}.{suffix}") if leaf else (suffix,)
        return names.of((at, suffix, kind), *choices)

    def of_parameter(name: Any, count: int) -> list[str]:
        usual = (f"{name}_axis_{i}" for i in range(count))
        return [names.of(("parameter", x), x, f"parameter_{x}") for x in usual]

    own_axes = {
        at: [of_leaf(at, f"axis_{i}") for i in range(np.ndim(x) - len(axes.names))]
        for at, x in jax.tree.leaves_with_path(result.mean)
    }
    for field, tree, parameter in _fields(result):
        for at, array in jax.tree.leaves_with_path(tree):
            dims = axes.names + own_axes[at]
            if field == "values":
                dims.insert(len(axes.leading), "replica")
            elif field == "histogram":
                dims.append(of_leaf(at, "bin"))
            elif parameter is None:
                dims += ["quantile"] * (array.ndim - len(dims))
            else:
                dims += of_parameter(parameter, array.ndim - len(dims))
            variables[of_leaf(at, field, parameter)] = dims, np.asarray(array)
    for name in counts:
        if (count := getattr(result, name, None)) is not None:
            variables[name] = axes.leading, np.asarray(count)

    shared = {"time": axes.times, "quantile": axes.levels}
    coordinates: dict[str, Any] = {name: x for name, x in shared.items() if x is not None}
    columns = {x: names.of(("column", x), x, f"sweep_{x}") for x in axes.sweep or ()}
    for name, column in (axes.sweep or {}).items():
        coordinates[columns[name]] = ["sweep", *of_parameter(name, column.ndim - 1)], column
    if axes.sizes is not None:
        sizes = {columns[name]: size for name, size in axes.sizes.items()}
        variables = {name: _on_grid(x, sizes) for name, x in variables.items()}
        coordinates |= {x: _on_grid(coordinates[x], sizes) for x in columns.values()}
        for name in axes.sizes:
            # Labels index their dimension. Its values are then a coordinate under another name.
            own, shown, values = columns[name], axes.shown_for(name), axes.along(name)
            del coordinates[columns[shown]]
            if shown != name or values.ndim > 1:
                dims = [own, *of_parameter(name, values.ndim - 1)]
                coordinates[names.of(("values", name), f"{own}_value")] = dims, values
            if shown != name or values.ndim == 1:
                coordinates[own] = [own], axes.along(name, shown)
    elif len(axes.labels) == 1 and _are_distinct(labels := coordinates[columns[axes.labels[0]]][1]):
        coordinates["sweep"] = labels
    return xarray.Dataset(variables, coordinates, {"count": result.count})
