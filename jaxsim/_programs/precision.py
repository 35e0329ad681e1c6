"""Computing a user's formula again in float64, where float32 would give a wrong number.

The formula first runs as it was written, under a watch for the operations that can go wrong. Only
if one has does it run again. Its first result stays unless the second differs by more than
rounding, so a model that float32 serves keeps its results and nearly all of its speed.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._core.tracing import traced
from .._execution import control
from .._execution.structure import equations, variables
from .widening import Watch, hides_overflow, widened

# Two factors within this range, or its inverse, cannot leave that of float32.
_LARGE = 2.0**60
# From here on a float32 is off by a thousandth, which would show in a log likelihood.
_COARSE = 2.0**14


class _Values:
    """A set of traced values, by their identity."""

    def __init__(self, values: Any = ()) -> None:
        self.held = {id(x): x for x in values}

    def add(self, value: Any) -> None:
        self.held[id(value)] = value

    def __contains__(self, value: Any) -> bool:
        return id(value) in self.held


def _is_extreme(x: Array) -> Array:
    return (abs(x) > _LARGE) | (abs(x) < 1 / _LARGE)


def _watching_range(is_widest: bool) -> Watch:
    """For a power that leaves the range of floats, or a product that does and is divided by.

    If the floats are the widest there are, it holds only where the result is surely wrong.
    """
    products = _Values()

    def watch(equation: Any, inputs: list[Any], result: Any) -> Any:
        name = equation.primitive.name
        is_power = name in ("pow", "square") or abs(equation.params.get("y", 0)) > 1
        is_product = name == "mul" and all(map(traced, inputs))
        if is_power or is_product or name == "exp" or any(x in products for x in inputs):
            products.add(result)
        is_division = name == "div" and inputs[1] in products
        if not checks.is_float(result.dtype):
            return None
        if is_widest:
            return hides_overflow(*inputs) if is_division else None
        if is_power:
            return _is_extreme(result) & (inputs[0] != 0)
        if is_division:
            return _is_extreme(inputs[1]) & (inputs[0] != 0)
        return None

    return watch


def _watching_cancellation(given: list[Any]) -> Watch:
    """For a sum that is far smaller than one of its terms, if that term is large and rounded."""
    exact, modest = _Values(given), _Values()

    def watch(equation: Any, inputs: list[Any], result: Any) -> Any:
        name = equation.primitive.name
        if name in ("log", "log1p"):
            modest.add(result)
        if name in ("convert_element_type", "slice", "squeeze") and inputs[0] in exact:
            exact.add(result)
        if name not in ("add", "sub", "reduce_sum") or result.dtype != np.float32:
            return None
        if all(x in exact or not traced(x) for x in inputs) or any(x in modest for x in inputs):
            return None
        size = jnp.max(abs(inputs[0]), equation.params.get("axes", ()), initial=0)
        return size > jnp.maximum(4 * abs(result), _COARSE)

    return watch


def _again_if(is_in_doubt: Array, closed: Any, first: Array, agree: Callable[..., Array]) -> Array:
    def again() -> Array:
        constants = [lax.stop_gradient(x) if traced(x) else x for x in closed.consts]
        second = widened(closed.replace(consts=constants), floats=True)[0]
        return jnp.where(is_in_doubt & ~agree(first, second), second, first)

    return control.shortcut(is_in_doubt, again, lambda: first)


def _has_overflowed(atom: Any) -> bool:
    if variables([atom]) or not checks.is_float(atom.aval.dtype):
        return False
    return bool(np.any(abs(np.asarray(atom.val, float)) > float(jnp.finfo(atom.aval.dtype).max)))


def without_overflow(name: str, function: Callable[[], Array]) -> Array:
    """The floats `function()`, as if nothing on the way could overflow, or else NaN.

    An error calls the function `name`.
    """
    closed = jax.make_jaxpr(function)()
    for equation in equations(closed.jaxpr):
        is_arithmetic = equation.primitive.name in ("add", "sub", "mul", "div")
        if is_arithmetic and any(map(_has_overflowed, equation.invars)):
            raise ValueError(
                f"a number in {name} is too large for {checks.float_dtype()}. Divide before you "
                "take a power, as in (P / K) ** n, or put the numbers in params"
            )
    first, is_in_doubt = widened(closed, floats=False, watch=_watching_range(checks.x64()))
    if is_in_doubt is None:
        return first
    if checks.x64():  # there is nothing wider
        return jnp.where(is_in_doubt, np.nan, first)
    is_in_doubt |= ~jnp.isfinite(first).all()
    return _again_if(is_in_doubt, closed, first, lambda a, b: abs(a - b) <= 1e-5 * abs(b))


def without_cancellation(function: Callable[[], Array]) -> Array:
    """The float `function()`, right to about a thousandth even if it is a sum of huge terms."""
    closed = jax.make_jaxpr(function)()
    watch = None if checks.x64() else _watching_cancellation(closed.consts)
    first, is_in_doubt = widened(closed, floats=False, watch=watch)
    if is_in_doubt is None:
        return first
    return _again_if(is_in_doubt, closed, first, lambda a, b: abs(a - b) <= 2e-3)
