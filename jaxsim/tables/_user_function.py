"""A user's function evaluated in float64 during set-up, whatever JAX's mode."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import take_current_trace

from .._core import checks

HostFunction = Callable[[np.ndarray], np.ndarray]
_CHUNK = 2**14


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    with take_current_trace(), jax.enable_x64(), jax.numpy_dtype_promotion("standard"):
        yield


def on_host(name: str, function: Callable[[Any], Any]) -> HostFunction:
    """`function`, which maps a scalar to a scalar, on NumPy arrays of any shape."""
    with _in_float64():
        result = checks.traceable(name, function, np.float64(0))
        if getattr(result, "shape", None) != ():
            raise ValueError(f"{name} must return one number for one point, got {result}")
        program = jax.make_jaxpr(jax.vmap(lambda x: function(x)))(np.zeros(_CHUNK))
        if any(isinstance(value, jax.core.Tracer) for value in program.consts):
            raise TypeError(
                f"{name} depends on a traced value; build the table outside jit and vmap"
            )
        compiled = jax.jit(jax.vmap(lambda x: function(x)))

    def evaluate(x: np.ndarray) -> np.ndarray:
        padded = np.resize(np.asarray(x, np.float64), (-(-x.size // _CHUNK), _CHUNK))
        with _in_float64():
            parts = [compiled(row) for row in padded]
        return np.array(parts, np.float64).ravel()[: x.size].reshape(x.shape)

    return evaluate
