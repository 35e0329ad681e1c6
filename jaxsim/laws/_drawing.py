"""The one path from a state and checked parameters to draws."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._core.checks import largest_count
from .._core.parameters import Parameters
from .._core.pytree import children, replaced
from .._core.tracing import traced
from .._execution.compiling import compiled, outermost
from ..generators._bits import Bits
from ..generators._state import State

Draws = tuple[State, Array]
WIDER_DTYPE = "use dtype=int64 in x64 mode"


def saturate(values: Array) -> Array:
    """A float past the format's range becomes its largest value."""
    limit = np.finfo(values.dtype).max
    return jnp.clip(values, -limit, limit)


def finish(values: Array, dtype: np.dtype, ok: Any) -> tuple[Array, Array | None]:
    """Draws in `dtype`, marked where not `ok`; for counts, also where they fit."""
    if checks.is_float(dtype):
        return checks.mark(saturate(values), ok), None
    fits = values <= np.array(largest_count(dtype), values.dtype)
    return checks.mark(checks.mark(values.astype(dtype), fits), ok), fits


def check_fit(draws: Array, fits: Array | None, advice: str | None) -> Array:
    if fits is None or advice is None or (not traced(fits) and np.asarray(fits).all()):
        return draws
    message = f"a count passed {largest_count(draws.dtype)}, the most that {draws.dtype} holds here"
    ok = checks.require(fits, f"{message}; {advice}")
    return draws if ok is True else checks.mark(draws, ok)


def _changes(before: State, after: State) -> State | dict[str, Any]:
    """The fields that a draw changed, or the whole state. Each output slows a compiled call."""
    if jax.tree.structure(before) != jax.tree.structure(after):  # type: ignore[operator]
        return after
    old, new, leaves = children(before), children(after), jax.tree.leaves
    return {x: new[x] for x in new if any(map(operator.is_not, leaves(old[x]), leaves(new[x])))}


@functools.lru_cache(maxsize=1024)
def _program(
    from_bits: Callable[..., Array], uniforms: tuple[int, ...], dtype: np.dtype, bounded: bool
) -> Callable[..., Any]:
    @compiled(draws=True)
    def _sample(state: State, values: dict[str, Any], ok: Array | None) -> Any:
        after, bits = state.draw_in_bulk(uniforms)
        moved = _changes(state, after)
        draws = from_bits(bits, dtype, **values)
        ok = after.valid if ok is None else ok & after.valid
        if bounded:
            return moved, checks.mark(draws, ok), None
        return moved, *finish(draws, dtype, ok)

    return _sample


class Drawing(NamedTuple):
    """A call of a sampler that lacks only the state. `ok` is None if all parameters are valid."""

    program: Callable[..., Any]
    values: dict[str, Any]
    ok: Array | None
    overflow_advice: str | None = WIDER_DTYPE

    def __call__(self, state: State) -> Draws:
        moved, draws, fits = self.program(state, self.values, self.ok)
        state = replaced(state, moved) if type(moved) is dict else moved
        return state, check_fit(draws, fits, self.overflow_advice)


class Repeated:
    """A `Drawing` outside jit. From its second call on, its parameters stay on the device."""

    def __init__(self, first: Drawing) -> None:
        self.drawing, self.calls = first, 0

    def __call__(self, state: State) -> Draws:
        self.calls += 1
        if self.calls == 2:
            program, values, ok, advice = self.drawing
            self.drawing = Drawing(outermost(program), jax.device_put(values), ok, advice)
        return self.drawing(state)


def drawing(
    from_bits: Callable[..., Array],
    parameters: Parameters,
    shape: checks.Shape | None,
    dtype: np.dtype,
    bounded: bool,
) -> Drawing:
    """A compiled call of `from_bits(bits, dtype, **parameters)` that marks the invalid draws.

    Each draw gets one uniform, or one for each of its components. If it is `bounded`, it gives
    results in `dtype` that cannot overflow.
    """
    shape = checks.shape(shape, parameters.shape, math.prod(parameters.event))
    values, ok = parameters.aligned(len(shape))
    program = _program(from_bits, shape + parameters.event, dtype, bounded)
    return Drawing(program, values, None if parameters.ok is True else ok)


def positive(bits: Bits, dtype: np.dtype) -> Array:
    """Folded uniforms with 0 moved up by half of the generator's step."""
    folded = bits.folded(dtype)
    return jnp.where(folded == 0, 0.5 / bits.resolution, folded)
