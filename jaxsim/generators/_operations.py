"""Public operations on the state of any generator."""

import math
import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._core import checks, limbs
from .._core.limbs import Limbs
from .._core.tracing import traced
from .._execution.compiling import compiled
from .._execution.control import vary_like
from .._programs.structure import equations
from ._state import State, check_state

S = TypeVar("S", bound=State)


def raw(state: S, shape: checks.Shape = ()) -> tuple[S, Array]:
    """The generator's own integers: uint32 where they fit, else uint64, which needs x64.

    >>> import jaxsim as js
    >>> js.raw(js.generators.lcg(1, 7, 10, seed=7), shape=(5,))[1].tolist()
    [4, 1, 8, 5, 2]
    """
    check_state(state)
    return _raw(state, checks.shape(shape))


@compiled("shape")
def _raw(state: S, shape: tuple[int, ...]) -> tuple[S, Array]:
    count = math.prod(shape)
    after, words = state.outputs(max(count, 1))
    if len(words) > 1 and not checks.x64():
        raise ValueError(
            f"the outputs of {state.describe()} are wider than 32 bits, so raw needs JAX's x64 "
            "mode: set JAX_ENABLE_X64=1 (uniforms and samplers work without it)"
        )
    values = limbs.to_array(words)[:count].reshape(shape)
    return after if count else state, checks.mark(values, state.valid)


def advance(state: S, n: Any) -> S:
    """Skip `n` outputs, in O(log n) time for every generator but middle-square.

    `n` is below 2**256, or any traced integer. Past its period a generator comes round again.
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
    return state.replace(valid=state.valid & ok).jump(count, stride)


def stream(state: S, index: Any) -> S:
    """Stream number `index` of `state`, apart from `state` itself and its other streams.

    `index` may be traced. The same state and index always give the same stream.
    """
    check_state(state)
    return _stream(state, *checks.wide_integer("index", index, 0, state.stream_limit() - 1))


@compiled()
def _stream(state: S, index: Limbs, ok: Array) -> S:
    return vary_like(state.stream(index).replace(valid=state.valid & ok), index)


def repositions_a_state(jaxpr: Any) -> bool:
    """Whether a traced function calls `stream`, `split` or `advance`."""
    names = {_stream.__name__, _jump.__name__}
    return any(equation.params.get("name") in names for equation in equations(jaxpr))


def check_streams(state: State, name: str, count: int) -> None:
    limit = state.stream_limit()
    if count > limit:
        raise ValueError(
            f"{name} must be at most {limit}, the number of streams that {state.describe()} "
            f"keeps apart, got {count}; use threefry, splitmix, pcg64 or mrg32k3a"
        )


def split(state: S, n: int = 2) -> S:
    """A batch of `n` states for `jax.vmap`; element i is `stream(state, i)`.

    The same state gives the same streams. To split more than once, use `spawn`.

    >>> import jaxsim as js
    >>> left, right = js.split(js.seed(0), 2)
    """
    check_state(state)
    n = checks.integer("n", n, 0, checks.MAX_DRAWS)
    check_streams(state, "n", n)
    return streams(state, limbs.constant(0), n)


def spawn(state: S, n: int = 2) -> tuple[S, S]:
    """The `n` states of `split`, and a parent that lies past them all and can spawn again.

    >>> import jaxsim as js
    >>> state, (left, right) = js.spawn(js.generators.pcg64(0), 2)
    >>> state, others = js.spawn(state, 8)
    """
    states = split(state, n)
    return state.after_streams(operator.index(n)), states


@compiled("count")
def streams(state: S, first: Limbs, count: int) -> S:
    """The batch of `count` streams that starts at index `first`."""
    return streams_at(state, first, jnp.arange(count, dtype=jnp.uint32))


def streams_at(state: S, first: Limbs, offsets: Array) -> S:
    """The batch of the streams that lie these uint32 `offsets` past index `first`."""
    indices = limbs.add(limbs.from_array(offsets), first)
    return jax.vmap(lambda index: _stream(state, index, True))(indices)


def check_capacity(state: State, uniforms: int) -> None:
    """Refuse work that would come round to the same outputs again."""
    wanted = uniforms * state.outputs_per_uniform
    capacity = state.capacity(wanted)
    if capacity < wanted:
        raise ValueError(
            f"this run needs {wanted:,} outputs, but {state.describe()} repeats after "
            f"{capacity:,}; make the run smaller or use a generator with a longer period"
        )
