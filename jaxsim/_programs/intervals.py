"""The pass that bounds a function while its argument stays in an interval.

This is interval arithmetic: each operation gives bounds on its result from those on its inputs. The
bounds may be loose, but they close in as the interval shrinks, and no narrow peak can escape them.
They hold to rounding, if no integer wraps. A bound that is NaN says nothing.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._execution.evaluator import Evaluator, Rule, into_call, scan_options
from .._execution.structure import bind, inner_equations, scan_inputs
from .lanes.evaluation import CALLS, IDENTITIES
from .lanes.shapes import RULES as MOVES
from .lanes.shapes import Unsupported, naming_unsupported

# These never fall when an input rises. Any indices among their inputs must be fixed.
_RISING = """acosh add add_any asin asinh atan atanh cbrt ceil clamp cummax cummin cumsum erf
    erf_inv exp exp2 expm1 floor log log1p log2 logistic max min reduce_max reduce_min
    reduce_precision reduce_sum round sign sinh sqrt tanh jaxsim_read_first""".split()  # noqa: SIM905
_LOGICAL = "and", "or", "reduce_and", "reduce_or"
_FALLING = "acos", "erfc", "neg", "not", "rsqrt"


class Interval(NamedTuple):
    """A value that does not depend on the argument stays a plain array."""

    low: Any
    high: Any


def _of(x: Any) -> Interval:
    return x if isinstance(x, Interval) else Interval(x, x)


def _hull(points: Iterable[Any]) -> Interval:
    points = list(points)
    return Interval(functools.reduce(jnp.minimum, points), functools.reduce(jnp.maximum, points))


def _where(condition: Any, a: Interval, b: Iterable[Any]) -> Interval:
    return Interval(*(jnp.where(condition, *pair) for pair in zip(a, b, strict=True)))


def _without_nan(x: Any) -> Any:
    """For an operation that would take NaN for a definite answer."""
    if not (isinstance(x, Interval) and checks.is_float(x.low.dtype)):
        return x
    return Interval(jnp.fmax(x.low, -np.inf), jnp.fmin(x.high, np.inf))


def _rising(self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    lows, highs = map(list, zip(*map(_of, inputs), strict=True))
    return list(map(Interval, bind(equation, lows), bind(equation, highs)))


def _falling_in(place: int, self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    """For an operation that rises with all of its other inputs."""
    inputs = [Interval(*_of(x)[::-1]) if i == place else x for i, x in enumerate(inputs)]
    return _rising(self, equation, inputs)


def _difference(self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    a, b = map(_of, inputs)
    if equation.outvars[0].aval.dtype.kind == "u":  # the bounds may overlap, as in a bisection
        a = Interval(jnp.maximum(a.low, b.high), a.high)
    return _falling_in(1, self, equation, [a, b])


def _logical(self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    if equation.outvars[0].aval.dtype != bool:
        raise Unsupported
    return _rising(self, equation, inputs)


def _comparison(smaller: int, self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    return _falling_in(smaller, self, equation, list(map(_without_nan, inputs)))


def _are_equal(a: Any, b: Any) -> Interval:
    a, b = (_of(_without_nan(x)) for x in (a, b))
    return Interval((a.low == b.high) & (a.high == b.low), (a.low <= b.high) & (b.low <= a.high))


def _equality(self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    a, b = inputs
    if a is b:  # this is how JAX tests for NaN
        found = Interval((a.low == a.low) & (a.high == a.high), jnp.ones(a.low.shape, bool))
    else:
        found = _are_equal(a, b)
    return [Interval(~found.high, ~found.low) if equation.primitive.name == "ne" else found]


def _is_finite(self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    surely = jnp.isfinite(inputs[0].low) & jnp.isfinite(inputs[0].high)
    return [Interval(surely, jnp.ones_like(surely))]


def _cast(self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    (x,), dtype = inputs, equation.outvars[0].aval.dtype
    if dtype.kind == "b":
        is_zero = _are_equal(x, jnp.zeros_like(x.low))
        return [Interval(~is_zero.high, ~is_zero.low)]
    if dtype.kind == "c":
        raise Unsupported
    return _rising(self, equation, [x if checks.is_float(dtype) else _without_nan(x)])


def _at_corners(turning: int | None, self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    """For an operation that is monotone in each input, or in a `turning` one on each side of 0."""
    points = [list(x) if isinstance(x, Interval) else [x] for x in inputs]
    if turning is not None and isinstance(x := inputs[turning], Interval):
        has_zero, zeros = (x.low <= 0) & (x.high >= 0), np.array([0.0, -0.0]).astype(x.low.dtype)
        points[turning] += [jnp.where(has_zero, zero, x.low) for zero in zeros]

    def at(corner: Sequence[Any]) -> Array:
        (found,) = bind(equation, list(corner))
        # An infinite bound stands for a large number, so a factor of 0 still makes 0 of it.
        for factor in corner[: {"mul": 2, "div": 1}.get(equation.primitive.name, 0)]:
            found = jnp.where(factor == 0, jnp.zeros_like(found), found)
        return found

    return [_hull(map(at, itertools.product(*points)))]


def _rough_wave(name: str, x: Array) -> tuple[Array, Array]:
    """A sine or a cosine, and a bound on its error. XLA's own would not vectorise on a CPU."""
    turns = x * (0.5 / np.pi) + 0.25 * (name == "cos")
    turns -= jnp.round(turns)
    angle = jnp.where(abs(turns) > 0.25, 0.5 * jnp.sign(turns) - turns, turns) * (2 * np.pi)
    taylor = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)][::-1]
    value = angle * functools.reduce(lambda total, term: total * (angle * angle) + term, taylor)
    return value, 1e-6 + abs(x) * 2.0**-22


