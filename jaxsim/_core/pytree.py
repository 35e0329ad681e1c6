"""Immutable dataclasses that JAX treats as pytrees."""

import dataclasses
import json
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure rather than a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it with JAX."""
    default_repr = cls.__repr__ is object.__repr__
    frozen = dataclasses.dataclass(frozen=True, eq=False, repr=default_repr)(cls)
    jax.tree_util.register_dataclass(frozen)
    _register_for_export(frozen)
    return frozen


def _register_for_export(cls: Any) -> None:
    """Serialised functions hold this name and the static fields in order, so neither may change."""
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxsim.{cls.__name__}",
        serialize_auxdata=lambda values: json.dumps(values).encode(),
        deserialize_auxdata=lambda data: tuple(json.loads(data)),
        from_children=lambda values, children: cls(
            **dict(zip(fixed, values, strict=True)), **dict(zip(leaves, children, strict=True))
        ),
    )
