"""States and uniforms on the host."""

import numpy as np
from jax import Array

from .._core.tracing import traced
from .._execution.compiling import compiled
from ..generators._state import State, check_state


def check_concrete(state: State) -> None:
    check_state(state)
    if traced(state):
        raise TypeError("state must be concrete: diagnostics run outside jit and vmap")
    if not state.valid:
        raise ValueError("state is invalid: it comes from a seed or index that was out of range")


@compiled("count")
def _words(state: State, count: int) -> tuple[State, tuple[Array, ...]]:
    state, bits = state.draw((count,))
    return state, bits.words


def uniforms(state: State, count: int) -> tuple[State, np.ndarray]:
    """The next uniforms as NumPy's float64, below 1, whatever JAX's mode."""
    state, (low, high) = _words(state, count)
    return state, np.asarray(high) * 2.0**-32 + (np.asarray(low) >> 11) * 2.0**-53
