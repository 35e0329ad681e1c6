"""Making the draws of a loop for a block of iterations at once, in the lanes of a vector.

It works on any loop in which a generator's counter moves by itself, whatever the rest of the carry
does. So it serves the engine's loop over the steps and the user's own loops alike.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import limbs
from ..._execution import control, layout
from ..._execution.evaluator import Evaluator, into_call
from ..._execution.structure import (
    bind,
    equations,
    inner_equations,
    opened,
    scan_inputs,
    while_inputs,
)
from ..draws import counters_in_carry, draws_inside
from ..lanes.evaluation import Lanes
from ..lanes.indexing import AS_GIVEN
from ..lanes.shapes import Unsupported
from ..splitting import Policy, split_draws
from .patches import Patched

# The iterations in a block, and how many if the loop's length is not known.
_SHORTEST, _LONGEST, _USUAL = 8, 256, 64
# A loop of up to so many iterations draws in the blocks of the loop around it.
_UNROLLED = 4
# A draw with more elements than this fills the vectors by itself.
_FEW = 32


def _call(closed: Any, *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(*opened(closed), *inputs)


def _extrapolated(first: list[Array], second: list[Array], steps: Array) -> list[Array]:
    """Counters after so many `steps`. Two neighbouring words are taken for one of 64 bits."""
    if not first:
        return []
    if [x.dtype for x in first[:2]] != [np.uint32] * 2:
        own = [first[0] + (second[0] - first[0]) * steps.astype(first[0].dtype)]
    else:
        stride = limbs.subtract(tuple(second[:2]), tuple(first[:2]))
        leap = limbs.multiply(stride, (steps.astype(np.uint32),), 2)
        own = list(limbs.add(tuple(first[:2]), leap))
    return own + _extrapolated(first[len(own) :], second[len(own) :], steps)


def _stacked(draws: list[Array]) -> list[Array]:
    """One table for each dtype. XLA's loops store a pointer to each array at every iteration."""
    dtypes = dict.fromkeys(x.dtype for x in draws)
    rows = [x.reshape(-1, x.shape[-1]) for x in draws]
    return [jnp.concat([x for x in rows if x.dtype == dtype]) for dtype in dtypes]


