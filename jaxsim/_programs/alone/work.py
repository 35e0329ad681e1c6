"""An estimate of a program's work if its replicas run alone, and if they run side by side.

The unit is one operation on one element of a vector, as in `_programs.cost`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._execution.control import any_member_p
from ..._execution.deferring import deferred_p
from ..._execution.structure import once_per_jaxpr, size_of, users_equations, without_dead_code
from ..cost import own_equations
from ..dataflow import is_nested
from ..draws import is_draw
from ..lanes import indexing, reductions
from ..lanes.evaluation import IDENTITIES, is_long_formula
from ..lanes.shapes import DTYPES
from ..program import Program
from .memory import SMALL, is_large

# What an operation on a scalar costs, the start of a loop over an array, and an indexed element.
_SCALAR, _LOOP, _INDEXED = 8, 48, 32
# What a mask on an array costs for each element, with its load and its store.
_MASK = 4
# For each element and each halving of a sort: in a kernel, and by XLA.
_MERGE, _SORT = 200, 600
# A costly branch is guessed to be taken once in so many times.
_SELDOM = 16
_FREE = {*IDENTITIES, "broadcast_in_dim", "reshape", "squeeze", "slice", "iota"}
_FEW = 32


class Work(NamedTuple):
    alone: float
    together: float


def keeps_values(equation: Any) -> bool:
    """Whether it is a cast that only makes a type weak or strong."""
    is_cast = equation.primitive.name == "convert_element_type"
    return is_cast and equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype


def _of_write(equation: Any) -> Work:
    """Side by side, a few elements are written by masks on the whole array, and more one by one."""
    sizes = list(map(size_of, equation.invars))
    if equation.primitive.name == "dynamic_update_slice":
        return Work(_INDEXED + sizes[1], _MASK * sizes[0] + sizes[1])
    masks, scatter = _MASK * sizes[0] * sizes[2], sizes[0] + 6 * _INDEXED * sizes[2]
    return Work(_INDEXED * sizes[2], masks if sizes[2] <= _FEW else scatter)


def _of_equation(equation: Any, picks: bool) -> Work:
    """It `picks` if it selects a whole array by one condition."""
    name, size = equation.primitive.name, max(map(size_of, equation.invars), default=0)
    is_product = name == "dot_general" and not reductions.is_small_product(equation)
    if is_product or any(getattr(x.aval, "dtype", None) not in DTYPES for x in equation.outvars):
        return Work(math.inf, size)
    if name in _FREE or keeps_values(equation):
        return Work(0, 0)
    if name in ("gather", "dynamic_slice"):
        read = size_of(equation.outvars[0])
        return Work(read * _INDEXED, read * min(size_of(equation.invars[0]), 2 * _INDEXED))
    if name in indexing.RULES:
        return _of_write(equation)
    if name == "sort":
        return Work(*(x * size * math.log2(size + 1) for x in (_MERGE, _SORT)))
    if picks and size > SMALL:
        return Work(_SCALAR, size)
    # A running sum is a loop on scalars in a kernel, and so is a stencil that reads joined arrays.
    if name.startswith("cum") or (name in ("concatenate", "pad") and size > _FEW):
        return Work(size * _INDEXED, size)
    loops = 3 if name.startswith(("reduce", "arg")) else 1
    count = equation.params["call"].operations if equation.primitive is deferred_p else 1
    return Work(count * min(size * _SCALAR, size + loops * _LOOP), count * size)


@once_per_jaxpr
def _picking(jaxpr: Any) -> set[Any]:
    """The results of the selects whose condition is a single value."""
    made = {x: equation for equation in jaxpr.eqns for x in equation.outvars}

    def is_single(x: Any) -> bool:
        source = made.get(x) if size_of(x) > 1 else None
        if source is None or source.primitive.name != "broadcast_in_dim":
            return size_of(x) == 1
        return size_of(source.invars[0]) == 1

    selects = (x for x in jaxpr.eqns if x.primitive.name == "select_n")
    return {x.outvars[0] for x in selects if is_single(x.invars[0])}


@once_per_jaxpr
def _for_all_lanes(jaxpr: Any) -> list[Any]:
    """The results of `control.any_member`, and their casts."""
    found: list[Any] = []
    for equation in jaxpr.eqns:
        is_cast = equation.primitive.name == "convert_element_type" and equation.invars[0] in found
        found += equation.outvars if is_cast or equation.primitive is any_member_p else []
    return found


def _only_state(draw: Any, shared: tuple[bool, ...]) -> bool:
    own = (x for x, is_shared in zip(draw.invars, shared, strict=True) if not is_shared)
    return all(x.aval.dtype in (np.uint32, bool) and not x.aval.ndim for x in own)


@once_per_jaxpr
def _pruned(jaxpr: Any) -> Any:
    """A table that has weak keys must not hold a key as its value."""
    return None if (live := without_dead_code(jaxpr)) is jaxpr else live


@once_per_jaxpr
def _known(jaxpr: Any) -> dict[tuple[bool, ...], Work]:
    return {}


def _of_inner(equation: Any, inner: Any, shared: tuple[bool, ...], times: int) -> Work:
    """A cipher is made ahead in vectors, and so is a whole draw with shared parameters."""
    alone, together = _work(inner, shared)
    is_ahead = is_long_formula(inner) or (is_draw(equation) and _only_state(equation, shared))
    return Work(times * (together if is_ahead else alone), times * together)


def _work(jaxpr: Any, shared: tuple[bool, ...]) -> Work:
    if shared in (known := _known(jaxpr)):
        return known[shared]
    alone, together, live = 0.0, 0.0, _pruned(jaxpr) or jaxpr
    for equation, inside in own_equations(live, shared):
        if not is_nested(equation):
            own = _of_equation(equation, not _picking(live).isdisjoint(equation.outvars))
            alone, together = alone + own.alone, together + own.together
            continue
        parts = [_of_inner(equation, *x) for x in inside]
        own_alone = sum(x.alone for x in parts)
        # Side by side every branch is taken, unless one condition holds for all the lanes.
        if equation.primitive.name == "cond" and equation.invars[0] not in _for_all_lanes(live):
            own_alone = min(x.alone for x in parts) + own_alone / _SELDOM
        alone, together = alone + own_alone, together + sum(x.together for x in parts)
    return known.setdefault(shared, Work(alone, together))


def work_of(*programs: Program) -> Work:
    parts = [_work(x.jaxpr, x.code.shared) for x in programs]
    return Work(sum(x.alone for x in parts), sum(x.together for x in parts))


def carries_large_array(program: Program) -> bool:
    """Whether it has a loop that may change a large array. Such writes cannot be put off."""
    loops = (x for x in users_equations(program.jaxpr) if x.primitive.name in ("scan", "while"))
    return any(is_large(x.aval) for loop in loops for x in loop.outvars)