def _wave(self: "_Bounding", equation: Any, inputs: list[Any]) -> list[Any]:
    """The slope of a sine or a cosine is at most 1, so one value is enough."""
    ((low, high),) = inputs
    middle = (low + high) / 2
    radius = jnp.maximum(high - middle, middle - low)
    if self.is_rough and middle.dtype == np.float32:
        value, error = _rough_wave(equation.primitive.name, middle)
        radius += error
    else:
        (value,) = bind(equation, [middle])
    return [Interval(jnp.fmax(value - radius, -1), jnp.fmin(value + radius, 1))]


def _sawtooth(equation: Any, inputs: list[Any], period: Any, otherwise: Any) -> list[Any]:
    """For a function of the first input that rises, but drops once in each `period`."""
    (x, *_), (ends,) = inputs, _rising(None, equation, inputs)
    return [_where((x.high - x.low < period) & (ends.low <= ends.high), ends, otherwise)]


def _tan(self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    return _sawtooth(equation, inputs, 3, (-np.inf, np.inf))


def _remainder(self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    x, period = inputs
    if isinstance(period, Interval):
        raise Unsupported
    size = abs(period)
    return _sawtooth(equation, inputs, size, (-size * (x.low < 0), size * (x.high > 0)))


def _dot(self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    def product(a: Any, b: Any) -> Any:
        return bind(equation, [a, b])[0]

    if not all(checks.is_float(x.aval.dtype) for x in equation.invars):
        raise Unsupported
    (a, ra), (b, rb) = (((x.high + x.low) / 2, (x.high - x.low) / 2) for x in map(_of, inputs))
    middle, radius = product(a, b), product(abs(a) + ra, rb) + product(ra, abs(b))
    return [Interval(middle - radius, middle + radius)]


def _polynomial(self: Evaluator, equation: Any, inputs: list[Any]) -> list[Any]:
    def horner(x: Array, *terms: Array) -> Array:
        return functools.reduce(lambda total, term: total * x + term, terms[::-1])

    return self.run(jax.make_jaxpr(horner)(*(x.aval for x in equation.invars)), inputs)


def _best(self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    """The winner lies between the first that may win and the first that must."""
    low, high = (x.astype(checks.float_dtype()) for x in _without_nan(inputs[0]))
    low, high = (low, high) if equation.primitive.name == "argmax" else (-high, -low)
    (axis,), dtype = equation.params["axes"], equation.params["index_dtype"]
    may_win = high >= low.max(axis, keepdims=True)
    must_win = low >= high.max(axis, keepdims=True)
    places = lax.broadcasted_iota(dtype, low.shape, axis)
    last = jnp.where(may_win, places, 0).max(axis)
    sure = jnp.where(must_win, places, low.shape[axis]).min(axis)
    return [Interval(lax.argmax(may_win, axis, dtype), jnp.minimum(last, sure))]


def _chosen(index: Interval, choices: Sequence[Any]) -> Interval:
    """Bounds on all the `choices` that the `index` may pick."""
    first, last = (x.astype(np.int32) for x in index)
    choices = list(map(_of, choices))
    found = Interval(*(lax.select_n(first, *ends) for ends in zip(*choices, strict=True)))
    for number, (low, high) in enumerate(choices[1:], 1):
        wider = Interval(jnp.minimum(found.low, low), jnp.maximum(found.high, high))
        found = _where((first < number) & (number <= last), wider, found)
    return found


def _select(self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    if isinstance(inputs[0], Interval):
        return [_chosen(inputs[0], inputs[1:])]
    return _rising(self, equation, inputs)


def _cond(self: Evaluator, equation: Any, inputs: list[Any]) -> list[Any]:
    branches = [self.run(x, inputs[1:]) for x in equation.params["branches"]]
    index = Interval(*map(jnp.asarray, _of(inputs[0])))
    return [_chosen(index, choices) for choices in zip(*branches, strict=True)]


def _lookup(self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    """An index that may move by more than one place may find anything in the table."""
    table, *indices = map(_of, inputs)
    if not any(isinstance(x, Interval) for x in inputs[1:]):
        return _rising(self, equation, inputs)
    tables = inputs[0] if isinstance(inputs[0], Interval) else inputs[:1]
    corners = zip(*indices, strict=True)
    ends = _hull(bind(equation, [x, *at])[0] for at in corners for x in tables)
    is_near = sum(jnp.sum(x.high != x.low) + jnp.sum(x.high - x.low > 1) for x in indices) <= 1
    return [_where(is_near, ends, _hull([*ends, jnp.min(table.low), jnp.max(table.high)]))]


def _update(self: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    indices = inputs[2:] if equation.primitive.name == "dynamic_update_slice" else inputs[1:2]
    if any(isinstance(x, Interval) for x in indices):
        raise Unsupported
    return _rising(self, equation, inputs)


def _scan(self: Evaluator, equation: Any, inputs: list[Any]) -> list[Any]:
    constants, carry, rows = scan_inputs(equation, inputs)

    def body(old: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        new = self.run(equation.params["jaxpr"], constants + old + row)
        return list(map(_of, new[: len(old)])), new[len(old) :]

    last, stacked = lax.scan(body, list(map(_of, carry)), rows, **scan_options(equation))
    return last + stacked


def _jit(self: Evaluator, equation: Any, inputs: list[Any]) -> list[Any]:
    """Step by step, `jnp.interp` would have no finite bounds wherever it passes a knot."""
    is_plain = equation.params["name"] == "_interp" and not any(
        isinstance(x, Interval) for x in inputs[1:]
    )
    if not is_plain or any(x.primitive.name == "rem" for x in inner_equations(equation)):
        return into_call(self, equation, inputs)
    (low, high), knots, values = inputs[0], *map(jnp.asarray, inputs[1:3])
    ends = [bind(equation, [x, *inputs[1:]])[0] for x in (low, high)]
    values = values.astype(ends[0].dtype)
    first, last = jnp.searchsorted(knots, low), jnp.searchsorted(knots, high, "right")
    knot = jnp.where(last > first, values.at[first].get(mode="clip"), ends[0])
    return [
        _where(last - first <= 1, _hull([*ends, knot]), _hull([*ends, values.min(), values.max()]))
    ]


def _expanded(self: Evaluator, equation: Any, inputs: list[Any]) -> list[Any]:
    expand = functools.partial(equation.primitive.to_lojax, **equation.params)
    return self.run(jax.make_jaxpr(expand)(*(x.aval for x in equation.invars)), inputs)


@dataclasses.dataclass
class _Bounding(Evaluator):
    is_rough: bool

    rules: ClassVar[dict[str, Rule]] = {
        **dict.fromkeys([*_RISING, *MOVES, *IDENTITIES], _rising),
        **dict.fromkeys(_LOGICAL, _logical),
        **dict.fromkeys(_FALLING, functools.partial(_falling_in, 0)),
        "sub": _difference,
        "polynomial": _polynomial,
        **dict.fromkeys(("argmax", "argmin"), _best),
        **dict.fromkeys(("lt", "le", "lt_to", "le_to"), functools.partial(_comparison, 0)),
        **dict.fromkeys(("gt", "ge"), functools.partial(_comparison, 1)),
        **dict.fromkeys(("eq", "ne", "eq_to"), _equality),
        "is_finite": _is_finite,
        "convert_element_type": _cast,
        "mul": functools.partial(_at_corners, None),
        "div": functools.partial(_at_corners, 1),
        **dict.fromkeys(
            ("abs", "cosh", "integer_pow", "pow", "square"), functools.partial(_at_corners, 0)
        ),
        **dict.fromkeys(("sin", "cos"), _wave),
        "tan": _tan,
        "rem": _remainder,
        "dot_general": _dot,
        "select_n": _select,
        **dict.fromkeys(("gather", "dynamic_slice"), _lookup),
        **dict.fromkeys(("dynamic_update_slice", "scatter", "scatter-add"), _update),
        "cond": _cond,
        "scan": _scan,
        **dict.fromkeys(CALLS, into_call),
        "jit": _jit,
        "call_hi_primitive": _expanded,
    }

    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        if not any(isinstance(x, Interval) for x in inputs):
            return bind(equation, inputs)
        with naming_unsupported(equation), jax.numpy_rank_promotion("allow"):
            if (rule := self.rules.get(equation.primitive.name)) is None:
                raise Unsupported
            return rule(self, equation, inputs)


def bounds_of(
    function: Callable[[Array], Array], low: Array, high: Array, is_rough: bool = False
) -> Interval:
    """Bounds on the array `function(x)` for x from `low` to `high`. It may raise `Unsupported`.

    If it `is_rough` they are cheaper, but may stay about a millionth apart.
    """
    closed = jax.make_jaxpr(lambda x: function(x))(low)
    return _of(_Bounding(is_rough).run(closed, [Interval(low, high)])[0])
