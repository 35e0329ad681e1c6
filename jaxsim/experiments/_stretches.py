"""Replicas that each take one stretch of a generator's sequence."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._core.tracing import tracing
from .._execution import plan
from ..batch import _engine
from ..batch._identity import Identity
from ..batch._job import Job
from ..batch._pace import Pace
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
    digits = []
    for _ in range(count - 1):
        quotient = lax.div(number, np.uint32(options))
        digits.append(number - quotient * np.uint32(options))
        number = quotient
    return [number, *digits[::-1]]


def blocks_to_run(steps: int, time: Array, block: int, turns: Array | None) -> int | Array:
    """Blocks of steps from `time` to the end, but at most `turns`. With None, the time is 0."""
    if turns is None:
        return -(-steps // block)
    return jnp.minimum(-(-(steps - time) // block), turns.astype(time.dtype))


@pytree
class _Kernel:
    """`runs` does the work, at once or in the `Stages` of the engine."""

    state: State
    arguments: tuple[Any, ...]
    runs: Any = static()
    length: int = static()

    def _states(self, first: Limbs, size: int) -> State:
        start = self.state.jump(first, self.length * self.state.outputs_per_uniform)
        return start.blocks(size, self.length)

    def __call__(self, first: Limbs, size: int) -> Any:
        return self.runs(self._states(first, size), *self.arguments)

    def start(self, first: Limbs, size: int) -> Any:
        return self.runs.start(self._states(first, size), *self.arguments)

    def advance(self, rows: Any, wanted: Array, turns: Array) -> Any:
        return self.runs.advance(rows, turns, *self.arguments)

    def left(self, rows: Any) -> Array:
        return jnp.maximum(self.runs.steps - rows.time, 0).astype(jnp.float32) / self.runs.steps

    def finish(self, rows: Any) -> Any:
        return self.runs.finish(rows, *self.arguments)


def run_stretches(
    state: State,
    runs: Any,
    arguments: tuple[Any, ...],
    count: int,
    how: _engine.Options,
    *,
    length: int,
    example: Any,
    chunk: int,
    draws: int,
    settings: dict[str, Any],
) -> tuple[State, Any]:
    """`runs(states, *arguments)` for `count` states, `length` uniforms apart.

    `runs` must be hashable. It runs in slices if the `draws` of each replica make a chunk long.
    The state that is returned stands after the last stretch.
    """
    check_capacity(state, count * length)
    job = Job.giving(
        example, _Kernel(state, arguments, runs, max(length, 1)), summarise=False, keep=True
    )
    sizes = plan.current()
    # A narrow chunk costs nearly as much as one that fills the processor's vectors.
    long = max(min(how.chunk or chunk, count), 8) * draws > sizes.unsliced_draws
    pace = Pace(chunk, slice=8 if long else None)
    totals, _ = _engine.run(job, count, how, pace, Identity(state, settings))
    values = totals.values if tracing() else jax.device_put(totals.values)
    return advance_far(state, count * length * state.outputs_per_uniform), values
