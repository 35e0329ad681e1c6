"""A `start` that reads each replica's first x from a table.

A `start` gets only a state, which does not say whose it is. So the row is a primitive in its trace.
Before the model runs, that primitive is replaced by an input of the program.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import mlir

from ..._execution import control
from ..._execution.evaluator import Evaluator, Rule, into_call, into_cond, into_scan, into_while
from ..._execution.structure import bind, equations, inner_equations
from ..._programs.program import Program
from ...generators._state import State, check_state
from ..arguments.params import Params
from ..arguments.series import series_from


def _refuse(*operands: Any, rows: int) -> Any:
    raise TypeError(
        "what starting_from gives must be the start of simulate or particle_filter, or be called "
        "in that start. Elsewhere it cannot tell which replica it is in"
    )


# The replica's row in a table of so many `rows`. Its operand only gives the type.
_row_p = Primitive("jaxsim_starting_row")
_row_p.def_abstract_eval(lambda zero, rows: zero)
_row_p.def_impl(_refuse)
mlir.register_lowering(_row_p, _refuse)


def starting_from(xs: Any) -> Callable[..., tuple[State, Any]]:
    """Make a `start` that gives each replica a row of `xs`.

    The replicas go through the n rows in order, as often as they can. Any that are left over are
    spread evenly over all the rows, so the estimates are of the whole table. The rows are taken for
    a sample, and the errors include their noise. New values of the same shapes compile nothing. To
    change the first x, call this `start` inside one of your own.

    Args:
        xs: A pytree of arrays with n rows on their first axes, or a data frame. It may be the
            `particles` of a filter, or the `values` that an earlier run has kept.

    Returns:
        A function `start(state)` or `start(state, params)`, which draws nothing. It is for
        `simulate`, `particle_filter` and `Network.simulate`.

    Raises:
        ValueError: If the arrays have no rows, or different numbers of them.

    Examples:
        >>> import jaxsim as js
        >>> start, step = js.starting_from([10, 20]), lambda state, x: (state, x + 1)
        >>> js.simulate(js.seed(0), start, step, 4, steps=5, keep=True)[1].values.tolist()
        [15, 25, 15, 25]
    """
    if xs is None:
        raise ValueError("xs is None. A run has values only if it was given keep=True")
    table = series_from("xs", xs, "x")
    rows = table.common_length("xs")

    def start(state: State, params: Any = None) -> tuple[State, Any]:
        check_state(state)
        row = _row_p.bind(jnp.zeros((), np.int32), rows=rows)
        return state, table.unflatten(control.gather(table.arrays, row))[0]

    return start


@dataclasses.dataclass
class _WithRows(Evaluator):
    """`rows` has the replica's row in a table of each length."""

    rows: dict[int, Array]

    rules: ClassVar[dict[str, Rule]] = {
        _row_p.name: lambda self, equation, _: [self.rows[equation.params["rows"]]],
        "jit": into_call,
        "closed_call": into_call,
        "cond": into_cond,
        "scan": into_scan,
        "while": into_while,
    }

    def apply(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        has_row = any(x.primitive is _row_p for x in (equation, *inner_equations(equation)))
        return super().apply(equation, inputs) if has_row else bind(equation, inputs)


def row_types(tables: tuple[int, ...]) -> list[Any]:
    return [jax.ShapeDtypeStruct((), np.int32)] * len(tables)


def taking_rows(start: Program, params: Params, state: State) -> tuple[Program, tuple[int, ...]]:
    """`start`, with a row of each of its tables after the state, and the lengths of the tables."""
    found = (x.params["rows"] for x in equations(start.jaxpr) if x.primitive is _row_p)
    if not (tables := tuple(sorted(set(found)))):
        return start, ()

    def flat(state: State, rows: list[Array], own: list[Array]) -> Any:
        inputs = [*start.constants, *jax.tree.leaves((state, own))]
        results = _WithRows(dict(zip(tables, rows, strict=True))).evaluate(start.jaxpr, inputs)
        return start.code.structure.unflatten(results)

    return params.trace_flat("start", flat, state, row_types(tables)), tables
