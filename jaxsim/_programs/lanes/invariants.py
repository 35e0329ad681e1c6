"""Computing what no replica or step can change just once, before the kernel.

That may be a sampler's table, or any function of a large array of parameters.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, set_current_trace, take_current_trace

from ..._execution.structure import bind, inner_equations


class Invariants:
    """Make it in the trace around the kernel. The kernel then closes over what it computes."""

    def __init__(self) -> None:
        with take_current_trace() as trace:
            self.trace = trace
        # For the identity of each invariant: itself, to keep it alive, and its value out there.
        self.known: dict[int, tuple[Any, Any]] = {}

    def add(self, values: Sequence[Any], outside: Sequence[Any]) -> None:
        self.known.update((id(x), (x, y)) for x, y in zip(values, outside, strict=True))

    def holds(self, x: Any) -> bool:
        return id(x) in self.known or not isinstance(x, jax.core.Tracer)

    def evaluate(self, equation: JaxprEqn, inputs: list[Any], is_cheap: bool) -> list[Any]:
        """The equation's results, or none if it must run inside the kernel."""
        if equation.effects or not all(map(self.holds, inputs)):
            return []
        # A loop might never end, in a branch that is never taken.
        if any(x.primitive.name == "while" for x in (equation, *inner_equations(equation))):
            return []
        with set_current_trace(self.trace):
            outside = bind(equation, [self.known.get(id(x), (x, x))[1] for x in inputs])
        # A kernel of its own would take longer to compile, so cheap work is done inside as well.
        # The copy outside is then dead code, unless something costly follows from it.
        results = bind(equation, inputs) if is_cheap else outside
        self.add(results, outside)
        return results
