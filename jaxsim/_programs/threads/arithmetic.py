"""JAX's elementwise operations on scalars, in the few that a GPU surely does as XLA defines them.

A GPU's compiler leaves some results undefined: long shifts, division by zero, and a float that
does not fit an integer. Pallas also mistakes some conversions, and lacks arithmetic on bytes. The
rules here spell all that out, so the interpreter runs and tests the same guards as the GPU.

A scalar is a tracer, or a NumPy scalar if it is known. Operations on known scalars are done at
once, which removes most guards and lets a short loop index its registers.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from ..._execution.pallas import Target
from ..lanes.shapes import Unsupported

Scalar = Any
# The functions of floats that are left to the target's library.
LIBRARY = frozenset(
    """abs acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh div erf erf_inv erfc exp exp2
    expm1 floor lgamma log log1p log2 nextafter pow rem rsqrt sin sinh sqrt tan
    tanh""".split()  # noqa: SIM905
)


def is_known(x: Scalar) -> bool:
    return not isinstance(x, jax.core.Tracer)


def _like(x: Scalar, value: Any) -> Scalar:
    return x.dtype.type(value)


def _integers(kind: str, x: Scalar) -> np.dtype:
    """The signed or the unsigned dtype of the same width."""
    return np.dtype(f"{kind}{x.dtype.itemsize}")


def operand(x: Scalar) -> Scalar:
    """`x` as the operand of a traced operation. Mosaic GPU cannot write a literal from 2**63 on."""
    if is_known(x) and x.dtype == np.uint64 and x >> 63:
        return lax.convert_element_type(lax.add(x.view(np.int64), np.int64(0)), np.uint64)
    return x


def _basic(traced: Callable[..., Any], known: Callable[..., Any]) -> Callable[..., Scalar]:
    def apply(*scalars: Scalar) -> Scalar:
        if not all(map(is_known, scalars)):
            return traced(*map(operand, scalars))
        with np.errstate(all="ignore"):
            return known(*scalars)

    return apply


add, sub = _basic(lax.add, np.add), _basic(lax.sub, np.subtract)
mul, negative = _basic(lax.mul, np.multiply), _basic(lax.neg, np.negative)
maximum, minimum = _basic(lax.max, np.maximum), _basic(lax.min, np.minimum)
both, either = _basic(lax.bitwise_and, np.bitwise_and), _basic(lax.bitwise_or, np.bitwise_or)
xor = _basic(lax.bitwise_xor, np.bitwise_xor)
equal, unequal = _basic(lax.eq, np.equal), _basic(lax.ne, np.not_equal)
less, at_most = _basic(lax.lt, np.less), _basic(lax.le, np.less_equal)
# These round towards zero.
quotient = _basic(lax.div, lambda x, y: (x - np.fmod(x, y)) // y)
remainder = _basic(lax.rem, np.fmod)
_reciprocal = _basic(lax.reciprocal, np.reciprocal)
_left = _basic(lax.shift_left, np.left_shift)
_right = {
    "u": _basic(lax.shift_right_logical, np.right_shift),
    "i": _basic(lax.shift_right_arithmetic, np.right_shift),
}


def select(condition: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar:
    if is_known(condition) or if_true is if_false:
        return if_true if if_true is if_false or condition else if_false
    if if_true.dtype.itemsize == 1 and if_true.dtype != bool:
        wide = (convert(x, np.int32) for x in (if_true, if_false))
        return convert(select(condition, *wide), if_true.dtype)
    return lax.select(condition, operand(if_true), operand(if_false))


def _cast(x: Scalar, dtype: Any) -> Scalar:
    with np.errstate(all="ignore"):
        return x.astype(dtype) if is_known(x) else lax.convert_element_type(x, dtype)


def convert(x: Scalar, dtype: Any) -> Scalar:
    """As in XLA, a float that does not fit gives the nearest integer that does, and NaN gives 0."""
    dtype = np.dtype(dtype)
    if dtype == x.dtype:
        return x
    if dtype.kind == "b":
        return unequal(x, _like(x, 0))
    if x.dtype == bool:
        wide = np.int32 if dtype.itemsize < 4 else dtype.type
        return convert(select(x, wide(1), wide(0)), dtype)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return _cast(x, dtype)
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    is_high, is_low = at_most(_like(x, most + 1), x), less(x, _like(x, least))
    inside = select(either(is_high, is_low), _like(x, 0), select(equal(x, x), x, _like(x, 0)))
    return select(
        is_high, dtype.type(most), select(is_low, dtype.type(least), _cast(inside, dtype))
    )


def _bitcast(x: Scalar, dtype: Any) -> Scalar:
    """Between integers, Mosaic GPU's own would keep the old signedness."""
    if (x.dtype.kind == "f") == (np.dtype(dtype).kind == "f"):
        return convert(x, dtype)
    return x.view(dtype) if is_known(x) else lax.bitcast_convert_type(x, dtype)


