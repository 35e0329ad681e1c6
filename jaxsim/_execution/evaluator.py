"""Running a jaxpr equation by equation, so that a pass can change what some of them do."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import Jaxpr, JaxprEqn

from .structure import allowing_wide_types, bind, called, opened, read, scan_inputs, while_inputs

# From the evaluator, an equation and the values of its inputs, the values of its results.
Rule = Callable[[Any, JaxprEqn, list[Any]], list[Any]]
# The folders of JAX and of jaxsim.
LIBRARIES = tuple(f"{x}{os.sep}" for x in (Path(jax.__file__).parent, Path(__file__).parents[1]))


class Evaluator:
    """A pass is a subclass with a table of `rules`, which has the primitives' names for keys.

    An equation without a rule runs unchanged. The rules below lead a pass into calls, branches and
    loops, and take its pytree `carried` through them.
    """

    rules: ClassVar[Mapping[str, Rule]] = {}
    carried: Any = None
    # Whether it is inside a function of JAX's or of ours, where the caller's line says more.
    in_library = False

    def run(self, closed: Any, inputs: Sequence[Any]) -> list[Any]:
        """The results of a jaxpr that has its constants with it, or has none."""
        jaxpr, constants = opened(closed)
        return self.evaluate(jaxpr, [*constants, *inputs])

    def evaluate(self, jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
        """The `inputs` start with the constants."""
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
        for equation in jaxpr.eqns:
            with _as_traced(equation, self.in_library):
                results = self.apply(equation, self.read(values, equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return self.read(values, jaxpr.outvars)

    def read(self, values: dict[Any, Any], atoms: Sequence[Any]) -> list[Any]:
        return read(values, atoms)

    def apply(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        rule = self.rules.get(equation.primitive.name)
        return bind(equation, inputs) if rule is None else rule(self, equation, inputs)

    def carrying(self, closed: Any, inputs: Sequence[Any], carried: Any) -> tuple[list[Any], Any]:
        """`run` inside a branch or a loop, with the value of `carried` before it and after."""
        self.carried = carried
        return self.run(closed, inputs), self.carried


@contextlib.contextmanager
def _as_traced(equation: JaxprEqn, keeps_line: bool) -> Iterator[None]:
    """The equation's own settings, and its line of source for any error."""
    line = source_info_util.user_context(None if keeps_line else equation.source_info.traceback)
    with line, equation.ctx.manager, allowing_wide_types(equation):
        yield


def into_call(self: Evaluator, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    closed, before = called(equation), self.in_library
    self.in_library |= (opened(closed)[0].debug_info.func_filename or "").startswith(LIBRARIES)
    try:
        return self.run(closed, inputs)
    finally:
        self.in_library = before


def into_cond(self: Evaluator, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    branches = [
        functools.partial(self.carrying, x, inputs[1:]) for x in equation.params["branches"]
    ]
    if platforms := equation.params.get("branches_platforms"):
        # The branch for another platform might not compile on this one.
        pairs = zip(platforms, branches, strict=True)
        named = {name: branch for names, branch in pairs for name in names or ["default"]}
        results, self.carried = lax.platform_dependent(self.carried, **named)
    else:
        results, self.carried = lax.switch(inputs[0], branches, self.carried)
    return results


def into_scan(self: Evaluator, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    constants, carry, rows = scan_inputs(equation, inputs)

    def body(old: tuple[list[Any], Any], row: list[Any]) -> Any:
        results, carried = self.carrying(equation.params["jaxpr"], constants + old[0] + row, old[1])
        return (results[: len(carry)], carried), results[len(carry) :]

    (last, self.carried), stacked = lax.scan(
        body, (carry, self.carried), rows, **scan_options(equation)
    )
    return last + stacked


def scan_options(equation: JaxprEqn) -> dict[str, Any]:
    return {option: equation.params[option] for option in ("length", "reverse", "unroll")}


def into_while(self: Evaluator, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """What the condition adds to `carried` is lost. A loop under the user's vmap is unchanged."""
    for_condition, for_body, carry = while_inputs(equation, inputs)
    condition, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    if condition.out_avals[0].ndim:
        return bind(equation, inputs)
    last, self.carried = lax.while_loop(
        lambda old: self.carrying(condition, for_condition + old[0], old[1])[0][0],
        lambda old: self.carrying(body, for_body + old[0], old[1]),
        (carry, self.carried),
    )
    return last
