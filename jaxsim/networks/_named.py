"""Reading and replacing the entries of `params` by name, whether it is a dict or has fields."""

import functools
from collections.abc import Mapping
from typing import Any

from ..batch import field_names, field_of, has_fields, with_field


def names_in(params: Any) -> list[Any]:
    if isinstance(params, Mapping):
        return list(params)
    if not has_fields(params):
        raise TypeError("with inputs, params must be a dict, a dataclass or a NamedTuple")
    return field_names(params)


def can_hold(params: Any, name: str) -> bool:
    return isinstance(params, Mapping) or str(name).partition(".")[0] in names_in(params)


def value_of(params: Any, name: str) -> Any:
    return params[name] if isinstance(params, Mapping) else field_of(params, name, "sweep")


def with_values(params: Any, new: dict[str, Any]) -> Any:
    if isinstance(params, Mapping):
        return {**params, **new}
    return functools.reduce(lambda node, pair: with_field(node, *pair), new.items(), params)
