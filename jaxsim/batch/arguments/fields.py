"""Reading and replacing the named fields of `params` that is not a dict.

A name may have dots in it, as in "layer.weight", for a field of a field.
"""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax


def _children(node: Any) -> tuple[dict[str, Any], Any]:
    """The fields by name, and the node's structure as a pytree, or None if it is not one."""
    if jax.tree_util.all_leaves([node]):
        fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
        return {x.name: getattr(node, x.name) for x in fields if x.init}, None
    children, structure = jax.tree.flatten_with_path(node, lambda x: x is not node)
    return {jax.tree_util.keystr(at, simple=True): x for at, x in children}, structure


def field_names(params: Any) -> list[str]:
    return list(_children(params)[0])


def has_fields(params: Any) -> bool:
    """Whether it is a dataclass, a NamedTuple or a pytree of the user's own."""
    is_plain = isinstance(params, Mapping) or type(params) in (list, tuple)
    return not is_plain and bool(_children(params)[0])


def field_of(node: Any, name: Any, option: str) -> Any:
    """`option` is the argument that has given the `name`, for an error."""
    for part in str(name).split("."):
        fields = _children(node)[0]
        if part not in fields:
            kind = type(node).__name__
            if dataclasses.is_dataclass(node) and hasattr(node, part):
                raise ValueError(
                    f"{option} names {name!r}, which is static or computed in {kind}, so it cannot "
                    "vary. Make it an ordinary field, or make one call for each value"
                )
            raise ValueError(f"{option} names {name!r}, but {kind} has the fields {list(fields)}")
        node = fields[part]
    return node


def with_field(node: Any, name: str, value: Any) -> Any:
    """A copy of `node`, which is made as JAX or else `dataclasses.replace` would make it."""
    (fields, structure), (first, _, rest) = _children(node), name.partition(".")
    new = {first: with_field(fields[first], rest, value) if rest else value}
    if structure is None:
        return dataclasses.replace(node, **new)
    return structure.unflatten((fields | new).values())


def value_of(params: Any, name: Any, option: str = "sweep") -> Any:
    """An entry of a dict, or a field."""
    return params[name] if isinstance(params, Mapping) else field_of(params, name, option)


def with_values(params: Any, new: Mapping[Any, Any]) -> Any:
    if isinstance(params, Mapping):
        return (OrderedDict if isinstance(params, OrderedDict) else dict)({**params, **new})
    return functools.reduce(lambda node, pair: with_field(node, *pair), new.items(), params)