def _shift(kind: str | None, x: Scalar, count: Scalar) -> Scalar:
    """To the left, or else to the right as for this `kind` of integer."""
    bits, own = 8 * x.dtype.itemsize, convert(x, _integers(kind or "u", x))
    count = convert(count, _integers("u", x))
    if bits < 32:
        own, count = convert(own, f"{kind or 'u'}4"), convert(count, np.uint32)
    shortened = convert(minimum(count, _like(count, bits - 1)), own.dtype)
    found = (_left if kind is None else _right[kind])(own, shortened)
    if kind != "i":
        found = select(less(count, _like(count, bits)), found, _like(own, 0))
    return convert(found, x.dtype)


def _divide(wants_remainder: bool, x: Scalar, y: Scalar) -> Scalar:
    """Of integers. As in XLA, x / 0 has all its bits set, and the least integer / -1 is itself."""
    by_zero = is_undefined = equal(y, _like(y, 0))
    if x.dtype.kind == "i" and not (is_known(y) and y != -1):
        overflows = both(equal(x, _like(x, np.iinfo(x.dtype).min)), equal(y, _like(y, -1)))
        is_undefined = either(by_zero, overflows)
    y = select(is_undefined, _like(y, 1), y)
    if wants_remainder:
        return select(by_zero, x, remainder(x, y))
    return select(by_zero, ~_like(x, 0), quotient(x, y))


def _select_n(which: Scalar, *cases: Scalar) -> Scalar:
    if which.dtype == bool:
        return select(which, cases[-1], cases[0])
    found, which = cases[0], convert(which, np.int32)
    for number, case in enumerate(cases[1:], 1):
        found = select(at_most(np.int32(number), which), case, found)
    return found


def _sign(x: Scalar) -> Scalar:
    """Zeros and NaN are their own signs."""
    zero = _like(x, 0)
    signed = x if x.dtype.kind == "u" else select(less(x, zero), _like(x, -1), x)
    return select(less(zero, x), _like(x, 1), signed)


def _in_total_order(compare: Callable[..., Scalar], *scalars: Scalar) -> Scalar:
    def key(x: Scalar) -> Scalar:
        if x.dtype.kind != "f":
            return x
        bits = _bitcast(x, _integers("i", x))
        flipped = xor(bits, _like(bits, np.iinfo(bits.dtype).max))
        return select(less(bits, _like(bits, 0)), flipped, bits)

    return compare(*map(key, scalars))


def _high_product(x: Scalar, y: Scalar) -> Scalar:
    if x.dtype.itemsize == 8:
        raise Unsupported
    wide = mul(convert(x, f"{x.dtype.kind}8"), convert(y, f"{x.dtype.kind}8"))
    return convert(_shift("u", wide, _like(wide, 8 * x.dtype.itemsize)), x.dtype)


def _horner(x: Scalar, *coefficients: Scalar) -> Scalar:
    return functools.reduce(lambda total, own: add(mul(total, x), own), coefficients[::-1])


