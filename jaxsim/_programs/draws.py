"""Where the draws of a traced program come from, and what they reach."""

from collections.abc import Sized
from typing import Any, NamedTuple

import jax

from .._core.checks import is_float
from .._core.marks import Mark, is_mark
from .._core.reporting import is_internal
from .._execution.structure import (
    called,
    calls_outside_code,
    equations,
    inner_equations,
    once_per_jaxpr,
    opened,
    users_equations,
)
from .dataflow import (
    COMPUTED,
    NO_LABELS,
    Labels,
    following_control,
    inputs_behind,
    is_nested,
    labels_of_outputs,
)
from .program import Program

# A value may depend on the program's arguments, and on draws from a state that does or does not.
_GIVEN, _OWN, _OUTER = "given", "own draw", "outer draw"
# A value may vary continuously with a draw, and may depend on an input series or on both.
CONTINUOUS, SERIES, SET_BY_SERIES = "continuous draw", "series", "draw set by a series"

# A value may depend on a counter, and may do so by more than the additions of wide integers.
_MOVING, _MIXED = "moving", "mixed"
_COUNTING = {"add", "lt", "or", "convert_element_type"}


class Origins(NamedTuple):
    """For each output, whether it depends on draws from a given state, and from an outer one."""

    own: list[bool]
    outer: list[bool]


@once_per_jaxpr
def _is_sampler(jaxpr: Any) -> bool:
    return any(is_mark(equation, Mark.SAMPLER) for equation in jaxpr.eqns)


def is_draw(equation: Any) -> bool:
    """Whether this equation calls a sampler."""
    return equation.primitive.name == "jit" and _is_sampler(opened(called(equation))[0])


@once_per_jaxpr
def repositions_a_state(jaxpr: Any) -> bool:
    """Whether a traced function calls `stream`, `split` or `advance`."""
    return any(is_mark(equation, Mark.MOVE) for equation in equations(jaxpr))


@once_per_jaxpr
def random_outputs(jaxpr: Any) -> list[bool]:
    """Which outputs depend on words that the jaxpr draws. A state that just counts does not."""

    def rule(equation: Any, given: list[Labels]) -> list[Labels] | None:
        return [frozenset([_OWN])] * len(given) if is_mark(equation, Mark.WORDS) else None

    inputs = [NO_LABELS] * len(jaxpr.invars)
    return list(map(bool, labels_of_outputs(jaxpr, inputs, following_control(rule))))


@once_per_jaxpr
def inputs_of_words(jaxpr: Any) -> Labels:
    """The numbers of the inputs from which the jaxpr makes its random words."""
    found: list[Labels] = []

    def rule(equation: Any, given: list[Labels]) -> None:
        found.extend(given if is_mark(equation, Mark.WORDS) else ())

    labels_of_outputs(
        jaxpr, [frozenset([i]) for i in range(len(jaxpr.invars))], following_control(rule)
    )
    return NO_LABELS.union(*found) - COMPUTED


def _counting(equation: Any, given: list[Labels]) -> list[Labels] | None:
    if called(equation) is not None:
        return None
    labels = NO_LABELS.union(*given)
    is_count = _MOVING not in labels or equation.primitive.name in _COUNTING
    return [labels if is_count else labels | {_MIXED}] * len(equation.outvars)


