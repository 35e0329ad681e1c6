"""Keys that are drawn from any generator, for as many further draws as will be needed."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core import checks
from .._core.limbs import Limbs
from .._execution.compiling import compiled
from ._state import State, check_state


@compiled(draws=True)
def draw_key(state: State) -> tuple[State, Limbs]:
    """One uniform, as the two words of a Threefry key."""
    state, bits = state.draw(())
    return state, bits.filled()


@compiled(draws=True)
def _key(state: State) -> tuple[State, Array]:
    state, (low, high) = draw_key(state)
    return state, jax.random.wrap_key_data(jnp.stack([high, low]), impl="threefry2x32")


def key(state: State) -> tuple[State, Array]:
    """Draw a JAX key, for code that wants one, such as Diffrax, Flax or `jax.random`.

    It takes one uniform from any generator. `from_key` goes the other way.

    Args:
        state: The generator's state.

    Returns:
        The next state and a typed Threefry key, whose draws are independent of the state's.

    Raises:
        ValueError: If a concrete state comes from a seed or an index that was out of range.

    Examples:
        >>> import jax
        >>> import jaxsim as js
        >>> state, key = js.key(js.seed(0))
        >>> jax.random.normal(key, (3,)).shape
        (3,)
    """
    check_state(state)
    # No value marks a key as invalid, so a bad state can only be reported.
    checks.require(state.valid, "the state comes from a seed or an index that was out of range")
    return _key(state)
