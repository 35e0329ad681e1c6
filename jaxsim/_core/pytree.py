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


def added(**notes: Any) -> Any:
    """Mark a field that objects from older pickles and exports lack. There it reads as None."""
    return dataclasses.field(default=None, kw_only=True, metadata={"added": True, **notes})


@dataclass_transform(frozen_default=True, field_specifiers=(static, added))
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
    later = [field.name for field in fields if field.metadata.get("added")]
    leaves = [field.name for field in fields if field.name not in fixed + later]
    keys, names = [jax.tree_util.GetAttrKey(name) for name in leaves + later], leaves + fixed
    fields_in_order = fixed + leaves + later
    read, count = operator.attrgetter(*names), len(leaves)

    def flatten(node: Any) -> tuple[Any, tuple[Any, ...]]:
        values = read(node)
        # Added fields come last and only if present, so an old object keeps its old structure.
        present = tuple(vars(node)[name] for name in later if name in vars(node)) if later else ()
        return values[:count] + present, values[count:]

    def flatten_with_keys(node: Any) -> tuple[Any, tuple[Any, ...]]:
        children, values = flatten(node)
        return list(zip(keys, children, strict=False)), values

    def unflatten(values: tuple[Any, ...], children: Any) -> Any:
        node = object.__new__(cls)  # far quicker than a frozen class's __init__
        node.__dict__.update(zip(fields_in_order, (*values, *children), strict=False))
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
