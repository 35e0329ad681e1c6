"""A `start` that reads each replica's first x from a table.

A `start` gets only a state, which does not say whose it is. So the row is a primitive in its trace.
Before the model runs, that primitive is replaced by an input of the program.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import mlir

from ..._core.findings import Kind, report
from ..._core.tracing import traced
from ..._execution import control
from ..._execution.evaluator import Evaluator, Rule, into_call, into_cond, into_scan, into_while
from ..._execution.structure import bind, equations, inner_equations
from ..._programs.program import Program
from ...generators._state import State, check_state
from ..arguments.params import Params
from ..arguments.series import Inputs, series_from
from ..statistics.chains import effective_size
from .own_params import NeedsOwnParams, OwnParams, in_use

_FEW = 100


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


class ChainDraws(dict[Any, Any]):
    """A dict of the draws of Markov chains. Each array has the axes [chains, draws] before its own.

    A posterior's `draws` are one. Given to `starting_from`, it says that neighbouring draws are
    alike. It is a pytree, so `jax.tree.map` can thin it.

    Examples:
        >>> import numpy as np
        >>> import jaxsim as js
        >>> draws = js.ChainDraws(rate=np.arange(6.0).reshape(2, 3))
        >>> start = js.starting_from(np.zeros((2, 3)), params=draws)
        >>> step = lambda state, x, params: (state, x + params["rate"])
        >>> float(js.simulate(js.seed(0), start, step, 6, steps=1)[1].mean)
        2.5
    """


jax.tree_util.register_pytree_with_keys(
    ChainDraws,
    lambda draws: ([(jax.tree_util.DictKey(x), y) for x, y in draws.items()], tuple(draws)),
    lambda names, arrays: ChainDraws(zip(names, arrays, strict=True)),
)


def _of_chains(xs: Any, draws: ChainDraws) -> tuple[Any, dict[Any, Any], int]:
    """Both with the chains one after another, and how many neighbours are worth one draw."""
    if len(axes := {np.shape(x)[:2] for x in jax.tree.leaves((xs, draws))}) > 1 or len(*axes) < 2:
        raise ValueError(
            "with the draws of chains, each array of xs and of params must begin with the same "
            f"axes [chains, draws], got {sorted(axes)}. Give a table of single rows as a plain dict"
        )
    elements = (y for x in draws.values() for y in np.reshape(x, (*x.shape[:2], -1)).T)
    count = math.prod(*axes)
    # Traced draws cannot be measured, so they are taken for a short chain.
    least = _FEW if traced(draws) else min(effective_size(x.T) for x in elements)
    xs, params = jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), (xs, dict(draws)))
    return xs, params, max(round(count / least), 2)


def _own_params(params: Any, rows: int, alike: int) -> OwnParams:
    table = series_from("params", params, "params")
    if not isinstance(columns := table.unflatten(table.arrays)[0], Mapping):
        raise TypeError(f"params must be a dict or a data frame, got {type(params).__name__}")
    if (own := table.common_length("params")) != rows:
        raise ValueError(f"params has {own:,} rows, but xs has {rows:,}")
    shapes = {name: jax.tree.map(lambda x: x.shape[1:], x) for name, x in columns.items()}
    return OwnParams(lambda: _row_of(table, rows), shapes, rows, alike)


def _row_of(table: Inputs, rows: int) -> Any:
    row = _row_p.bind(jnp.zeros((), np.int32), rows=rows)
    return table.unflatten(control.gather(table.arrays, row))[0]


def _warn_if_chains(xs: Inputs, own: OwnParams) -> None:
    lengths = {x[:1] for x in (*own.shapes.values(), *(x.shape[1:] for x in xs.arrays))}
    if own.alike == 1 and len(lengths) == 1 and own.rows <= 16 and min(lengths) >= (50,):
        report(
            Kind.DOUBTFUL_ARGUMENT,
            f"starting_from reads these tables as {own.rows} rows of long vectors. If their axes "
            "are chains and draws, give params as a jaxsim.ChainDraws",
        )


def starting_from(xs: Any, params: Any = None) -> Callable[..., tuple[State, Any]]:
    """Make a `start` that gives each replica a row of `xs`.

    The replicas go through the n rows in order, as often as they can. Any that are left over are
    spread evenly over all the rows, so the estimates are of the whole table. The rows are taken for
    a sample, and the errors include their noise. New values of the same shapes compile nothing. To
    change the first x, call this `start` inside one of your own.

    Args:
        xs: A pytree of arrays with n rows on their first axes, or a data frame. It may be the
            `particles` of a filter, or the `values` that an earlier run has kept.
        params: A dict of arrays or a data frame, whose row i goes with row i of `xs`. A replica's
            functions get its row among the run's params, in place of any of the same name. If it
            is a posterior's `draws`, then `xs` has the axes [chains, draws] too, as `last` has, and
            the errors allow for the chains. It serves `simulate` and `Network.simulate`.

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
    xs, params, alike = (
        _of_chains(xs, params) if isinstance(params, ChainDraws) else (xs, params, 1)
    )
    table = series_from("xs", xs, "x")
    rows = table.common_length("xs")
    if own := None if params is None else _own_params(params, rows, alike):
        _warn_if_chains(table, own)

    def start(state: State, params: Any = None) -> tuple[State, Any]:
        check_state(state)
        if own is not None and in_use.get() is not own:
            raise NeedsOwnParams(own)
        return state, _row_of(table, rows)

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
