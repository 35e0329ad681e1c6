"""The user's x as one array of counts, with a row for each species."""

import difflib
import re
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
from ._reactions import Reaction, is_joined_term


def suggestion(name: Any, known: Any) -> str:
    """The end of a message about a `name` that is not among those `known`."""
    close = difflib.get_close_matches(str(name), list(map(str, known)), 1)
    return f"; did you mean {close[0]!r}?" if close else f", which has {list(known)}"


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


def whole_counts(name: str, given: Any) -> tuple[Any, Any]:
    """The counts as integers, and where they are valid. 0.07 * 100 is 7, but for its rounding."""
    given, dtype = numeric(name, given), checks.int_dtype()
    if checks.is_float(given.dtype):
        nearest, precision = given.round(), max(8 * float(jnp.finfo(given.dtype).eps), 1e-12)
        xp: Any = jnp if traced(given) else np
        with np.errstate(invalid="ignore"):
            margin = xp.minimum(precision * xp.maximum(abs(nearest), 1), 0.2)
            given = xp.where(abs(given - nearest) <= margin, nearest, given)
    return whole(checks.verbatim(name), given, 0, np.iinfo(dtype).max, dtype)


def counts_from(x: Any, reactions: Sequence[Reaction]) -> Counts:
    """The species come in the order in which the `reactions` first name them."""
    x = as_mapping(x)
    rows, ok = dict[str, Any](), True
    for reaction in reactions:
        for species in (name for name in reaction.species if name not in rows):
            if species not in x:
                raise ValueError(
                    f"the reaction {reaction.equation!r} names {species!r}, which is not in x"
                    + suggestion(species, x)
                )
            name = f"the count of {species!r}, in the reaction {reaction.equation!r},"
            rows[species], own = whole_counts(name, x[species])
            ok &= own is True or own.all()
    for name in (name for name in x if name not in rows and is_joined_term(name)):
        if any(name in re.split(r"\W+", reaction.equation) for reaction in reactions):
            raise ValueError(
                f"x has the key {name!r}, but in an equation that reads as a number and a species. "
                f"Write '1 {name}' there if it is the name of a species"
            )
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
