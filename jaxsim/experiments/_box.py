"""The region of an integral, and the change of variables that brings uniforms into it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._core.parameters import NOT_NAN, Parameters
from .._core.pytree import pytree, static
from .._core.tracing import traced
from .._special.elementary import unfold
from ..generators._bits import Bits
from ..laws._drawing import positive
from ..laws._uniform import stretch


def _within(bits: Bits, lower: Array, upper: Array) -> Array:
    """Kept off the faces, where f may have a pole."""
    u = jnp.maximum(bits.uniform(lower.dtype), 0.5 / bits.resolution)
    x, inside = stretch(u, lower, upper), lower + abs(lower) * np.finfo(u.dtype).eps
    return jnp.where(x > lower, x, jnp.minimum(inside, upper))


@pytree
class Box:
    """lower <= upper. `bounded` says that all are known to be finite."""

    lower: Array
    upper: Array
    bounded: bool = static()

    def place(self, bits: Bits) -> tuple[Array, Array | None]:
        """A point, and the Jacobian of its unbounded coordinates if there may be any.

        With v = 1 - u, an infinite upper limit adds u / v and a lower one takes off v / u.
        """
        if self.bounded:
            return _within(bits, self.lower, self.upper), None
        down, up = jnp.isinf(self.lower), jnp.isinf(self.upper)
        lower, upper = jnp.where(down, 0, self.lower), jnp.where(up, 0, self.upper)
        folded = positive(bits, lower.dtype)
        u, v = (jnp.maximum(x, 2.0**-60) for x in unfold(folded))
        least = abs(lower + upper) * np.finfo(u.dtype).eps
        above, below = jnp.maximum(u / v, least), jnp.maximum(v / u, least)
        far = lower + upper + jnp.where(up, above, 0) - jnp.where(down, below, 0)
        slope = jnp.where(up, v**-2, 0) + jnp.where(down, u**-2, 0)
        x = jnp.where(down | up, far, _within(bits, lower, upper))
        return x, jnp.prod(jnp.where(down | up, slope, 1))


class Extent(NamedTuple):
    """The signed widths, 1 where unbounded, and the share by which rounding moved the limits."""

    widths: Any
    rounding: float
    ok: Any


def box_between(lower: Any, upper: Any) -> tuple[Box, Extent]:
    limits = Parameters(checks.float_dtype())
    limits.real("lower", lower, NOT_NAN)
    limits.real("upper", upper, NOT_NAN)
    if len(limits.shape) > 1 or limits.shape == (0,):
        raise ValueError(f"lower and upper must be numbers or vectors, got shape {limits.shape}")
    xp: Any = jnp if traced(limits.values) else np
    shape, names = limits.shape or (1,), ("lower", "upper")
    a, b = (xp.broadcast_to(limits.values[name], shape) for name in names)
    start, end = (xp.broadcast_to(limits.exact(name), shape) for name in names)

    finite = xp.isfinite(a) & xp.isfinite(b)
    width = xp.where(finite, end, 0) - xp.where(finite, start, 0)
    widths = xp.where(finite, width, (b > a).astype(a.dtype) - (b < a).astype(a.dtype))
    rounding = 0.0
    if xp is np:
        message = (
            f"{a.dtype} cannot resolve the range from lower={{lower}} to upper={{upper}}; "
            "shift or rescale the variable, or use x64 mode"
        )
        kept = (np.isinf(a) == np.isinf(start)) & (np.isinf(b) == np.isinf(end))
        checks.require(kept & ((a == b) == (start == end)), message, lower=start, upper=end)
        at = width != 0
        moved = abs(a[at] - start[at]) + abs(b[at] - end[at])
        rounding = float((moved / abs(width[at])).sum())
    # An empty range at infinity stands at 0.
    a, b = (xp.where((a == b) & ~finite, 0, x) for x in (a, b))
    box = Box(xp.where(a <= b, a, b), xp.where(a <= b, b, a), xp is np and bool(finite.all()))
    return box, Extent(widths, rounding, limits.ok if limits.ok is True else jnp.all(limits.ok))
