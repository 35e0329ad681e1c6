"""Long formulas of an index, worked out for a few indices at once.

A cipher or a polynomial is a chain of steps that each wait for the last, and a CPU cannot look
far enough ahead to start on the next vector. LLVM would interleave vectors, but only at an option
of the whole process. So the formula is written out for a few neighbours, their steps alternating.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from . import layout, plan

# How many neighbours are worked out at once, an even number.
_COPIES = 4
# How many operations of one copy come together, before those of the next copy.
_RUN_LENGTH = 8
# The copies switch only after these, since XLA ends a fusion at a costly value with two uses.
_CHEAP = {lax.add_p, lax.sub_p, lax.mul_p, lax.xor_p}


class _Copies(tuple[Any, ...]):
    """A value that differs between the copies."""


def _alternate(
    program: core.ClosedJaxpr, given: Sequence[Any], never: Array, steps: Iterator[int]
) -> list[Any]:
    """Run `program` with its calls inlined. A step that sees `_Copies` is taken for each."""
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *given], strict=True))

    def read(names: Sequence[Any]) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else known[x] for x in names]

    for equation in jaxpr.eqns:
        inputs = read(equation.invars)
        if body := equation.params.get("jaxpr") or equation.params.get("call_jaxpr"):
            results = _alternate(body, inputs, never, steps)
        else:
            results = [_step(equation, inputs, never, steps)]
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _step(equation: core.JaxprEqn, inputs: list[Any], never: Array, steps: Iterator[int]) -> Any:
    names: list[Any] = [*equation.invars, *equation.outvars]
    with jax.enable_x64(any(x.aval.dtype.itemsize == 8 for x in names)):
        if not any(isinstance(x, _Copies) for x in inputs):
            return equation.primitive.bind(*inputs, **equation.params)
        spread = (x if isinstance(x, _Copies) else itertools.repeat(x) for x in inputs)
        copies = [
            equation.primitive.bind(*x, **equation.params) for x in zip(*spread, strict=False)
        ]
        if (
            equation.primitive not in _CHEAP
            or copies[0].shape != never.shape
            or next(steps) % _RUN_LENGTH
        ):
            return _Copies(copies)
        # XLA emits a value just before its first use. A false dependency of each copy on the next
        # makes it emit them all here.
        following = copies[1:] + copies[:1]
        return _Copies(lax.select(never, *pair) for pair in zip(following, copies, strict=True))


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

    @jax.jit  # or each branch and loop around it would trace it again
    def rows() -> Array:
        row, column = (lax.broadcasted_iota(np.uint32, grid, axis) for axis in (0, 1))
        firsts, shifts = row * np.uint32(width), _Copies(np.arange(width, dtype=np.uint32))
        # LLVM can prove this condition false and removes the selects on it, but XLA cannot.
        (copies,) = _alternate(program, [firsts, shifts], firsts & 1 == 1, itertools.count(1))
        result = copies[0]
        for k in range(1, width):
            result = jnp.where(column == k, copies[k], result)
        return result

    # The result is flattened in a kernel of its own, so that its consumer can overwrite it.
    return layout.materialize(lambda: layout.materialize(rows).ravel())[:count].reshape(shape)
