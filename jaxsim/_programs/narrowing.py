"""Finding the weakly typed inputs of a traced program that JAX casts to a narrower dtype."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.reporting import is_internal
from .._core.tracing import traced
from .._execution.structure import once_per_jaxpr, users_equations, variables
from .dataflow import COMPUTED, NO_LABELS, Labels, is_nested, labels_of_outputs
from .program import Program


def may_lose_values(source: Any, target: Any) -> bool:
    """Whether the dtype `target` is of the same kind as `source`, but lacks some of its values."""
    kinds = jnp.integer, jnp.floating
    alike = any(jnp.issubdtype(source, x) and jnp.issubdtype(target, x) for x in kinds)
    return alike and (target.itemsize < source.itemsize or target.kind + source.kind == "ui")


def is_within(values: Any, dtype: np.dtype) -> bool:
    """Whether `values` are in the range of `dtype`, as far as is known before they are traced."""
    if traced(values):
        return True
    info: Any = jnp.iinfo(dtype) if dtype.kind in "iu" else jnp.finfo(dtype)
    values = np.asarray(values)
    values = values[np.isfinite(values)]
    low, high = (x if dtype.kind in "iu" else float(x) for x in (info.min, info.max))
    return low <= values.min(initial=0).item() and values.max(initial=0).item() <= high


def _narrows(equation: Any) -> bool:
    if equation.primitive.name != "convert_element_type" or not variables(equation.invars):
        return False
    source, target = equation.invars[0].aval, equation.outvars[0].aval
    return source.weak_type and may_lose_values(source.dtype, target.dtype)


@once_per_jaxpr
def _narrows_anything(jaxpr: Any) -> bool:
    return any(map(_narrows, users_equations(jaxpr)))


def narrows_anything(*programs: Program | None) -> bool:
    return any(_narrows_anything(program.jaxpr) for program in programs if program is not None)


def following_weak_types(
    narrowed: dict[Any, set[np.dtype]], program: Program, inputs: list[Labels]
) -> list[Labels]:
    """The labels that reach each output as weak types. `narrowed` gets the dtypes of the others."""

    def rule(equation: Any, given: list[Labels]) -> list[Labels] | None:
        labels = NO_LABELS.union(*given) - COMPUTED
        if labels and is_nested(equation) and not is_internal(equation):
            return None
        for label in labels if _narrows(equation) else ():
            narrowed.setdefault(label, set()).add(equation.outvars[0].aval.dtype)
        weak = (getattr(x.aval, "weak_type", False) for x in equation.outvars)
        return [labels if is_weak else NO_LABELS for is_weak in weak]

    return labels_of_outputs(program.jaxpr, inputs, rule)
