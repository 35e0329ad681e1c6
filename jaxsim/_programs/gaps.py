"""The pass that follows a missing value through a score, which is a sum of log densities.

NaN marks such a value, but a comparison or a cast to an integer loses it. A density then takes it
for a value outside its support and gives -inf, or takes it for 0. Here the mark is kept. A term
that becomes -inf in this way is left out of the sum, and anything else becomes NaN.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from .._core import checks
from .._execution.evaluator import Evaluator, Rule, into_call
from .._execution.structure import bind, variables
from .lanes.evaluation import CALLS, ELEMENTWISE

_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
# These only move elements, so they can move the marks too.
_MOVES = {"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"}
# The sum of what these give is that of their inputs, or a multiple of it.
_ADDING = {"add", "concatenate", "convert_element_type", "reduce_sum", "stack", *_MOVES - {"slice"}}


class _Inlining(Evaluator):
    rules: ClassVar[dict[str, Rule]] = dict.fromkeys(("jit", *CALLS), into_call)


def _whole_terms(jaxpr: Jaxpr, data: list[Any]) -> set[Any]:
    """The terms of the sum that `jaxpr` gives, if each can be left out by itself.

    A term that reads none of the `data` may belong to another, as the -mean of a Poisson does.
    """
    reading, sources = set(data), {x: e for e in jaxpr.eqns for x in e.outvars}
    for equation in jaxpr.eqns:
        if reading.intersection(variables(equation.invars)):
            reading.update(equation.outvars)
    terms, waiting = set(), variables(jaxpr.outvars)
    while waiting:
        x = waiting.pop()
        if x in sources and sources[x].primitive.name in _ADDING:
            waiting += variables(sources[x].invars)
        else:
            terms.add(x)
    return terms if terms <= reading else set()


@dataclasses.dataclass
class _Following(Evaluator):
    terms: set[Any]
    # For each integer or boolean variable, where it comes from a missing value.
    marks: dict[Any, Array] = dataclasses.field(default_factory=dict)
    # The float variables that may hold a missing value.
    exposed: set[Any] = dataclasses.field(default_factory=set)

    def _mark(self, atom: Any) -> Array | None:
        return self.marks.get(atom) if variables([atom]) else None

    def _selected(self, equation: Any, inputs: list[Any], result: Array) -> Array:
        """A finite value that a missing one selects is the user's own way to leave a term out."""
        (which, *cases), (output,) = map(self._mark, equation.invars), equation.outvars
        if any(x is not None for x in cases):
            masks = (jnp.broadcast_to(False if x is None else x, result.shape) for x in cases)
            self.marks[output] = jax.lax.select_n(inputs[0], *masks)
        if which is None or not checks.is_float(result.dtype):
            return result
        return jnp.where(which & jnp.isinf(result), 0 if output in self.terms else np.nan, result)

    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, atoms, results = equation.primitive.name, equation.invars, bind(equation, inputs)
        pairs = zip(inputs, atoms, strict=True)
        floats = [x for x, atom in pairs if variables([atom]) and atom in self.exposed]
        marks = [x for x in map(self._mark, atoms) if x is not None]
        if not (floats or marks):
            return results
        self.exposed |= {x for x in equation.outvars if checks.is_float(x.aval.dtype)}
        if name == "select_n":
            return [self._selected(equation, inputs, results[0])]
        output = equation.outvars[0]
        # `x != x` asks whether x is missing, so its answer is known.
        is_test = name in _COMPARISONS and atoms[0] is atoms[1]
        loses_nan = name in _COMPARISONS or name == "convert_element_type"
        if loses_nan and not is_test and output not in self.exposed:
            marks += map(jnp.isnan, floats)
        if name in _MOVES and marks:
            self.marks[output] = bind(equation, marks)[0]
        elif marks and (name in ELEMENTWISE or all(x.size == 1 for x in marks)):
            shaped = (x.reshape(()) if x.size == 1 else x for x in marks)
            mark = jnp.broadcast_to(functools.reduce(jnp.logical_or, shaped), output.aval.shape)
            if output in self.exposed:
                return [jnp.where(mark, np.nan, results[0]), *results[1:]]
            self.marks[output] = mark
        return results


def allowing_for_gaps(score: Callable[[list[Array]], Array], row: list[Array]) -> Array:
    """`score(row)`, for a `row` of data in which some values may be missing."""
    nested = jax.make_jaxpr(lambda own: score(own))(row)
    closed = jax.make_jaxpr(lambda own: _Inlining().run(nested, own))(row)
    data = closed.jaxpr.invars[len(closed.jaxpr.invars) - len(row) :]
    following = _Following(_whole_terms(closed.jaxpr, data))
    following.exposed = {x for x in data if checks.is_float(x.aval.dtype)}
    return following.run(closed, row)[0]
