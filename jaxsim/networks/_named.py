"""The names of the entries of `params`, whether it is a dict or has fields."""

from collections.abc import Mapping
from typing import Any

from ..batch import field_names, has_fields


def names_in(params: Any) -> list[Any]:
    if isinstance(params, Mapping):
        return list(params)
    if not has_fields(params):
        raise TypeError("with inputs, params must be a dict, a dataclass or a NamedTuple")
    return field_names(params)


def can_hold(params: Any, name: str) -> bool:
    return isinstance(params, Mapping) or str(name).partition(".")[0] in names_in(params)
