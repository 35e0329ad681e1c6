"""Splitting a step into the work that depends on the generator's state alone, and the rest.

A sampler whose parameters depend on x can be split too: its cipher and its standard draw do not.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import Literal

from .._core.reporting import check_p, internal, is_internal
from .dataflow import outputs_reached_by
from .structure import allowing_wide_types, bind, inner_equations, opened, read, too_wide, variables


class Split(NamedTuple):
    """`draw(state)` gives the next state and the draws. `rest(draws, *others)` gives the result."""

    draw: Callable[[Any], tuple[Any, list[Any]]]
    rest: Callable[..., Any]


class _Stage(enum.IntEnum):
    """When a value can be computed: before all the steps, with the draws, or in its own step."""

    FIXED = 0
    DRAWN = 1
    LATE = 2


class _Operation(NamedTuple):
    """An equation of a jaxpr, or one stage of a call."""

    run: Callable[[list[Any]], list[Any]]
    inputs: Sequence[Any]
    outputs: Sequence[Any]
    stage: _Stage


def _evaluate(operations: list[_Operation], values: dict[Any, Any]) -> dict[Any, Any]:
    for operation in operations:
        results = operation.run(read(values, operation.inputs))
        values.update(zip(operation.outputs, results, strict=True))
    return values


def _run(equation: Any, inputs: list[Any]) -> list[Any]:
    with equation.ctx.manager, allowing_wide_types(equation):
        return bind(equation, inputs)


def _has_check(equation: Any) -> bool:
    return any(x.primitive is check_p for x in (equation, *inner_equations(equation)))


def _staged(
    jaxpr: Any, stages: dict[Any, _Stage], in_sampler: bool, opens_samplers: bool
) -> list[_Operation]:
    """The operations of `jaxpr`. `stages` has those of its inputs, and gets all the others."""
    operations = []
    for equation in jaxpr.eqns:
        given = {stages[x] for x in variables(equation.invars)}
        stage, is_ours = max(given, default=_Stage.FIXED), in_sampler or is_internal(equation)
        # Some draws are made for steps that never come. A check or the user's own arithmetic must
        # not see those, since it might fail or give a NaN gradient.
        if stage == _Stage.DRAWN and (not is_ours or _has_check(equation)):
            stage = _Stage.LATE
        # A value that passes between the stages would lose its 64 bits.
        if equation.effects or too_wide(equation.outvars):
            stage = _Stage.LATE
        new = [
            _Operation(
                functools.partial(_run, equation),
                equation.invars,
                equation.outvars,
                stage,
            )
        ]
        # A sampler's own calls stay whole, as little in them depends on the state alone.
        can_open = not (in_sampler or equation.effects) and (opens_samplers or not is_ours)
        is_mixed = stage == _Stage.LATE and _Stage.DRAWN in given
        if equation.primitive.name == "jit" and is_mixed and can_open:
            new = _stages_of_call(equation, stages, is_ours, opens_samplers)
        stages.update((x, operation.stage) for operation in new for x in operation.outputs)
        operations += new
    return operations


def _stages_of_call(
    call: Any, stages: dict[Any, _Stage], is_ours: bool, opens_samplers: bool
) -> list[_Operation]:
    """A call of `jit` as one call for each stage."""
    jaxpr, constants = opened(call.params["jaxpr"])
    own = dict.fromkeys(jaxpr.constvars, _Stage.FIXED)
    for inner, outer in zip(jaxpr.invars, call.invars, strict=True):
        own[inner] = _Stage.FIXED if isinstance(outer, Literal) else stages[outer]
    inside = _staged(jaxpr, own, is_ours, opens_samplers)
    # The same jaxpr may be called again, so its variables get names for this call.
    names = {x: (id(call), x) for x in own} | dict(zip(jaxpr.invars, call.invars, strict=True))

    def one_call(stage: _Stage) -> _Operation:
        mine = [x for x in inside if x.stage == stage]
        made = {x for operation in mine for x in operation.outputs}
        inputs = _needed(mine, [], lambda x: x not in made)
        others = [x for x in inside if x.stage != stage]
        outputs = _needed(others, jaxpr.outvars, made.__contains__)

        def stage_of_call(values: list[Any]) -> list[Any]:
            return read(_evaluate(mine, dict(zip(inputs, values, strict=True))), outputs)

        run = jax.jit(internal(stage_of_call)) if is_ours else stage_of_call
        return _Operation(run, [names[x] for x in inputs], [names[x] for x in outputs], stage)

    def copy(inner: Any, outer: Any) -> _Operation:
        if isinstance(inner, Literal):
            return _Operation(list, [inner], [outer], _Stage.FIXED)
        return _Operation(list, [names[inner]], [outer], own[inner])

    first = _Operation(lambda _: constants, [], [names[x] for x in jaxpr.constvars], _Stage.FIXED)
    return [first, *map(one_call, _Stage), *map(copy, jaxpr.outvars, call.outvars)]


def _needed(
    operations: list[_Operation], results: Sequence[Any], is_wanted: Callable[[Any], bool]
) -> list[Any]:
    """The wanted ones among the inputs of `operations` and the `results`, once each."""
    used = [*(x for operation in operations for x in operation.inputs), *results]
    return [x for x in dict.fromkeys(variables(used)) if is_wanted(x)]


def split_draws(
    step: Callable[..., tuple[Any, Any]], state: Any, *others: Any, opens_samplers: bool
) -> Split | None:
    """Split `step(state, *others) -> (state, result)`, for a generator that hashes a counter.

    It gives None unless every step moves the counter by the same amount, or if a sampler's
    parameters depend on the `others` and it may not open samplers.
    """
    closed, example = jax.make_jaxpr(lambda *x: step(*x), return_shape=True)(state, *others)
    jaxpr, count = closed.jaxpr, len(jax.tree.leaves(state))
    inputs = jaxpr.invars[len(jaxpr.invars) - len(jax.tree.leaves((state, others))) :]
    stages = dict.fromkeys([*jaxpr.constvars, *jaxpr.invars], _Stage.FIXED)
    stages |= {x: _Stage.DRAWN if i < count else _Stage.LATE for i, x in enumerate(inputs)}
    operations = _staged(jaxpr, stages, False, opens_samplers)
    fixed, drawing, late = ([x for x in operations if x.stage == stage] for stage in _Stage)
    after, results = jaxpr.outvars[:count], jaxpr.outvars[count:]
    if not drawing or any(stages[x] == _Stage.LATE for x in variables(after)):
        return None
    # Every hash has an exclusive or, and no sum of counters has one. So this finds a state that
    # depends on what was drawn, as after rejection.
    if any(outputs_reached_by(jaxpr, lax.xor_p)[:count]):
        return None
    passed = _needed(late, results, lambda x: stages[x] == _Stage.DRAWN)
    known = _evaluate(fixed, dict(zip(jaxpr.constvars, closed.consts, strict=True)))

    def draw(state: Any) -> tuple[Any, list[Any]]:
        given = zip(inputs, jax.tree.leaves(state), strict=False)
        values = _evaluate(drawing, known | dict(given))
        moved = jax.tree.unflatten(jax.tree.structure(state), read(values, after))
        return moved, read(values, passed)

    def rest(draws: list[Any], *others: Any) -> Any:
        given = zip([*passed, *inputs[count:]], [*draws, *jax.tree.leaves(others)], strict=True)
        values = _evaluate(late, known | dict(given))
        return jax.tree.unflatten(jax.tree.structure(example[1]), read(values, results))

    return Split(draw, rest)
