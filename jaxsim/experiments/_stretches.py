"""Replicas that each take one stretch of a generator's sequence."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._core.tracing import tracing
from ..batch import _engine
from ..batch._job import Job
from ..batch._program import Pace
from ..generators._bits import Bits
from ..generators._operations import advance_far, check_capacity
from ..generators._state import State
from ..laws._integers import below


def choices_per_uniform(state: State, options: int, most: int) -> int:
    """A classical generator makes one choice from each uniform, so that its faults show."""
    count = 1
    while state.divisible and count < most and options ** (count + 1) <= 2**32:
        count += 1
    return count


def choices(bits: Bits, options: int, count: int) -> list[Array]:
    """The first `count` digits of each uniform in base `options`."""
    number = below(bits, jnp.uint32(options**count - 1))
    return [number // np.uint32(options**place) % options for place in reversed(range(count))]


@pytree
class _Kernel:
    state: State
    arguments: tuple[Any, ...]
    simulate: Callable[..., Any] = static()
    length: int = static()

    def __call__(self, first: Limbs, size: int) -> Any:
        start = self.state.jump(first, self.length * self.state.outputs_per_uniform)
        return self.simulate(start.blocks(size, self.length), *self.arguments)


def run_stretches(
    state: State,
    simulate: Callable[..., Any],
    arguments: tuple[Any, ...],
    count: int,
    how: _engine.Options,
    *,
    length: int,
    example: Any,
    chunk: int,
    settings: dict[str, Any],
) -> tuple[State, Any]:
    """`simulate(states, *arguments)` for `count` states, `length` uniforms apart.

    `simulate` must be hashable. The state that is returned stands after the last stretch.
    """
    check_capacity(state, count * length)
    job = Job.giving(
        example, _Kernel(state, arguments, simulate, max(length, 1)), summarise=False, keep=True
    )
    totals = _engine.run(state, job, count, how, Pace(chunk), settings)
    values = totals.values if tracing() else jax.device_put(totals.values)
    return advance_far(state, count * length * state.outputs_per_uniform), values
