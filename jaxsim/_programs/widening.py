"""The pass that computes a formula in float64 where its own dtypes would fail it.

`x["S"] * x["I"] * beta` overflows int32 for a small town. So an integer that might overflow is held
in a float64, which is exact up to 2**53, until it becomes a float itself. Floats are widened only
on request, since that is slower and changes their last digits. See `precision.py`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.reporting import internal
from .._execution.evaluator import Evaluator, into_call, into_cond, into_scan, into_while
from .._execution.structure import bind, called, opened, variables

_WIDE = np.dtype(np.float64)
_SUMS = {"add", "add_any", "sub", "reduce_sum", "cumsum", "scatter-add", "scatter-sub"}
_PRODUCTS = {"mul", "square", "integer_pow", "reduce_prod", "cumprod", "dot_general", "scatter-mul"}
# These mean the same for a whole number in a float as for an integer.
_EITHER = frozenset(
    """abs broadcast_in_dim clamp concatenate copy cummax cummin div eq ge gt le lt max min ne neg
    pad reduce_max reduce_min rem reshape rev scatter scatter-max scatter-min select_n sign slice
    split squeeze stack stop_gradient tile transpose unstack dynamic_slice dynamic_update_slice
    gather jaxsim_read_first""".split()  # noqa: SIM905
)
# JAX can lower these in float64 while x64 is off. Any other function keeps its own precision.
_OF_FLOATS = frozenset(
    """acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh digamma erf exp exp2 expm1 floor
    is_finite lgamma log log1p logistic pow round rsqrt sin sinh sqrt tan tanh""".split()  # noqa: SIM905
)
_CONTROL = {"cond": into_cond, "scan": into_scan, "while": into_while}
# From an equation, its inputs and its result: whether that may be inaccurate, or None if it cannot.
Watch = Callable[[Any, list[Any], Any], Any]


class Flags(NamedTuple):
    # Whether a value did not fit where it had to, so that the result is wrong.
    is_lost: Any
    # Whether the `watch` has held.
    is_in_doubt: Any


def _is_integer(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.signedinteger)


def _is_wide(x: Any, atom: Any) -> bool:
    return getattr(x, "dtype", None) == _WIDE != atom.aval.dtype


def _indices(equation: Any) -> Sequence[int]:
    """The places of the inputs that choose among the values of the others."""
    name, count = equation.primitive.name, len(equation.invars)
    if name.startswith(("dynamic_", "gather")):
        return range(1 + (name == "dynamic_update_slice"), count)
    return [1] if name.startswith("scatter") else [0] if name in ("select_n", "cond") else []


@jax.jit
@internal
def _divided(top: Array, bottom: Array) -> Array:
    """Checkify's test for a zero cannot take a float64 while x64 is off, so this is hidden."""
    return lax.div(top, bottom)


