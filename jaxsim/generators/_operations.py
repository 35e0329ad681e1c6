"""Public operations on the state of any generator."""

import math
import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._core import checks, limbs
from .._core.limbs import Limbs
from .._core.marks import Mark, mark
from .._core.tracing import traced
from .._execution.compiling import compiled
from .._execution.control import vary_like
from ._state import State, check_state

S = TypeVar("S", bound=State)


def raw(state: S, shape: checks.Shape = ()) -> tuple[S, Array]:
    """Draw the generator's own integers.

    Args:
        state: The generator's state.
        shape: The shape of the result.

    Returns:
        The next state and the outputs: uint32 where they fit, and otherwise uint64.

    Raises:
        ValueError: If the outputs need 64 bits and x64 mode is off.

    Examples:
        >>> import jaxsim as js
        >>> js.raw(js.generators.lcg(1, 7, 10, seed=7), shape=5)[1].tolist()
        [4, 1, 8, 5, 2]
    """
    check_state(state)
    return _raw(state, checks.shape(shape))


@compiled("shape", draws=True)
def _raw(state: S, shape: tuple[int, ...]) -> tuple[S, Array]:
    count = math.prod(shape)
    after, words = state.outputs(max(count, 1))
    if len(words) > 1 and not checks.x64():
        raise ValueError(
            f"the outputs of {state.describe()} are wider than 32 bits, so raw needs JAX's x64 "
            "mode: set JAX_ENABLE_X64=1 (uniforms and samplers work without it)"
        )
    values = limbs.to_array(tuple(mark(Mark.WORDS, *words)))[:count].reshape(shape)
    return after if count else state, checks.mark(values, state.valid)


def advance(state: S, n: Any) -> S:
    """Skip some of a generator's outputs.

    It takes O(log n) time at most, for every generator but middle-square. Past its period a
    generator comes round again.

    Args:
        state: The generator's state.
        n: How many outputs to skip: an integer below `2**256`, or any traced one.

    Returns:
        The state after those outputs.

    Raises:
        ValueError: If a concrete `n` is negative or too large.

    Examples:
        >>> import jaxsim as js
        >>> js.advance(js.seed(7), 1000)
        <threefry state: key 7, position 1000>
    """
    check_state(state)
    if traced(n):
        return _jump(state, *checks.wide_integer("n", n, 0, 2**64 - 1), 1)
    return advance_far(state, checks.integer("n", n, 0, 2**256 - 1))


def advance_far(state: S, n: int) -> S:
    """Skip a concrete number of outputs, compiling once for each 64-bit digit it has."""
    n = state.shorten(n)
    for shift in range(0, n.bit_length(), 64):
        state = _jump(state, limbs.constant(n >> shift), True, 1 << shift)
    return state


@compiled("stride")
def _jump(state: S, count: Limbs, ok: Array, stride: int) -> S:
    mark(Mark.MOVE)
    return state.replace(valid=state.valid & ok).jump(count, stride)


def stream(state: S, index: Any) -> S:
    """Give one of a state's numbered streams.

    A stream is apart from the state itself and from its other streams. The same state and index
    always give the same stream.

    Args:
        state: The parent state.
        index: The stream's number, from 0. It may be traced.

    Returns:
        The state at the start of that stream.

    Raises:
        ValueError: If the generator does not have so many streams.

    Examples:
        >>> import jaxsim as js
        >>> parent = js.seed(0)
        >>> repr(js.stream(parent, 1)) == repr(js.split(parent, 2)[1])
        True
    """
    check_state(state)
    return _stream(state, *checks.wide_integer("index", index, 0, state.stream_limit() - 1))


@compiled()
def _stream(state: S, index: Limbs, ok: Array) -> S:
    mark(Mark.MOVE)
    return vary_like(state.stream(index).replace(valid=state.valid & ok), index)


def check_streams(state: State, name: str, count: int) -> None:
    limit = state.stream_limit()
    if count > limit:
        raise ValueError(
            f"{name} must be at most {limit}, the number of streams that {state.describe()} "
            f"keeps apart, got {count}; use threefry, splitmix, pcg64 or mrg32k3a"
        )


def split(state: S, n: int = 2) -> S:
    """Give a batch of independent states, for `jax.vmap`.

    Element i is `stream(state, i)`, so the same state gives the same streams again. To split more
    than once, use `spawn`.

    Args:
        state: The parent state.
        n: How many states to give.

    Returns:
        A batch of states, which can be indexed and unpacked.

    Raises:
        ValueError: If the generator does not have so many streams.

    Examples:
        >>> import jaxsim as js
        >>> js.split(js.seed(0), 2)
        <threefry state: batch of shape (2,)>
    """
    check_state(state)
    n = checks.integer("n", n, 0, checks.MAX_DRAWS)
    check_streams(state, "n", n)
    return streams(state, limbs.constant(0), n)


def spawn(state: S, n: int = 2) -> tuple[S, S]:
    """Give a batch of independent states, and a parent that can spawn again.

    Args:
        state: The parent state.
        n: How many states to give.

    Returns:
        A state that lies past all those streams, and the batch that `split` would give.

    Raises:
        ValueError: If the generator does not have so many streams.

    Examples:
        >>> import jaxsim as js
        >>> state, children = js.spawn(js.seed(0), 2)
        >>> children
        <threefry state: batch of shape (2,)>
    """
    states = split(state, n)
    return state.after_streams(operator.index(n)), states


@compiled("count")
def streams(state: S, first: Limbs, count: int) -> S:
    """The batch of `count` streams that starts at index `first`."""
    return streams_at(state, first, jnp.arange(count, dtype=jnp.uint32))


def streams_at(state: S, first: Limbs, offsets: Array) -> S:
    """The batch of the streams that lie these uint32 `offsets` past index `first`."""
    return jax.vmap(lambda offset: stream_at(state, first, offset))(offsets)


def stream_at(state: S, first: Limbs, offset: Array) -> S:
    return _stream(state, limbs.add(limbs.from_array(offset), first), True)


def check_capacity(state: State, uniforms: int) -> None:
    """Refuse work that would come round to the same outputs again."""
    wanted = uniforms * state.outputs_per_uniform
    capacity = state.capacity(wanted)
    if capacity < wanted:
        raise ValueError(
            f"this run needs {wanted:,} outputs, but {state.describe()} repeats after "
            f"{capacity:,}; make the run smaller or use a generator with a longer period"
        )
