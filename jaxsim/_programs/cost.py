"""How large a traced program's arrays are, and about how much work it does."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from .._execution.deferring import deferred_p
from .._execution.structure import (
    once_per_jaxpr,
    opened,
    scan_inputs,
    size_of,
    users_equations,
    while_inputs,
)
from .dataflow import is_nested
from .program import Program

_WHILE_ITERATIONS = 16  # a guess
# About the operations of a few draws.
_FEW_DRAWS = 2500


class Cost(NamedTuple):
    """The number of elements in the largest array, and of elements computed."""

    width: int
    operations: int


def _shared_inside(equation: JaxprEqn, inner: Jaxpr, shared: list[bool]) -> tuple[bool, ...]:
    """Which inputs of one of the equation's jaxprs are shared. A loop's carry may not stay so."""
    if equation.primitive.name == "scan":
        shared = scan_inputs(equation, shared)[0]
    elif equation.primitive.name == "while":
        is_body = inner is opened(equation.params["body_jaxpr"])[0]
        shared = while_inputs(equation, shared)[is_body]
    else:
        shared = shared[equation.primitive.name == "cond" :] if is_nested(equation) else []
    return (*shared, *[False] * (len(inner.invars) - len(shared)))


@once_per_jaxpr
def _known_costs(jaxpr: Jaxpr) -> dict[tuple[bool, ...], Cost]:
    return {}


def own_equations(jaxpr: Jaxpr, shared: tuple[bool, ...]) -> Iterator[tuple[JaxprEqn, list[Any]]]:
    """Those that each replica must run, since they do not follow from the `shared` inputs alone.

    With each come the jaxprs inside it, their shared inputs, and about how often they run.
    """
    own = {x for x, is_shared in zip(jaxpr.invars, shared, strict=True) if not is_shared}
    for equation in jaxpr.eqns:
        given = [isinstance(x, Literal) or x not in own for x in equation.invars]
        if not all(given):
            own.update(equation.outvars)
            rows = getattr(equation.params.get("settings"), "rows", None)
            iterations = {
                "scan": equation.params.get("length"),
                "while": _WHILE_ITERATIONS,
                "jaxsim_rowwise": rows,
            }
            times, inside = iterations.get(equation.primitive.name) or 1, equation.params
            yield (
                equation,
                [(x, _shared_inside(equation, x, given), times) for x in jaxprs_in_params(inside)],
            )


def _cost_inside(jaxpr: Jaxpr, shared: tuple[bool, ...]) -> Cost:
    if shared in (known := _known_costs(jaxpr)):
        return known[shared]
    width, operations = 1, 0
    for equation, inside in own_equations(jaxpr, shared):
        sizes = list(map(size_of, equation.outvars))
        width, operations = max([width, *sizes]), operations + sum(sizes)
        if equation.primitive is deferred_p:
            operations += equation.params["call"].operations * sizes[0]
        for inner, own, times in inside:
            cost = _cost_inside(inner, own)
            width, operations = max(width, cost.width), operations + cost.operations * times
    return known.setdefault(shared, Cost(width, operations))


def cost_of(*programs: Program | None, inputs: int = 1) -> Cost:
    """For one replica to run each program once, on up to `inputs` elements of its own."""
    codes = [program.code for program in programs if program is not None]
    ends = [inputs, *(size_of(x) for code in codes for x in code.jaxpr.outvars)]
    widths, operations = zip(*(_cost_inside(x.jaxpr, x.shared) for x in codes), strict=True)
    return Cost(max(*widths, *ends), sum(operations) + sum(ends))


def _has_loop(program: Program) -> bool:
    return any(x.primitive.name in ("scan", "while") for x in users_equations(program.jaxpr))


def drawing_cost(program: Program, others: int) -> int:
    """The operations that follow from the state alone, which comes before so many `others`.

    In a program with a loop, any of them may.
    """
    state, whole = len(program.jaxpr.invars) - others, cost_of(program)
    shared = (True,) * state + program.code.shared[state:]
    rest = 0 if _has_loop(program) else _cost_inside(program.jaxpr, shared).operations
    return whole.operations - rest


def is_short(program: Program) -> bool:
    """Whether vmap makes so few kernels of one call that a single kernel would gain nothing."""
    return not _has_loop(program) and cost_of(program).operations <= _FEW_DRAWS
