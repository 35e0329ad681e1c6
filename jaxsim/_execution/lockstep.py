"""Long formulas of an index, worked out for a few indices at once.

A cipher or a polynomial is a chain of steps that each wait for the last, and a CPU cannot look
far enough ahead to start on the next vector. LLVM would interleave vectors, but only at an option
of the whole process. So the formula is written out for a few neighbours, their steps alternating.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .._core.marks import Mark, mark, mark_p
from .._core.tracing import inside_program
from . import control, layout, plan
from .evaluator import Evaluator, into_call
from .structure import bind, called

# How many neighbours are worked out at once, an even number.
_COPIES = 4
# How many operations of one copy come together, before those of the next copy.
_RUN_LENGTH = 8
# The copies switch only after these, since XLA ends a fusion at a costly value with two uses.
_CHEAP = {lax.add_p, lax.sub_p, lax.mul_p, lax.xor_p}


class _Copies(tuple[Any, ...]):
    """A value that differs between the copies."""


class _Alternating(Evaluator):
    """Runs a formula with its calls inlined. An operation that sees `_Copies` is done for each."""

    def __init__(self, never: Array) -> None:
        self.never, self.steps = never, itertools.count(1)

    def apply(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        if called(equation) is not None:
            return into_call(self, equation, inputs)
        if equation.primitive is mark_p:
            return inputs
        if not any(isinstance(x, _Copies) for x in inputs):
            return bind(equation, inputs)
        spread = (x if isinstance(x, _Copies) else itertools.repeat(x) for x in inputs)
        copies = [bind(equation, list(x))[0] for x in zip(*spread, strict=False)]
        if (
            equation.primitive not in _CHEAP
            or copies[0].shape != self.never.shape
            or next(self.steps) % _RUN_LENGTH
        ):
            return [_Copies(copies)]
        # XLA emits a value just before its first use. A false dependency of each copy on the next
        # makes it emit them all here.
        pairs = zip(copies[1:] + copies[:1], copies, strict=True)
        return [_Copies(lax.select(self.never, *pair) for pair in pairs)]


def _in_a_branch(compute: Callable[[], Array]) -> Array:
    """`layout.materialize`, and XLA cannot move the false conditions out of an enclosing loop."""
    always, blank = lax.optimization_barrier(jnp.asarray(True)), jax.eval_shape(compute)
    return control.branch(always, compute, lambda: jnp.zeros(blank.shape, blank.dtype))


def is_worthwhile(shape: tuple[int, ...]) -> bool:
    """Whether so many elements repay the longer compilation."""
    return math.prod(shape) >= plan.current().lockstep_draws


def tabulated(formula: Callable[[Array, Any], Array], shape: tuple[int, ...]) -> Array:
    """The values of `formula` at 0, 1, 2, ... in row-major order.

    `formula(indices, shift)` is the value at the sum of a uint32 array and a scalar. It is
    elementwise, with no other array, loop, branch or derivative, and uses a quotient only once.
    """
    count, width = math.prod(shape), _COPIES
    # A row holds neighbours. Each of its columns works them all out, which LLVM then does once.
    grid = (-(-count // width), width)
    with layout.keep_fused(True):
        program = jax.make_jaxpr(formula)(jax.ShapeDtypeStruct(grid, np.uint32), np.uint32(0))

    # Without jit, each branch and loop around this function would trace it again.
    @jax.jit
    def rows() -> Array:
        row, column = (lax.broadcasted_iota(np.uint32, grid, axis) for axis in (0, 1))
        firsts, shifts = row * np.uint32(width), _Copies(np.arange(width, dtype=np.uint32))
        # LLVM can prove this condition false and removes the selects on it, but XLA cannot.
        (copies,) = _Alternating(firsts & 1 == 1).run(program, [firsts, shifts])
        result = copies[0]
        for k in range(1, width):
            result = jnp.where(column == k, copies[k], result)
        return result

    # The result is flattened in a kernel of its own, so that its consumer can overwrite it.
    found = _in_a_branch(lambda: _in_a_branch(rows).ravel())[:count].reshape(shape)
    if not inside_program.value:
        return found
    # A model may run in a kernel, where lockstep would have no vectors.
    plain = layout.materialize(lambda: formula(jnp.arange(count, dtype=np.uint32), np.uint32(0)))
    return mark(Mark.EITHER, found, plain.reshape(shape))[0]
