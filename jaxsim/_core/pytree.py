"""Immutable dataclasses that JAX treats as pytrees."""

import dataclasses
import json
import operator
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
    _register(frozen)
    return frozen


def children(node: Any) -> dict[str, Any]:
    """The fields of a `pytree` that are not static."""
    fields = dataclasses.fields(node)
    return {x.name: getattr(node, x.name) for x in fields if not x.metadata.get("static")}


def replaced(node: T, changes: dict[str, Any]) -> T:
    """`dataclasses.replace` for a `pytree`, in a fraction of the time."""
    new = object.__new__(type(node))
    new.__dict__.update(node.__dict__, **changes)
    return new


def for_each_leaf(given: Any, single: bool, example: Any, wanted: str) -> list[Any]:
    """`given` for each leaf of `example` if it is `single` or a leaf, and else its part there."""
    structure: Any = jax.tree.structure(example)
    if single or jax.tree_util.all_leaves([given]):
        return [given] * structure.num_leaves
    try:
        return structure.flatten_up_to(given)
    except ValueError:
        raise ValueError(f"{wanted}, or have the structure {structure}") from None


def _register(cls: Any) -> None:
    """Not by `register_dataclass`, whose structures are equal for any two classes of one layout.

    JAX's caches would now and then run the program of one generator on the state of another.
    """
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]
    keys, names = [jax.tree_util.GetAttrKey(name) for name in leaves], leaves + fixed
    read, count = operator.attrgetter(*names), len(leaves)

    def flatten(node: Any) -> tuple[Any, tuple[Any, ...]]:
        values = read(node)
        return values[:count], values[count:]

    def flatten_with_keys(node: Any) -> tuple[Any, tuple[Any, ...]]:
        children, values = flatten(node)
        return list(zip(keys, children, strict=True)), values

    def unflatten(values: tuple[Any, ...], children: Any) -> Any:
        node = object.__new__(cls)  # far quicker than a frozen class's __init__
        node.__dict__.update(zip(names, (*children, *values), strict=True))
        return node

    assert len(names) > 1, "attrgetter gives a tuple only for several names"
    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    # Serialised functions hold this name and the static fields in order, so neither may change.
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxsim.{cls.__name__}",
        serialize_auxdata=lambda values: json.dumps(values).encode(),
        deserialize_auxdata=lambda data: tuple(json.loads(data)),
    )
