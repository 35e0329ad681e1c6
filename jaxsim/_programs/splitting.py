"""The pass that splits a step into its draws, which need only the generator's state, and the rest.

A sampler whose parameters depend on x can be split too, since its random words do not.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn

from .._core import checks
from .._core.marks import Mark, is_mark
from .._core.reporting import check_p, is_internal
from .._execution.evaluator import Evaluator, into_call
from .._execution.structure import bind, called, inner_equations, opened, size_of, too_wide
from .dataflow import is_nested
from .draws import random_outputs

_FEW = 32
_NOT_FORMULAS = "while", "scan", "cond", "sort", "gather", "dynamic_", "scatter"


class Policy(enum.Enum):
    """What may be done ahead, which depends on the mapper."""

    # Only whole samplers, so that checkify still knows to keep out of them.
    VMAP = enum.auto()
    # Also those parts of a sampler that need no parameter.
    LANES = enum.auto()
    # Also the user's own formulas of the draws, which would else be done one scalar at a time.
    ALONE = enum.auto()


class Split(NamedTuple):
    """`draw(state)` gives the next state and the draws. `rest(draws, *others)` gives the result."""

    draw: Callable[[Any], tuple[Any, list[Any]]]
    rest: Callable[..., Any]
    # The types of the draws, and whether each leaf of the state moves.
    draws: list[Any]
    moving: list[bool]


class _Stage(enum.IntEnum):
    """The last that a value needs: nothing, the state, its random words, or the step before."""

    FIXED = 0
    STATE = 1
    DRAWN = 2
    LATE = 3


class _Staged(NamedTuple):
    value: Any
    stage: _Stage


def _staged(x: Any) -> _Staged:
    return x if isinstance(x, _Staged) else _Staged(x, _Stage.FIXED)


def _has_check(equation: JaxprEqn) -> bool:
    return any(x.primitive is check_p for x in (equation, *inner_equations(equation)))


def _is_small_formula(equation: JaxprEqn) -> bool:
    """Whether it only computes a few values, with no loop, branch or index."""
    inner = [equation, *inner_equations(equation)]
    sizes = (size_of(y) for x in inner for y in (*x.invars, *x.outvars))
    names = (x.primitive.name for x in inner)
    return max(sizes, default=0) <= _FEW and not any(x.startswith(_NOT_FORMULAS) for x in names)


class _Splitting(Evaluator):
    """Without `given` draws, it skips the late equations and collects the draws that they read.

    With them it runs everything, and the late equations read those. The others are then dead code.
    """

    def __init__(self, policy: Policy, given: Sequence[Any] | None = None) -> None:
        self.policy, self.given, self.in_sampler, self.x64 = policy, given, False, checks.x64()
        self.draws: list[_Staged] = []

    def _must_wait(self, equation: JaxprEqn, stage: _Stage, is_ours: bool) -> bool:
        """For an equation that reads the state or its words, and nothing that is late."""
        with jax.enable_x64(self.x64):
            if too_wide(equation.outvars):  # a loop would narrow it
                return True
        if self.policy is Policy.ALONE:
            return not (is_ours or _is_small_formula(equation))
        # Draws may be made for steps that never come. A check or the user's own code must not see
        # those, since it might fail or never return.
        may_draw = stage == _Stage.DRAWN or is_nested(equation)
        return may_draw and (not is_ours or _has_check(equation))

    def late(self, x: _Staged) -> Any:
        if x.stage in (_Stage.FIXED, _Stage.LATE):
            return x.value
        if not any(x is seen for seen in self.draws):
            self.draws.append(x)
        place = next(i for i, seen in enumerate(self.draws) if x is seen)
        return None if self.given is None else self.given[place]

    def apply(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        inputs, is_ours = list(map(_staged, inputs)), self.in_sampler or is_internal(equation)
        stage = max((x.stage for x in inputs), default=_Stage.FIXED)
        is_random = any(x.stage in (_Stage.STATE, _Stage.DRAWN) for x in inputs)
        is_early = is_random and stage != _Stage.LATE
        if equation.effects or (is_early and self._must_wait(equation, stage, is_ours)):
            stage = _Stage.LATE
        opens = self.policy is not Policy.VMAP or not is_ours
        can_open = equation.primitive.name == "jit" and opens
        if stage == _Stage.LATE and is_random and can_open and not equation.effects:
            before, self.in_sampler = self.in_sampler, is_ours
            results, self.in_sampler = into_call(self, equation, inputs), before
            return results
        if stage == _Stage.LATE:
            values = list(map(self.late, inputs))
            found = [None] * len(equation.outvars) if self.given is None else bind(equation, values)
            return [_Staged(x, stage) for x in found]
        stages = [stage] * len(equation.outvars)
        if stage == _Stage.STATE and is_mark(equation, Mark.WORDS):
            stages = [_Stage.DRAWN] * len(stages)
        elif stage == _Stage.STATE and is_nested(equation):
            inner = called(equation)
            are_random = random_outputs(opened(inner)[0]) if inner else [True] * len(stages)
            stages = [_Stage.DRAWN if x else stage for x in are_random]
        return list(map(_Staged, bind(equation, [x.value for x in inputs]), stages))


def split_draws(
    step: Callable[..., tuple[Any, Any]], state: Any, *others: Any, policy: Policy
) -> Split | None:
    """Split `step(state, *others) -> (state, result)`, for a generator that hashes a counter.

    It gives None unless every step moves the counter by the same amount, or if a sampler's
    parameters depend on the `others` and the `policy` keeps it whole.
    """
    closed, example = jax.make_jaxpr(lambda *x: step(*x), return_shape=True)(state, *others)
    count, jaxpr = len(jax.tree.leaves(state)), closed.jaxpr
    inputs = jaxpr.invars[len(jaxpr.invars) - len(closed.in_avals) :]
    stages = [_Stage.FIXED if inputs[i] is jaxpr.outvars[i] else _Stage.STATE for i in range(count)]
    stages += [_Stage.LATE] * (len(inputs) - count)

    def run(arguments: Any, given: Any) -> tuple[list[_Staged], list[Any], list[_Staged]]:
        splitting, inputs = _Splitting(policy, given), jax.tree.leaves(arguments)
        results = list(map(_staged, splitting.run(closed, list(map(_Staged, inputs, stages)))))
        return results[:count], list(map(splitting.late, results[count:])), splitting.draws

    def draw(state: Any) -> Any:
        after, _, draws = run((state, others), None)
        if not draws or any(x.stage > _Stage.STATE for x in after):
            return None
        moved = jax.tree.unflatten(jax.tree.structure(state), [x.value for x in after])
        return moved, [x.value for x in draws]

    def rest(draws: list[Any], *others: Any) -> Any:
        return jax.tree.unflatten(jax.tree.structure(example[1]), run((state, others), draws)[1])

    drawing, found = jax.make_jaxpr(draw, return_shape=True)(state)

    def traced_draw(state: Any) -> Any:
        results = jax.core.eval_jaxpr(drawing.jaxpr, drawing.consts, *jax.tree.leaves(state))
        return jax.tree.unflatten(jax.tree.structure(found), results)

    moving = [x == _Stage.STATE for x in stages[:count]]
    return found and Split(traced_draw, rest, found[1], moving)