# These need operands of at least 32 bits.
_ON_WORDS: dict[str, Callable[..., Scalar]] = {
    "add": add,
    "add_any": add,
    "sub": sub,
    "mul": mul,
    "div": functools.partial(_divide, False),
    "rem": functools.partial(_divide, True),
    "neg": lambda x: negative(x) if x.dtype.kind == "f" else sub(_like(x, 0), x),
    "abs": lambda x: maximum(x, sub(_like(x, 0), x)),
    "sign": _sign,
    "square": lambda x: mul(x, x),
    "one_minus_square": lambda x: mul(add(_like(x, 1), x), sub(_like(x, 1), x)),
    "polynomial": _horner,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "eq": equal,
    "ne": unequal,
    "lt": less,
    "le": at_most,
    "gt": lambda x, y: less(y, x),
    "ge": lambda x, y: at_most(y, x),
    "eq_to": functools.partial(_in_total_order, equal),
    "lt_to": functools.partial(_in_total_order, less),
    "le_to": functools.partial(_in_total_order, at_most),
    "is_finite": lambda x: both(less(x, _like(x, np.inf)), less(_like(x, -np.inf), x)),
}
_ON_ANY: dict[str, Callable[..., Scalar]] = {
    "and": both,
    "or": either,
    "xor": xor,
    "not": lambda x: xor(x, ~_like(x, 0)),
    "shift_left": functools.partial(_shift, None),
    "shift_right_logical": functools.partial(_shift, "u"),
    "shift_right_arithmetic": functools.partial(_shift, "i"),
    "mulhi": _high_product,
    "select_n": _select_n,
}


def _power(target: Target, x: Scalar, exponent: int) -> Scalar:
    """By the same squarings as JAX, so that it rounds alike."""
    if exponent < 0:
        return target.function("div", _like(x, 1), _power(target, x, -exponent))
    found = None
    while exponent:
        if exponent & 1:
            found = x if found is None else mul(found, x)
        if exponent := exponent >> 1:
            x = mul(x, x)
    return _like(x, 1) if found is None else found


def _count_bits(target: Target, name: str, x: Scalar) -> Scalar:
    wide = convert(convert(x, _integers("u", x)), f"u{max(x.dtype.itemsize, 4)}")
    added = 8 * (wide.dtype.itemsize - x.dtype.itemsize) if name == "clz" else 0
    return convert(sub(target.function(name, operand(wide)), _like(wide, added)), x.dtype)


def apply(target: Target, name: str, params: Any, dtype: np.dtype, *scalars: Scalar) -> Scalar:
    """The primitive of this `name`, whose result has this `dtype`."""
    x = scalars[0]
    if name in _ON_ANY:
        return _ON_ANY[name](*scalars)
    if name in ("convert_element_type", "bitcast_convert_type"):
        return (convert if name == "convert_element_type" else _bitcast)(x, dtype)
    if name in ("clz", "population_count"):
        return _count_bits(target, name, x)
    if dtype.kind == "f" and name == "div" and is_known(scalars[1]):  # as XLA does
        return mul(x, _reciprocal(scalars[1]))
    if dtype.kind == "f" and name in LIBRARY:
        return target.function(name, *(convert(own, dtype) for own in scalars))
    if name == "round":
        is_even = params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
        return target.function("rint" if is_even else "round", x)
    if name == "logistic":
        one = _like(x, 1)
        return target.function("div", one, add(one, target.function("exp", negative(x))))
    if name == "mul":  # its result may be wider than its operands
        scalars = tuple(convert(own, dtype) for own in scalars)
    if x.dtype.itemsize < 4:
        scalars = tuple(convert(own, np.int32) for own in scalars)
    if name == "integer_pow":
        return convert(_power(target, scalars[0], params["y"]), dtype)
    if name not in _ON_WORDS:
        raise Unsupported
    return convert(_ON_WORDS[name](*scalars), dtype)
