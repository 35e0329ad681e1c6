"""Von Neumann's middle-square method, kept to show how a generator fails."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from .._core import checks, cycles, limbs
from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._core.tracing import traced
from .._execution import control
from ._bits import Bits
from ._modular import Modulus
from ._state import State

# The method has no jump and no theory, so everything is found by stepping, up to this far.
MAX_STEPS = 2**24


def _divide(x: Limbs, divisor: int) -> tuple[Limbs, Array]:
    """The quotient and remainder of two limbs by a divisor below 2**31 (Barrett)."""
    estimate = limbs.multiply(x, limbs.constant(2**64 // divisor), 4)[2:]
    remainder = x[0] - estimate[0] * divisor
    extra = (remainder >= divisor).astype(jnp.uint32)
    return limbs.add(estimate, (extra,)), remainder - extra * divisor


@pytree
class MiddleSquare(State):
    """The kind of `jaxsim.State` that comes from `middle_square`.

    Its fields are internal.

    Examples:
        >>> import jaxsim as js
        >>> isinstance(js.generators.middle_square(2014), js.generators.MiddleSquare)
        True
    """

    x: Limbs
    valid: Array
    digits: int = static()

    def describe(self) -> str:
        return f"middle_square(digits={self.digits})"

    def details(self) -> str:
        return f"x = {limbs.to_int(self.x)}"

    def _step(self, x: Limbs) -> Limbs:
        # Long multiplication in base 10**(digits / 2), keeping the two middle places.
        base = 10 ** (self.digits // 2)
        (top, _), bottom = _divide(x, base)
        carry, _ = _divide(limbs.multiply((bottom,), (bottom,), 2), base)
        carry, low = _divide(limbs.add(limbs.multiply((2 * top,), (bottom,), 2), carry), base)
        _, high = _divide(limbs.add(limbs.multiply((top,), (top,), 2), carry), base)
        return limbs.add(limbs.multiply((high,), limbs.constant(base, 1), 2), (low,))

    def outputs(self, count: int) -> tuple[Self, Limbs]:
        x, outputs = control.scan(lambda x, _: (self._step(x),) * 2, self.x, length=count)
        return self.replace(x=x), outputs[: Modulus(10**self.digits).width]

    def fractions(self, count: int) -> tuple[Self, Bits]:
        state, outputs = self.outputs(count)
        return state, Modulus(10**self.digits).uniforms(outputs)

    def jump(self, count: Limbs, stride: int) -> Self:
        near = limbs.less(count, limbs.constant(MAX_STEPS // stride + 1))
        checks.require(near, "middle_square cannot skip more than 2**24 outputs")

        def step(carry: tuple[Array, Limbs]) -> tuple[Array, Limbs]:
            left, x = carry
            return jnp.maximum(left, 1) - 1, limbs.where(left > 0, self._step(x), x)

        steps = jnp.where(near, count[0] * min(stride, MAX_STEPS), 0)
        _, x = control.while_loop(lambda carry: carry[0] > 0, step, (steps, self.x))
        return self.replace(x=x, valid=self.valid & near)

    def blocks(self, count: int, length: int) -> Self:
        def block(state: Self, _: None) -> tuple[Self, Self]:
            return state.replace(x=control.repeat(length, self._step, state.x)), state

        return control.scan(block, self, length=count)[1]

    def _search(self, limit: int) -> tuple[int, int] | None:
        if traced(self.x):
            raise ValueError(
                f"how soon {self.describe()} repeats depends on its seed, which is traced; "
                "make the state outside jit and close over it"
            )
        base, m = 10 ** (self.digits // 2), 10**self.digits

        def step(x: int) -> int:
            return x * x // base % m

        return cycles.search(step, step(limbs.to_int(self.x)), limit)

    def cycle(self) -> tuple[int, int]:
        found = self._search(MAX_STEPS)
        if found is None:
            raise ValueError(
                f"{self.describe()} does not repeat within 2**24 outputs, as far as it is followed"
            )
        return found

    def capacity(self, wanted: int) -> int:
        # Refusing at once saves a long search for the cycle.
        if wanted > MAX_STEPS and self.digits > 12:
            raise ValueError(
                f"this run needs {wanted:,} outputs, but {self.describe()} is followed for "
                "2**24 only; make the run smaller or use another generator"
            )
        found = self._search(wanted)
        return wanted if found is None else sum(found)

    def shorten(self, count: int) -> int:
        if count <= MAX_STEPS:
            return count
        if self.digits > 12:
            raise ValueError(f"n must be at most 2**24 for {self.describe()}, got {count}")
        tail, cycle = self.cycle()
        return tail + 1 + (count - tail - 1) % cycle


def middle_square(seed: Any, digits: int = 4) -> State:
    """Make a state of the middle-square generator, which is for teaching only.

    Each step takes x to the middle digits of its square, and the uniform is `x / 10**digits`. It
    soon falls into a short cycle, and has no streams.

    Args:
        seed: The first x, below `10**digits`.
        digits: How many digits to keep: an even number up to 18.

    Returns:
        The generator's state.

    Raises:
        ValueError: If `digits` or a concrete seed is outside its range.

    Examples:
        >>> import jaxsim as js
        >>> int(js.raw(js.generators.middle_square(2014))[1])  # 2014**2 is 04056196
        561
    """
    digits = checks.integer("digits", digits, 2, 18)
    if digits % 2:
        raise ValueError(f"digits must be even, got {digits}")
    return MiddleSquare(*checks.wide_integer("seed", seed, 0, 10**digits - 1), digits)
