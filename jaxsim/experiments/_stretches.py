"""Replicas that each take one stretch of a generator's sequence."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import batch
from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._core.tracing import tracing
from .._execution import plan
from .._execution.compiling import replicated
from .._programs.failures import possible_causes, run_noting_failures
from .._programs.program import Program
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


def blocks_to_run(steps: int, time: Array, block: int, budget: Array | None) -> int | Array:
    """Blocks of steps from `time` to the end, but at most `budget`. With None, the time is 0."""
    if budget is None:
        return -(-steps // block)
    return jnp.minimum(-(-(steps - time) // block), budget.astype(time.dtype))


@pytree
class Stretches:
    """The runner that gives replica i the `length` uniforms of `state` from i * `length` on.

    `runs(states, *arguments)` does the work. It is hashable, and can pause as this runner does.
    If there are `figures`, the runner gives those of each replica in place of its result.
    """

    state: State
    arguments: tuple[Any, ...]
    runs: Any = static()
    length: int = static()
    figures: Program | None = None

    def _states(self, first: Limbs, size: int) -> State:
        length = max(self.length, 1)
        return self.state.jump(first, length * self.state.outputs_per_uniform).blocks(size, length)

    def _outcome(self, values: Any) -> batch.Outcome:
        if self.figures is None:
            return batch.Outcome(values)
        one = functools.partial(run_noting_failures, self.figures, possible_causes(self.figures))
        figures, failures = jax.vmap(one)(values)
        return batch.Outcome(figures, failures=failures)

    def __call__(self, first: Limbs, size: int, count: Array) -> batch.Outcome:
        return self._outcome(self.runs(self._states(first, size), *self.arguments))

    def start(self, first: Limbs, size: int, count: Array) -> Any:
        return self.runs.start(self._states(first, size), *self.arguments)

    def advance(self, rows: Any, wanted: Array, budget: Array) -> Any:
        return self.runs.advance(rows, budget, *self.arguments)

    def remaining(self, rows: Any) -> Array:
        return jnp.maximum(self.runs.steps - rows.time, 0).astype(jnp.float32) / self.runs.steps

    def finish(self, rows: Any, first: Limbs, count: Array) -> batch.Outcome:
        return self._outcome(self.runs.finish(rows, *self.arguments))


def draws_in_a_slice() -> int:
    """The most uniforms that a chunk may take without coming back to Python."""
    return plan.current().round_operations // 64


class Experiment(NamedTuple):
    """A walk or an exchange whose arguments have been checked."""

    runner: Stretches
    replicas: int
    options: batch.Options
    # The shapes that the runner gives for one replica, and the public result for many of those.
    example: Any
    result: Callable[[Any], Any]
    # The usual chunk, and the draws of one replica, which decide whether a chunk runs in slices.
    chunk: int
    draws: int
    settings: dict[str, Any]

    def _totals(self, job: batch.Job) -> batch.Totals:
        state = self.runner.state
        check_capacity(state, self.replicas * self.runner.length)
        # A narrow chunk costs nearly as much as one that fills the processor's vectors.
        width = max(min(self.options.chunk or self.chunk, self.replicas), 8)
        pace = batch.Pace(
            self.chunk, first_slice=8 if width * self.draws > draws_in_a_slice() else None
        )
        identity = batch.Identity(state, self.settings)
        return batch.run(replicated(job), self.replicas, self.options, pace, identity)[0]

    def run(self) -> tuple[State, Any]:
        """The state after the last stretch, and the result with every replica in it."""
        values = self._totals(batch.Job.giving(self.example, self.runner, (), keep=True)).values
        state, uniforms = self.runner.state, self.replicas * self.runner.length
        result = self.result(values if tracing() else jax.device_put(values))
        return advance_far(state, uniforms * state.outputs_per_uniform), result

    def summarise(self, figures: Callable[[Any], Any]) -> tuple[Any, Any]:
        """The means and variances of `figures(result)`, in memory that does not grow."""

        def of_one(values: Any) -> Any:
            result = self.result(jax.tree.map(lambda x: x[None], values))
            return jax.tree.map(lambda x: x[0], figures(result))

        with self.options.as_on_devices():
            program = Program.trace("figures", of_one, self.example)
        shapes, causes = batch.shapes_of(program.example), possible_causes(program)
        statistics: list[Any] = [batch.MeanAndVariance(shapes)]
        statistics += [batch.Failures(shapes, causes)] if causes else []
        runner = dataclasses.replace(self.runner, figures=program)
        job = batch.Job.giving(program.example, runner, statistics)
        report = job.report(self._totals(job), self.replicas)
        if report.get("failed"):
            raise ValueError(report["causes"][0].partition(": ")[2])
        return job.structure.unflatten(report["mean"]), job.structure.unflatten(report["variance"])
