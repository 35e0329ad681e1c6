"""The user's x as one array of counts, with a row for each species."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._core.frames import by_label
from .._core.parameters import numeric, whole
from .._core.tracing import traced
from ._calling import suggestion
from ._equations import check_unambiguous, is_joined_term
from ._reactions import Reaction


class Counts(NamedTuple):
    values: Any
    # The entries of x that no equation names. The rates may read them.
    others: dict[str, Any]
    # Whether the counts that were given are valid.
    ok: Any

    def as_dict(self, species: Sequence[str]) -> dict[str, Any]:
        return dict(zip(species, jnp.asarray(self.values), strict=True)) | self.others


def as_mapping(x: Any) -> Mapping[str, Any]:
    if not isinstance(x := by_label("x", x), Mapping):
        raise TypeError(f"x must be a dict with a count for each species, got {x!r}")
    return x


def nearest_whole(given: Any) -> Any:
    """The floats, with those that are whole but for rounding made so, as 0.07 * 100 is."""
    nearest, precision = given.round(), max(8 * float(jnp.finfo(given.dtype).eps), 1e-12)
    xp: Any = jnp if traced(given) else np
    with np.errstate(invalid="ignore"):
        margin = xp.minimum(precision * xp.maximum(abs(nearest), 1), 0.2)
        return xp.where(abs(given - nearest) <= margin, nearest, given)


def whole_counts(name: str, given: Any) -> tuple[Any, Any]:
    """The counts as integers, and where they are valid."""
    given, dtype = numeric(name, given), checks.int_dtype()
    given = nearest_whole(given) if checks.is_float(given.dtype) else given
    return whole(checks.verbatim(name), given, 0, np.iinfo(dtype).max, dtype)


def counts_from(x: Any, reactions: Sequence[Reaction], species: Sequence[str]) -> Counts:
    x = as_mapping(x)
    for name in (name for name in x if is_joined_term(name) or str(name).endswith(("+", "-"))):
        for reaction in reactions:
            check_unambiguous(name, reaction.equation, reaction.species)
    first = {name: own.equation for own in reversed(reactions) for name in own.species}
    rows, ok = dict[str, Any](), True
    for name in species:
        user = f"the reaction {first[name]!r}" if name in first else "the network"
        if name not in x:
            raise ValueError(f"{user} names {name!r}, which is not in x" + suggestion(name, x))
        rows[name], own = whole_counts(f"the count of {name!r}, in {user},", x[name])
        ok &= own is True or own.all()
    shapes = {name: row.shape for name, row in rows.items() if row.ndim}
    if len(set(shapes.values())) > 1 or any(0 in shape for shape in shapes.values()):
        raise ValueError(f"the counts in x must have one shape that is not empty, got {shapes}")
    xp: Any = jnp if traced(rows) else np
    others = {
        name: numeric(f"x[{name!r}]", value) if type(value) is list else value
        for name, value in x.items()
        if name not in rows
    }
    return Counts(xp.stack(xp.broadcast_arrays(*rows.values())), others, ok)


def like(x: Mapping[str, Any], species: Sequence[str], new: Array, ok: Any) -> dict[str, Any]:
    """`x` with `new` counts. Integer arrays keep their dtypes, so that a loop can carry them."""

    def cast(name: str, count: Array) -> Array:
        old = x[name]
        if not isinstance(old, Array) or old.dtype.kind not in "iu" or jax.typeof(old).weak_type:
            return count
        if old.dtype == count.dtype:
            return count
        fits = count <= min(np.iinfo(old.dtype).max, np.iinfo(count.dtype).max)
        message = checks.verbatim(f"the count of {name!r} has outgrown its dtype, {old.dtype}")
        return checks.mark(count.astype(old.dtype), checks.require(fits, message) & (count >= 0))

    x, counts = as_mapping(x), zip(species, checks.mark(new, ok), strict=True)
    return {**x, **{name: cast(name, count) for name, count in counts}}
