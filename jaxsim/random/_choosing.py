"""Categories, samples and shuffles. For bad weights they give what JAX gives."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._execution import control
from .._special import subnormal
from ..choosing import _orders
from ..choosing._categorical import invert
from ..choosing._weights import Weights
from ..laws._integers import below
from ._call import Call
from ._standing_in import stands_in


def _categories(call: Call, values: Array, log: bool, shape: tuple[int, ...]) -> Array:
    """An index for each element of `shape`, or -1 for a row with bad values."""
    values = values if values.dtype.itemsize >= 4 else values.astype(np.float32)
    bits = call.bits(shape)
    with jax.enable_x64():
        return invert(Weights(values, None, log), bits.precise())


@stands_in("logits", discrete=["logits"])
def categorical(
    call: Call, logits: Any, axis: int = -1, replace: bool = True, mode: Any = None
) -> Array | None:
    if not replace:
        return None
    logits = jnp.moveaxis(logits, axis, -1)
    index = _categories(call, logits, True, call.shape)

    def mend() -> Array:
        largest = lax.argmax(logits, logits.ndim - 1, index.dtype)
        return jnp.where(index < 0, jnp.broadcast_to(largest, index.shape), index)

    return control.branch(index < 0, mend, lambda: index)


@stands_in("a", "p", count="a", discrete=["p"])
def choice(
    call: Call,
    a: Any,
    shape: Any = (),
    replace: bool = True,
    p: Any = None,
    axis: int = 0,
    mode: Any = None,
) -> Array | None:
    count = math.prod(shape)
    if not count or (size := a if isinstance(a, int) else a.shape[axis]) > checks.MAX_DRAWS:
        return None
    if p is None and replace:
        index = below(call.bits(shape), jnp.uint32(size - 1))
    elif p is None:
        index = _orders.distinct(call.bits((_orders.uniforms_for(size, count),)), size, count)
    elif replace:
        index = _categories(call, p, False, shape)
    else:
        logs = subnormal.logarithm(p.astype(checks.float_dtype()), jnp.log)
        index, _ = _orders.first_by_weight(call.bits((size,)), logs, count)
    index = index.astype(np.int32).reshape(shape)
    chosen = (
        index.astype(call.dtype) if isinstance(a, int) else jnp.take(a, index, axis, mode="clip")
    )
    if p is None or not replace or jax.debug_key_reuse.value:
        return chosen
    bad = index.ravel()[0] < 0
    return control.branch(bad, lambda: lax.select(bad, call.original(), chosen), lambda: chosen)


@stands_in("x", count="x")
def permutation(call: Call, x: Any, axis: int = 0, independent: bool = False) -> Array | None:
    if not math.prod(call.shape):
        return None
    if isinstance(x, int):
        return _orders.shuffle(call.bits())
    if not independent:
        return jnp.take(x, _orders.shuffle(call.bits((x.shape[axis],))), axis, mode="clip")
    rows = jnp.moveaxis(x, axis, -1)
    bits = call.bits((x.size // x.shape[axis], x.shape[axis])).as_pytree()
    orders = jax.vmap(_orders.shuffle)(bits)
    return jnp.moveaxis(
        jnp.take_along_axis(rows, orders.reshape(rows.shape), -1, mode="clip"), -1, axis
    )