def _in_float64(equation: Any, inputs: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name in ("div", "rem") and _is_integer(equation.outvars[0]):
        quotient = jnp.trunc(_divided(*inputs))
        return [quotient if name == "div" else lax.sub(inputs[0], lax.mul(quotient, inputs[1]))]
    if name == "div":
        return [_divided(*inputs)]
    if name.startswith("scatter"):  # its own way to combine two values has the old dtype
        scatter = getattr(lax, name.replace("-", "_"))
        return [scatter(*inputs, params["dimension_numbers"], mode=params["mode"])]
    dtypes = {x: _WIDE for x in ("preferred_element_type", "out_dtype") if params.get(x)}
    return bind(equation.replace(params=params | dtypes), inputs)


@dataclasses.dataclass
class _Widening(Evaluator):
    """A value is *wide* if it is a float64 and its variable is not. The pass carries `Flags`."""

    floats: bool
    watch: Watch | None
    # The flags that some equation may set.
    used: set[str] = dataclasses.field(default_factory=set)

    def _flag(self, name: str, mask: Any) -> None:
        if mask is not None:
            self.used.add(name)
            self.carried = self.carried._replace(**{name: getattr(self.carried, name) | mask.any()})

    def _can_widen(self, atom: Any) -> bool:
        return _is_integer(atom) or (self.floats and atom.aval.dtype == np.float32)

    def _wide(self, x: Any, atom: Any) -> Any:
        with jax.enable_x64():
            return lax.convert_element_type(x, _WIDE) if self._can_widen(atom) else x

    def _narrow(self, x: Any, atom: Any) -> Any:
        if not _is_wide(x, atom):
            return x
        with jax.enable_x64():
            if _is_integer(atom):
                self._flag("is_lost", ~(abs(x) <= np.iinfo(atom.aval.dtype).max))
            return lax.convert_element_type(x, atom.aval.dtype)

    def carrying(self, closed: Any, inputs: Sequence[Any], carried: Any) -> tuple[list[Any], Any]:
        """All that can be is wide after a branch or a round of a loop, so that types agree."""
        results, carried = super().carrying(closed, inputs, carried)
        return list(map(self._wide, results, opened(closed)[0].outvars)), carried

    def _converted(self, equation: Any, x: Any) -> list[Any] | None:
        source, target = equation.invars[0], equation.outvars[0]
        if self._can_widen(target) and (_is_wide(x, source) or not _is_integer(target)):
            x = lax.convert_element_type(x, _WIDE)
            return [jnp.trunc(x) if _is_integer(target) and not _is_integer(source) else x]
        if _is_wide(x, source) and not jnp.issubdtype(target.aval.dtype, jnp.integer):
            return [lax.convert_element_type(x, target.aval.dtype)]
        return None

    def _widened(self, equation: Any, inputs: list[Any]) -> list[Any] | None:
        """The results in float64, or None if the equation need not or cannot give those."""
        name, atoms, indices = equation.primitive.name, equation.invars, _indices(equation)
        if name == "convert_element_type":
            return self._converted(equation, inputs[0])
        values = [
            pair for i, pair in enumerate(zip(inputs, atoms, strict=True)) if i not in indices
        ]
        if name in _CONTROL:
            is_possible = name != "while" or not equation.params["cond_jaxpr"].out_avals[0].ndim
            is_wanted = True
        else:
            is_possible = name in _SUMS | _PRODUCTS | _EITHER | _OF_FLOATS
            is_possible &= all(self._can_widen(atom) for _, atom in values)
            is_possible &= name != "scatter" or equation.params["update_jaxpr"] is None
            # A sum of counts cannot overflow 64 bits, and float64 might round it.
            may_overflow = name in _PRODUCTS or (name in _SUMS and atoms[0].aval.dtype.itemsize < 8)
            is_wanted = may_overflow or any(_is_wide(x, y) or not _is_integer(y) for x, y in values)
        if not (is_possible and is_wanted):
            return None
        pairs = enumerate(zip(inputs, atoms, strict=True))
        inputs = [(self._narrow if i in indices else self._wide)(*pair) for i, pair in pairs]
        if name in _CONTROL:
            return _CONTROL[name](self, equation, inputs)
        return _in_float64(equation, inputs)

    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if called(equation) is not None and name != "custom_vmap_call":
            return into_call(self, equation, inputs)
        with jax.enable_x64():
            results = self._widened(equation, inputs)
            if name == "div" and results is not None and self.floats:
                self._flag("is_lost", hides_overflow(*map(self._wide, inputs, equation.invars)))
        if results is None:
            results = bind(equation, list(map(self._narrow, inputs, equation.invars)))
        if name == "shift_right_logical" and _is_integer(equation.invars[0]):
            # Only JAX's power of two integers makes this, and reads just six bits of the exponent.
            exponent = self._narrow(inputs[0], equation.invars[0])
            self._flag("is_lost", jnp.asarray((exponent < 0) | (exponent > 63)))
        if self.watch and variables(equation.invars) and name not in _CONTROL and results:
            with jax.enable_x64():
                self._flag("is_in_doubt", self.watch(equation, inputs, results[0]))
        return results


def hides_overflow(top: Any, bottom: Any) -> Any:
    """Whether a quotient is 0 only because its denominator has just overflowed."""
    return jnp.isinf(bottom) & (abs(top) > float(np.finfo(bottom.dtype).max) * 2.0**-60)


def all_widened(closed: Any, floats: bool, watch: Watch | None = None) -> tuple[list[Any], Flags]:
    """The results of a jaxpr without inputs, and the flags, with None for one that cannot be set.

    With `floats`, those are widened too.
    """
    widening = _Widening(floats, watch)
    widening.carried = Flags(*[jnp.asarray(False)] * 2)
    results = list(map(widening._narrow, widening.run(closed, []), closed.jaxpr.outvars))
    flags = widening.carried._asdict().items()
    return results, Flags(*(x if name in widening.used else None for name, x in flags))


def widened(closed: Any, floats: bool, watch: Watch | None = None) -> tuple[Array, Any]:
    """The one float result, which is NaN if it is wrong beyond repair, and `is_in_doubt`."""
    (result,), (is_lost, is_in_doubt) = all_widened(closed, floats, watch)
    return result if is_lost is None else jnp.where(is_lost, np.nan, result), is_in_doubt