def counters_in_carry(body: Any, constants: Sized, carry: Sized) -> list[int]:
    """The places in a loop's carry that its words come from, and those of its other counters.

    The `body` takes the `constants` and then the `carry`. There are none if the words follow from
    more than counters and constants, or if an inner loop draws.
    """
    inner_loops = (x for x in equations(body) if x.primitive.name in ("scan", "while"))
    if not (for_words := inputs_of_words(body)) or any(map(draws_inside, inner_loops)):
        return []
    first, places = len(constants), range(len(carry))
    own = body.invars[first:]
    stays = [body.outvars[i] is own[i] for i in places]
    inputs = [NO_LABELS] * first + [frozenset([] if x else [_MOVING]) for x in stays]
    labels = labels_of_outputs(body, inputs + [NO_LABELS] * (len(own) - len(carry)), _counting)
    behind = [{x - first for x in numbers if x >= first} for numbers in inputs_behind(body)]

    def counts(i: int) -> bool:
        is_whole = stays[i] or (own[i].aval.dtype.kind in "iu" and _MIXED not in labels[i])
        return is_whole and not own[i].aval.ndim

    found, wanted = set[int](), {x - first for x in for_words if x >= first}
    while wanted := wanted - found:
        if not all(i in places and counts(i) for i in wanted):
            return []
        found, wanted = found | wanted, set().union(*(behind[i] for i in wanted))
    signed = (i for i in places if own[i].aval.dtype.kind == "i" and not stays[i])
    return sorted(found | {i for i in signed if counts(i) and behind[i] == {i}}) if found else []


def draws_inside(equation: Any) -> bool:
    return any(is_mark(x, Mark.WORDS) for x in inner_equations(equation))


def _may_be_state(variable: Any) -> bool:
    """A state is made of 32-bit words, and JAX's own is a key."""
    dtype = variable.aval.dtype
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or dtype == "uint32"


@once_per_jaxpr
def _origins(jaxpr: Any) -> Origins:
    def rule(equation: Any, given: list[Labels]) -> list[Labels] | None:
        labels = NO_LABELS.union(*given)
        if is_draw(equation) or equation.primitive.name in ("random_bits", "random_gamma"):
            # The next state does not depend on the parameters, so those pass on only their draws.
            words = (x for x, y in zip(given, equation.invars, strict=True) if _may_be_state(y))
            is_own = any(_GIVEN in x for x in words)
            labels = labels - {_GIVEN} | ({_GIVEN, _OWN} if is_own else {_OUTER})
        elif not is_internal(equation):
            return None
        return [labels] * len(equation.outvars)

    inputs = [frozenset([_GIVEN])] * len(jaxpr.invars)
    outputs = labels_of_outputs(jaxpr, inputs, following_control(rule))
    return Origins([_OWN in x for x in outputs], [_OUTER in x for x in outputs])


def origins_of(program: Program) -> Origins:
    return _origins(program.jaxpr)


def _following_draws(equation: Any, given: list[Labels]) -> list[Labels] | None:
    if is_nested(equation) and not (is_draw(equation) or is_internal(equation)):
        return None
    labels = NO_LABELS.union(*given)
    if is_draw(equation):
        labels = frozenset([CONTINUOUS, *[SET_BY_SERIES] * (SERIES in labels)])
    elif equation.primitive.name in ("mul", "div") and any(
        SERIES in a and CONTINUOUS in b for a, b in (given, given[::-1])
    ):
        labels |= {SET_BY_SERIES}  # scaling a draw is another way to give it a rate
    return [
        labels if is_float(getattr(x.aval, "dtype", bool)) else labels - {CONTINUOUS}
        for x in equation.outvars
    ]


def draws_reaching(program: Program, inputs: list[Labels]) -> list[Labels]:
    """The labels `CONTINUOUS`, `SERIES` and `SET_BY_SERIES` of the outputs, from the inputs'.

    They do not pass from the parameters of a draw to its result.
    """
    return labels_of_outputs(program.jaxpr, inputs, _following_draws)


@once_per_jaxpr
def _is_bounded(jaxpr: Any) -> bool:
    has_loop = any(x.primitive.name == "while" for x in users_equations(jaxpr))
    return not (has_loop or jaxpr.effects or calls_outside_code(jaxpr))


def takes_any_draws(*programs: Program | None) -> bool:
    """Whether they surely end and do no harm, however unlikely the draws that they are given."""
    return all(_is_bounded(program.jaxpr) for program in programs if program is not None)