def _unstacked(columns: list[Array], draws: list[Array]) -> list[Array]:
    """One iteration's `draws`, from its column of each table."""
    left, found = {x.dtype: x for x in columns}, []
    for x in draws:
        own, left[x.dtype] = jnp.split(left[x.dtype], [x.size // x.shape[-1]])
        found.append(own.reshape(x.shape[:-1]))
    return found


def _block_for(length: int | None) -> int:
    blocks = -(-(length or _USUAL) // _LONGEST)
    return _SHORTEST * -(-(length or _USUAL) // (blocks * _SHORTEST))


def _in_blocks(
    own: Any,
    goes_on: Callable[[list[Any]], Any],
    body: Callable[[list[Any]], list[Any]],
    carry: list[Any],
    places: list[int],
    block: int,
) -> list[Any] | None:
    """A while loop whose words follow from the values at these `places` in its `carry`."""

    def parted(carry: list[Any]) -> tuple[list[Any], list[Any]]:
        return [carry[i] for i in places], [x for i, x in enumerate(carry) if i not in places]

    def joined(state: list[Any], rest: list[Any]) -> list[Any]:
        states, others = iter(state), iter(rest)
        return [next(states if i in places else others) for i in range(len(carry))]

    memory, (state, first) = own.memory, parted(carry)
    state = memory.packed(state)
    types = [jax.ShapeDtypeStruct(x.shape, Patched.of(x).base.dtype) for x in first]
    split = split_draws(lambda *x: parted(body(joined(*x))), state, types, policy=Policy.ALONE)
    if split is None or max(x.size for x in split.draws) > _FEW:
        return None
    moving = [i for i, moves in enumerate(split.moving) if moves]

    def with_counters(counters: list[Any]) -> list[Any]:
        return list((dict(enumerate(state)) | dict(zip(moving, counters, strict=True))).values())

    def following(counters: list[Any]) -> tuple[list[Any], list[Any]]:
        after, draws = split.draw(with_counters(counters))
        return [after[i] for i in moving], draws

    start = [state[i] for i in moving]
    drawing, advance = (jax.make_jaxpr(f)(start) for f in (following, lambda x: following(x)[0]))
    step = jax.make_jaxpr(split.rest)(split.draws, types)
    test = jax.make_jaxpr(lambda x, rest: goes_on(joined(with_counters(x), rest)))(start, types)

    def is_going(counters: list[Any], rest: list[Any]) -> Any:
        return own.run(test, counters + memory.unpacked(rest, first))[0]

    def one_block(loop: tuple[list[Any], list[Any]]) -> tuple[list[Any], list[Any]]:
        second, lanes = own.run(advance, loop[0]), Lanes(block, own.invariants)
        numbers = jnp.arange(block + 1, dtype=np.int32)
        guesses = layout.materialize(lambda: _extrapolated(loop[0], second, numbers))
        found = lanes.run(drawing, [x[:-1] for x in guesses])
        found = list(map(lanes.spread, found, drawing.jaxpr.outvars))
        # The block ends early if a counter does not move as was guessed.
        wrong = sum((x != y[1:]).astype(np.int32) for x, y in zip(found, guesses, strict=False))
        ends = jnp.where(wrong > 0, numbers[1:], block).astype(np.uint32)
        count, made = control.least(ends), found[len(moving) :]
        tables = layout.materialize(lambda: _stacked(made))

        def at(arrays: list[Array], number: Array) -> list[Array]:
            return [lax.dynamic_index_in_dim(x, number, -1, False, **AS_GIVEN) for x in arrays]

        def one_step(inner: tuple[Array, list[Any]]) -> tuple[Array, list[Any]]:
            given = _unstacked(at(tables, inner[0]), made) + memory.unpacked(inner[1], first)
            return inner[0] + 1, memory.packed(own.run(step, given))

        def within(inner: tuple[Array, list[Any]]) -> Array:
            """The first step is always taken, since XLA may round two copies of a test apart."""
            number, rest = inner
            return (number == 0) | ((number < count) & is_going(at(guesses, number), rest))

        taken, rest = lax.while_loop(within, one_step, (jnp.uint32(0), loop[1]))
        return memory.packed(own.run(advance, at(guesses, taken - 1))), rest

    try:
        last = lax.while_loop(lambda x: is_going(*x), one_block, (start, memory.before_loop(first)))
    except Unsupported:
        return None
    return joined(with_counters(last[0]), memory.unpacked(last[1], first))


def _is_short(equation: Any) -> bool:
    return equation.primitive.name == "scan" and 0 < equation.params["length"] <= _UNROLLED


class _Unrolling(Evaluator):
    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        if _is_short(equation) and draws_inside(equation):
            (constants, carry, rows), stacked = scan_inputs(equation, inputs), list[Any]()
            order = slice(None, None, -1 if equation.params["reverse"] else 1)
            for i in range(equation.params["length"])[order]:
                new = self.run(equation.params["jaxpr"], constants + carry + [x[i] for x in rows])
                carry, stacked = new[: len(carry)], [*stacked, new[len(carry) :]]
            return carry + list(map(jnp.stack, zip(*stacked[order], strict=True)))
        is_call = equation.primitive.name == "jit" and any(
            map(_is_short, inner_equations(equation))
        )
        return into_call(self, equation, inputs) if is_call else bind(equation, inputs)


def _unrolled(closed: Any) -> Any:
    """A loop's body, with its own short loops written out if they draw."""
    if not any(_is_short(x) and draws_inside(x) for x in equations(opened(closed)[0])):
        return closed
    return jax.make_jaxpr(lambda *x: _Unrolling().run(closed, x))(*closed.in_avals)


def _while_ahead(own: Any, equation: Any, inputs: list[Any]) -> list[Any] | None:
    for_condition, for_body, carry = while_inputs(equation, inputs)
    body = _unrolled(equation.params["body_jaxpr"])
    if not (places := counters_in_carry(opened(body)[0], for_body, carry)):
        return None
    return _in_blocks(
        own,
        lambda x: _call(equation.params["cond_jaxpr"], *for_condition, *x)[0],
        lambda x: _call(body, *for_body, *x),
        carry,
        places,
        _block_for(None),
    )


def _scan_ahead(own: Any, equation: Any, inputs: list[Any]) -> list[Any] | None:
    (constants, carry, rows), length = scan_inputs(equation, inputs), equation.params["length"]
    if length <= _UNROLLED:
        return None
    closed = _unrolled(equation.params["jaxpr"])
    if not (places := counters_in_carry(opened(closed)[0], constants, carry)):
        return None

    def body(loop: list[Any]) -> list[Any]:
        *old, number = loop
        at = length - 1 - number if equation.params["reverse"] else number
        new = _call(closed, *constants, *old[: len(carry)], *control.gather(rows, at))
        pairs = zip(old[len(carry) :], new[len(carry) :], strict=True)
        return [*new[: len(carry)], *(control.update_index(*x, at, 0) for x in pairs), number + 1]

    stacked = [jnp.zeros(x.aval.shape, x.aval.dtype) for x in equation.outvars[len(carry) :]]
    first = [*carry, *stacked, jnp.int32(0)]
    found = _in_blocks(own, lambda x: x[-1] < length, body, first, places, _block_for(length))
    return found and found[:-1]


def drawing_ahead(own: Any, equation: Any, inputs: list[Any]) -> list[Any] | None:
    """The results of a loop in the pass `own`, or None if its draws cannot be made ahead."""
    ahead = _while_ahead if equation.primitive.name == "while" else _scan_ahead
    return ahead(own, equation, inputs) if draws_inside(equation) else None
