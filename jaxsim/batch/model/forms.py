"""A model's `x` as a flat list of plain arrays, which loops can carry and checkpoints can hold."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core.primitives import convert_element_type_p

from ..._core import checks
from ..._programs.narrowing import may_lose_values

_KINDS = (jnp.bool_, jnp.integer, jnp.floating, jnp.complexfloating)


class Form(NamedTuple):
    """The type of a leaf of x. A `weak` one came from a Python number."""

    shape: tuple[int, ...]
    dtype: Any
    weak: bool
    # The generator of a JAX key, or None for any other leaf.
    key_impl: Any

    @classmethod
    def of(cls, leaf: Array) -> "Form":
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        key_impl = jax.random.key_impl(leaf) if is_key else None
        return cls(leaf.shape, leaf.dtype, jax.typeof(leaf).weak_type, key_impl)

    def promotes_to(self, other: "Form") -> bool:
        """Whether a Python number of this form would take the other's dtype."""
        mine, theirs = (
            next((i for i, kind in enumerate(_KINDS) if jnp.issubdtype(x.dtype, kind)), -1)
            for x in (self, other)
        )
        return self.weak and mine <= theirs

    def would_wrap(self, other: "Form") -> bool:
        """Whether this is a form of integers that cannot hold all those of the `other`."""
        return jnp.issubdtype(self.dtype, jnp.integer) and may_lose_values(other.dtype, self.dtype)

    @property
    def plain_dtype(self) -> Any:
        return jnp.uint32 if self.key_impl else self.dtype

    def to_plain(self, leaf: Array) -> Array:
        return jax.random.key_data(leaf) if self.key_impl else leaf

    def from_plain(self, leaf: Array) -> Array:
        if self.key_impl:
            return jax.random.wrap_key_data(leaf, impl=self.key_impl)
        if self.weak:  # as it would be in a loop of JAX's
            return convert_element_type_p.bind(
                leaf, new_dtype=self.dtype, weak_type=True, sharding=None
            )
        return leaf

    def __str__(self) -> str:
        return f"{self.dtype}{list(self.shape)}"


class Layout(NamedTuple):
    """The structure of x and the forms of its leaves."""

    structure: Any
    forms: tuple[Form, ...]

    @property
    def paths(self) -> list[str]:
        places = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.forms))))
        return [jax.tree_util.keystr(at) for at, _ in places]

    def unflatten(self, leaves: list[Array]) -> Any:
        return self.structure.unflatten(map(Form.from_plain, self.forms, leaves))

    def is_strong_form_of(self, other: "Layout") -> bool:
        return self.forms == tuple(form._replace(weak=False) for form in other.forms)

    def after(self, name: str, stepped: "Layout", may_promote: bool = True) -> "Layout":
        """This layout, with Python numbers in the dtypes that the function `name` gives them."""
        if stepped.structure != self.structure:
            before, after = (str(x.structure)[len("PyTreeDef(") : -1] for x in (self, stepped))
            raise TypeError(
                f"{name} must keep the structure of x: start gives {before}, {name} {after}"
            )
        forms = []
        for path, old, new in zip(self.paths, self.forms, stepped.forms, strict=True):
            fits = old.dtype == new.dtype or new.promotes_to(old)
            fits |= may_promote and old.promotes_to(new)
            if old.shape != new.shape or not fits:
                raise TypeError(
                    f"{name} must keep the shape and dtype of x{path}: it was "
                    f"given {old} and returned {new}"
                )
            forms.append(new if old.promotes_to(new) else old)
        return Layout(self.structure, tuple(forms))


def one_number(name: str, answer: Any, advice: str) -> Array:
    """What the function `name` returned, as a float. The `advice` is for several numbers."""
    is_number = isinstance(answer, Array | np.ndarray | np.generic | int | float)
    if not is_number or (found := jnp.asarray(answer)).size != 1 or found.dtype.kind in "bc":
        shown = Form.of(found) if is_number else repr(answer)
        hint = f". {advice}" * (is_number and found.size > 1)
        raise TypeError(f"{name} must return one real number, got {shown}{hint}")
    return found.reshape(()).astype(checks.float_dtype())
