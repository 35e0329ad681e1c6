"""Whether replicas run faster alone or side by side, from an estimate of the work either way.

The unit is one operation on one element of a vector, as in `_programs.cost`.
"""

import math
from typing import Any, NamedTuple

from ..._execution.deferring import deferred_p
from ..._execution.structure import called, once_per_jaxpr, size_of
from ..cost import own_equations
from ..dataflow import is_nested
from ..lanes import indexing, reductions
from ..lanes.evaluation import IDENTITIES, is_long_formula
from ..lanes.shapes import DTYPES
from ..program import Program
from .memory import SMALL

# What an operation on a scalar costs, the start of a loop over an array, and an indexed element.
_SCALAR, _LOOP, _INDEXED = 8, 48, 32
# For each element and each halving of a sort: in a kernel, and by XLA.
_MERGE, _SORT = 200, 600
_FREE = {*IDENTITIES, "broadcast_in_dim", "reshape", "squeeze", "iota"}
_FEW = 32


class Work(NamedTuple):
    alone: float
    together: float
    # Whether it has an operation that only vmap can do for several replicas together.
    needs_vmap: bool


def _of_equation(equation: Any, picks: bool) -> Work:
    """It `picks` if it selects a whole array by one condition."""
    name, sizes = equation.primitive.name, list(map(size_of, equation.invars))
    size = max([*sizes, *map(size_of, equation.outvars)], default=0)
    if any(getattr(x.aval, "dtype", None) not in DTYPES for x in equation.outvars):
        return Work(math.inf, size, True)
    if name in _FREE or name == "slice":
        return Work(0, 0, False)
    if name in ("gather", "dynamic_slice"):
        read = size_of(equation.outvars[0])
        return Work(read * _INDEXED, read * min(sizes[0], 2 * _INDEXED), False)
    if name in indexing.RULES:
        written, is_scatter = sizes[2 if name.startswith("scatter") else 1], name[0] == "s"
        if written > _FEW:
            return Work(written * (_INDEXED if is_scatter else 1), size + written * 2 * _INDEXED, True)
        return Work(written * _INDEXED, 2 * size * (written if is_scatter else 1), False)
    if name == "sort":
        steps = size * math.log2(equation.invars[0].aval.shape[equation.params["dimension"]] or 1)
        return Work(steps * _MERGE, steps * _SORT, True)
    if name == "dot_general" and not reductions.is_small_product(equation):
        return Work(math.inf, size, True)
    if picks and size > SMALL:
        return Work(_SCALAR, size, False)
    count = equation.params["call"].operations if equation.primitive is deferred_p else 1
    alone = size * _INDEXED if name.startswith("cum") else min(size * _SCALAR, size + _LOOP)
    return Work(count * (alone + 2 * _LOOP * (name.startswith(("reduce", "arg")) and size > _FEW)), count * size, False)


@once_per_jaxpr
def _picking(jaxpr: Any) -> set[Any]:
    """The results of the selects whose condition is a single value."""
    made = {x: equation for equation in jaxpr.eqns for x in equation.outvars}

    def is_single(x: Any) -> bool:
        source = made.get(x) if size_of(x) > 1 else None
        is_spread = source is not None and source.primitive.name == "broadcast_in_dim"
        return size_of(x) == 1 or (is_spread and size_of(source.invars[0]) == 1)

    selects = (x for x in jaxpr.eqns if x.primitive.name == "select_n")
    return {x.outvars[0] for x in selects if is_single(x.invars[0])}


@once_per_jaxpr
def _known(jaxpr: Any) -> dict[tuple[bool, ...], Work]:
    return {}


def _work(jaxpr: Any, shared: tuple[bool, ...]) -> Work:
    if shared in (known := _known(jaxpr)):
        return known[shared]
    parts = []
    for equation, inside in own_equations(jaxpr, shared):
        if not (inside and is_nested(equation)):
            parts.append(_of_equation(equation, not _picking(jaxpr).isdisjoint(equation.outvars)))
        for inner, own, times in inside * is_nested(equation):
            alone, together, needs_vmap = _work(inner, own)
            # A cipher has its vectors either way, if its draws are made ahead.
            is_cipher = called(equation) is not None and is_long_formula(inner)
            parts.append(Work(times * (together if is_cipher else alone), times * together, needs_vmap))
    found = Work(sum(x.alone for x in parts), sum(x.together for x in parts), any(x.needs_vmap for x in parts))
    return known.setdefault(shared, found)


def work_of(program: Program) -> Work:
    return _work(program.jaxpr, program.code.shared)
