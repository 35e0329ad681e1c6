"""The uniform law on a range of integers: low + floor((high - low) u), in exact arithmetic."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks, limbs
from .._core.checks import Shape
from .._core.limbs import Limbs
from .._core.parameters import Parameters, numeric, whole
from .._core.tracing import traced
from .._execution import control, layout
from ..generators import _rehash
from ..generators._bits import Bits, IndexedBits
from ..generators._state import State
from ._definition import Law
from ._drawing import Draws
from ._given_uniforms import uniform_dtype, with_uniforms

# Up to this many values, a classical generator's integers are the textbook's floor(n u).
_PLAIN_RANGE = 2**16
# A generator with up to this many values can be seen to go through them all.
_SHORT = 2**30
_BLOCK = 2**12


def _span(low: Array, last: Array) -> Array:
    """last - low, unsigned and at least 32 bits wide."""
    wide = np.dtype(np.uint64 if low.dtype.itemsize == 8 else np.uint32)
    return last.astype(wide) - low.astype(wide)


@jax.jit
def _scale_narrow(fraction: Limbs, span: Array) -> Array:
    with jax.enable_x64():
        low, high, span = (x.astype(jnp.uint64) for x in (*fraction, span))
        return (high * span + high + (low * span + low >> 32) >> 32).astype(jnp.uint32)


def _scale(fraction: Limbs, span: Array) -> Array:
    """floor((span + 1) fraction), exactly."""
    if span.dtype.itemsize == 4 and len(fraction) == 2:
        return _scale_narrow(fraction, span)
    digits = limbs.from_array(span)[: span.dtype.itemsize // 4]
    product = limbs.multiply(fraction, digits, len(fraction) + len(digits))
    return limbs.to_array(limbs.add(product, fraction)[len(fraction) :])


def _shift(offset: Array, low: Array) -> Array:
    return (offset + low.astype(offset.dtype)).astype(low.dtype)


def below(bits: Bits, span: Array) -> Array:
    """floor((span + 1) u) for unsigned `span`, with enough bits of u that no value is favoured."""
    values = _below(bits, span)
    if not _PLAIN_RANGE < bits.resolution <= _SHORT:
        return values
    # Unless each value's share of [0, 1) holds a whole step of the generator, a hash can miss it.
    n = jnp.minimum(span, _SHORT).astype(jnp.uint32) + 1
    excess = jnp.maximum(2 * n, bits.resolution + 1) - bits.resolution
    crowded = (n > _PLAIN_RANGE) & (n < bits.resolution) & (n % excess != 0)
    return jnp.where(crowded, _mixed(_scale(bits.words, n - 1), n).astype(values.dtype), values)


def _mixed(values: Array, n: Array) -> Array:
    """A permutation of [0, n) by blocks, so that what floor(n u) hits twice has no pattern."""
    for start in (values // _BLOCK * _BLOCK, n - _BLOCK):  # the last block may be short
        keys = Bits(start, jnp.broadcast_to(n, start.shape)).rehash(_rehash.MIX)
        place = values - start
        for key in keys.words:
            place = (place * (key | 1) + (key >> 16)) % _BLOCK
            place ^= place >> 6
        values = jnp.where((values >= start) & (start <= n - _BLOCK), start + place, values)
    return values


def _scaled(bits: Bits, span: Array, finer: Array | None = None) -> Array:
    """`_scale` of the uniforms, which go on for 64 more bits where they are to be `finer`."""
    fraction = bits.words
    # Otherwise some values of a wide range could never be drawn.
    if bits.resolution < 2**64:
        fraction = limbs.where(span >= _PLAIN_RANGE, bits.filled(), fraction)
    if finer is not None:
        more = bits.rehash(_rehash.WIDE_RANGE).words
        fraction = limbs.where(finer, more, limbs.constant(0)) + fraction
    return _scale(fraction, span)


def _below(bits: Bits, span: Array) -> Array:
    def narrow() -> Array:
        short = span.astype(jnp.uint32)
        if span.size != 1 or bits.cheap:  # a cheap hash and a product make a short loop
            return _scaled(bits.recomputed(), short)
        return bits.apply(_scaled, short.reshape(()))

    if span.dtype.itemsize == 4:
        return narrow()
    wide = span >> 32 > 0
    return control.shortcut(
        wide, lambda: _scaled(bits.recomputed(), span, wide), lambda: narrow().astype(span.dtype)
    )


def draw_integers(bits: Bits, dtype: np.dtype, low: Array, last: Array) -> Array:
    offsets = below(bits, _span(low, last))
    if not isinstance(bits, IndexedBits):  # these are often indices, and a gather has no vectors
        (offsets,) = layout.materialize_if_large((offsets,))
    return _shift(offsets, low)


def _prepare(parameters: Parameters, dtype: np.dtype, low: Any, high: Any) -> None:
    """`low` and `last` = high - 1, since `high` itself may be one more than the dtype holds."""
    info = np.iinfo(dtype)
    parameters.whole("low", low, info.min, info.max, dtype)
    given = numeric("high", high)
    if given.dtype.kind in "fO":
        # Only a float or a Python integer can hold the end of the widest range.
        xp = jnp if traced(given) else np
        end = given == (info.max + 1 if given.dtype == object else float(info.max + 1))
        value, ok = whole("high", xp.where(end, 1, given), info.min + 1, info.max + 1, dtype)
        last = xp.where(end, np.array(info.max, dtype), value - np.array(1, dtype))
    else:
        value, ok = whole("high", given, info.min + 1, info.max + 1, dtype)
        with np.errstate(over="ignore"):
            last = value - np.array(1, dtype)  # a `high` that wrapped to the minimum wraps back
    parameters.add("last", last, ok)
    message = "low must be below high, got low={low} and high={last} + 1"
    parameters.require(lambda a, b: a <= b, message, low=0, last=0)


INTEGERS = Law(
    from_bits=draw_integers,
    prepare=_prepare,
    dtypes=checks.int_dtype,
    bounded=True,
    reference=lambda stats, low, high: stats.randint(low, high),
)


def integers(
    state: State,
    low: ArrayLike,
    high: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Draws:
    """Draw integers uniformly from [low, high).

    Each is equally likely, on any range that the dtype holds.

    This is NumPy's `integers(low, high)` and SciPy's `randint(low, high)`. A draw is `low +
    floor((high - low) * u)`, in exact arithmetic.

    Args:
        state: The generator's state.
        low: The least value.
        high: One more than the greatest value.
        shape: The shape of the draws; see `jaxsim.normal`.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The next state and the draws.

    Raises:
        ValueError: If a concrete parameter is outside its range; see `jaxsim.normal`.

    Examples:
        >>> import jaxsim as js
        >>> state, x = js.integers(js.seed(0), 1, 7, shape=10_000)
        >>> round(float(x.mean()), 1)
        3.5
    """
    return INTEGERS.sample(state, shape, dtype, low=low, high=high)


def transform(
    u: ArrayLike, low: ArrayLike, high: ArrayLike, *, dtype: DTypeLike | None = None
) -> Array:
    """Apply the quantile function of the uniform integer distribution.

    It is `low + floor((high - low) * u)`, kept below `high`. If the range is too fine for the dtype
    of `u`, some integers never come. `jaxsim.integers` describes the distribution.

    Args:
        u: Uniforms from 0 to 1, which broadcast with the parameters.
        low: The least value.
        high: One more than the greatest value.
        dtype: The integer dtype of the draws, by default JAX's.

    Returns:
        The draw for each u.

    Raises:
        ValueError: If `u` or a parameter is concrete and outside its range.

    Examples:
        >>> import jaxsim as js
        >>> js.transforms.integers([0.0, 0.5, 1.0], 1, 7).tolist()
        [1, 4, 6]
    """
    parameters = INTEGERS.parameters(checks.int_dtype(dtype), low=low, high=high)
    parameters.dtype = uniform_dtype(u)
    values, ok = with_uniforms(u, parameters)
    # Half a spacing up, so that the float nearest to 0.7 counts as seven tenths.
    fraction = limbs.from_fraction(jnp.where(values["u"] < 1, values["u"], 0), 2)
    spacing = jnp.nextafter(values["u"], 2) - values["u"]
    fraction = limbs.add(fraction, limbs.from_fraction(spacing / 2, 2))
    span = _span(values["low"], values["last"])
    offset = jnp.where(values["u"] < 1, _scale(fraction, span), span)
    return checks.mark(_shift(offset, values["low"]), ok)
