"""Keys and bits: JAX's own, by a cipher that XLA can fuse."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.cipher import encrypt
from .._execution import layout
from ._call import Call
from ._standing_in import ORIGINALS, THREEFRY, stands_in


def _as_keys(call: Call, words: Callable[[], tuple[Array, Array]]) -> Array | None:
    if not call.native or jax.debug_key_reuse.value:
        return None
    # If the keys were fused, XLA would repeat all earlier splits of a chain in each later one.
    data = layout.materialize(lambda: jnp.stack(words(), -1))
    return data if call.dtype == np.uint32 else ORIGINALS["wrap_key_data"](data, impl=THREEFRY)


@stands_in()
def split(call: Call, num: Any = 2) -> Array | None:
    return _as_keys(call, lambda: call.blocks(num if isinstance(num, tuple) else (num,)))


@stands_in("data")
def fold_in(call: Call, data: Any) -> Array | None:
    return _as_keys(call, lambda: encrypt(call.key, (np.uint32(0), jnp.asarray(data, np.uint32))))


@stands_in()
def bits(call: Call) -> Array | None:
    return call.words(call.dtype) if call.native else None
