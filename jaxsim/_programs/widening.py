"""The pass that keeps sums and products of integers from wrapping on their way to a float.

`x["S"] * x["I"] * beta` overflows int32 for a small town. Each such integer is also computed in
floats, and those take its place if it has wrapped.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .._core import checks
from .._execution.evaluator import Evaluator, Rule, into_call

_ARITHMETIC: dict[str, Callable[..., Array]] = {
    "add": lambda x, y, **_: x + y,
    "sub": lambda x, y, **_: x - y,
    "mul": lambda x, y, **_: x * y,
    "square": lambda x, **_: x * x,
    "integer_pow": lambda x, y, **_: x**y,
    "reduce_sum": lambda x, axes, **_: x.sum(axes),
    "reduce_prod": lambda x, axes, **_: x.prod(axes),
    "cumsum": lambda x, axis, reverse, **_: lax.cumsum(x, axis, reverse),
    "dot_general": lambda x, y, dimension_numbers, **_: lax.dot_general(x, y, dimension_numbers),
}


class _Wide(NamedTuple):
    wrapped: Array
    rough: Array

    def has_wrapped(self) -> Array:
        """It is then off by its whole range, which is far more than a float's rounding."""
        distance = abs(self.rough - self.wrapped.astype(self.rough.dtype))
        return distance > float(np.iinfo(self.wrapped.dtype).max)


def _rough(x: Any) -> Array:
    return x.rough if isinstance(x, _Wide) else jnp.asarray(x).astype(checks.float_dtype())


class _Widening(Evaluator):
    """It carries whether an integer that has wrapped was used as an integer, or None."""

    rules: ClassVar[dict[str, Rule]] = {"jit": into_call}

    def _plain(self, x: Any) -> Any:
        if not isinstance(x, _Wide):
            return x
        wrapped = x.has_wrapped().any()
        self.carried = wrapped if self.carried is None else self.carried | wrapped
        return x.wrapped

    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, plainly = equation.primitive.name, functools.partial(super().apply, equation)
        if name in self.rules:
            return plainly(inputs)
        if name in _ARITHMETIC and _gives(equation, np.signedinteger):
            (wrapped,) = plainly([x.wrapped if isinstance(x, _Wide) else x for x in inputs])
            return [_Wide(wrapped, _ARITHMETIC[name](*map(_rough, inputs), **equation.params))]
        if name == "convert_element_type" and isinstance(x := inputs[0], _Wide):
            (cast,) = plainly([x.wrapped])
            if cast.dtype == x.wrapped.dtype:
                return [x._replace(wrapped=cast)]
            if _gives(equation, jnp.floating):
                return [jnp.where(x.has_wrapped(), x.rough.astype(cast.dtype), cast)]
        return plainly(list(map(self._plain, inputs)))


def _gives(equation: JaxprEqn, kind: Any) -> bool:
    return jnp.issubdtype(equation.outvars[0].aval.dtype, kind)  # type: ignore[attr-defined]


def without_overflow(function: Callable[[], Array]) -> tuple[Array, Array | None]:
    """The floats `function()`, and whether an integer in it has wrapped beyond repair, or None."""
    widening = _Widening()
    (result,) = widening.run(jax.make_jaxpr(function)(), [])
    return result, widening.carried
