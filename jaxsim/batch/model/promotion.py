"""Choosing between weak and strong types for the user's numbers.

Numbers in NumPy's default dtypes are first traced as weak types, as Python's are, so that they go
with an x of any dtype. But a weak 300 becomes 44 beside an int8. If the trace shows such a cast,
the number is given its dtype, as it has in `lax.scan`, and the functions are traced again.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ..._core.findings import Kind, report
from ..._programs.narrowing import following_weak_types, is_within, narrows_anything
from ..arguments.values import Number
from .flow import Traced

T = TypeVar("T", bound=Traced)


def _needs_its_dtype(number: Number, dtypes: set[np.dtype]) -> bool:
    if isinstance(number.values, jax.Array) and jax.typeof(number.values).weak_type:
        return False
    narrower = any(x.itemsize < number.type.dtype.itemsize for x in dtypes)
    fits = all(is_within(number.values, x) for x in dtypes)
    return not fits or (narrower and not number.is_python)


def traced_without_loss(
    trace: Callable[[list[Any]], T], numbers: list[Number]
) -> tuple[list[Any], T]:
    """Types for the `numbers`, and `trace` of those. The params come first, and then any series."""
    types = [number.type for number in numbers]
    found = trace(types)
    if not (numbers and narrows_anything(*found.programs)):
        return types, found
    narrowed: dict[int, set[np.dtype]] = {}
    found.labels(functools.partial(following_weak_types, narrowed))
    for place, number in enumerate(numbers):
        dtypes = narrowed.get(place, set())
        if not _needs_its_dtype(number, dtypes):
            continue
        strong = jax.ShapeDtypeStruct(number.type.shape, number.type.dtype)
        changed = [*types[:place], strong, *types[place + 1 :]]
        # The step may then change the dtype of x, or break the rules of strict promotion.
        with contextlib.suppress(TypeError, ValueError):
            found, types = trace(changed), changed
            continue
        if too_narrow := sorted(x.name for x in dtypes if not is_within(number.values, x)):
            report(
                Kind.DOUBTFUL_ARGUMENT,
                f"{number.path} has values that do not fit {too_narrow[0]}, to which the model's "
                "arithmetic casts it. Use a wider dtype for what it is combined with",
            )
    return types, found
