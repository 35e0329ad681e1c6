"""A result as an xarray Dataset."""

from typing import Any

import jax
import numpy as np

from ..._core.guest import as_guest
from .axes import Axes, estimates_of, name_of


def _fields(result: Any) -> list[tuple[str, Any, str | None]]:
    """Each variable's name, its pytree, and the name of any axes that it has after a leaf's own."""
    fields: list[Any] = [(name, getattr(result, name), None) for name in ("variance", "invalid")]
    for field, parameter, value, error in estimates_of(result):
        name = field if parameter is None else f"{field}_{parameter}"
        last = "quantile" if parameter is None else f"{parameter}_axis"
        fields += [
            (name, value, last),
            ("stderr" if name == "mean" else f"{name}_stderr", error, last),
        ]
    return [
        *fields[2:],
        *fields[:2],
        ("histogram", result.histogram, "bin"),
        ("values", result.values, None),
    ]


@as_guest
def dataset_of(result: Any) -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray: install jaxsim-sampler[xarray]") from error
    axes, variables = Axes.of(result), {}
    ranks = {name_of(at): np.ndim(x) for at, x in jax.tree.leaves_with_path(result.mean)}
    for field, tree, last in _fields(result):
        for at, array in jax.tree.leaves_with_path(tree):
            leaf = name_of(at)
            prefix = f"{leaf}_" if leaf else ""
            dims = axes.names + [f"{prefix}axis_{i}" for i in range(ranks[leaf] - len(axes.names))]
            if field == "values":
                dims.insert(len(axes.leading), "replica")
            elif last == "quantile":
                dims += ["quantile"] * (array.ndim - len(dims))
            elif last == "bin":
                dims.append(f"{prefix}bin")
            else:
                dims += [f"{last}_{i}" for i in range(array.ndim - len(dims))]
            variables[prefix + field] = dims, np.asarray(array)
    for name in ("unfinished", "failed"):
        if (count := getattr(result, name, None)) is not None:
            variables[name] = axes.leading, np.asarray(count)

    shared = {"time": axes.times, "quantile": axes.levels}
    coordinates: dict[str, Any] = {name: x for name, x in shared.items() if x is not None}
    for name, column in (axes.sweep or {}).items():
        taken = name in (*variables, *shared, "sweep", "replica")
        dims = ["sweep", *(f"{name}_axis_{i}" for i in range(column.ndim - 1))]
        coordinates[f"sweep_{name}" if taken else name] = dims, column
    return xarray.Dataset(variables, coordinates, {"count": result.count})
