"""How soon a generator repeats."""

import math
from typing import NamedTuple

from .._core import checks, cycles
from ..generators._state import State
from ._concrete import check_concrete


class Cycle(NamedTuple):
    """What `cycle` returns.

    Attributes:
        tail: The number of outputs that never come back.
        period: The number of outputs that then repeat for ever.

    Examples:
        >>> import jaxsim as js
        >>> js.diagnostics.cycle(js.generators.minstd(1)).period
        2147483646
    """

    tail: int
    period: int


class HullDobell(NamedTuple):
    """What `hull_dobell` returns.

    Attributes:
        satisfied: Whether the generator has the full period.
        failures: A description of each condition that does not hold.

    Examples:
        >>> import jaxsim as js
        >>> len(js.diagnostics.hull_dobell(5, 2, 16).failures)
        1
    """

    satisfied: bool
    failures: tuple[str, ...]


def cycle(state: State) -> Cycle:
    """Find the cycle that a generator falls into, and the outputs before it.

    The answer is exact. It comes from number theory for a congruential generator, and from stepping
    for middle-square.

    Args:
        state: One concrete state.

    Returns:
        A `Cycle`.

    Raises:
        TypeError: If `state` is not a concrete state.

    Examples:
        >>> import jaxsim as js
        >>> js.diagnostics.cycle(js.generators.lcg(2, 0, 12, seed=1))
        Cycle(tail=1, period=2)
    """
    check_concrete(state)
    return Cycle(*state.cycle())


def period(state: State) -> int:
    """Find the length of the cycle that a generator falls into.

    Args:
        state: One concrete state.

    Returns:
        The exact period, as a Python integer.

    Raises:
        TypeError: If `state` is not a concrete state.

    Examples:
        >>> import jaxsim as js
        >>> js.diagnostics.period(js.generators.lcg(1203, 0, 2048, seed=1))
        512
    """
    return cycle(state).period


def hull_dobell(a: int, c: int, m: int) -> HullDobell:
    """Check whether a linear congruential generator has the full period.

    By the Hull-Dobell theorem, `(a * x + c) % m` has the period m exactly if three conditions hold.

    Args:
        a: The multiplier, below `m`.
        c: The increment, below `m`.
        m: The modulus, from 2 to `2**64`.

    Returns:
        A `HullDobell`.

    Raises:
        ValueError: If a constant is outside its range.

    Examples:
        >>> import jaxsim as js
        >>> js.diagnostics.hull_dobell(5, 3, 16).satisfied
        True
    """
    m = checks.integer("m", m, 2, 2**64)
    a, c = checks.integer("a", a, 0, m - 1), checks.integer("c", c, 0, m - 1)
    failures = []
    if (common := math.gcd(c, m)) > 1:
        reason = f"share the factor {common}" if c else "c is 0"
        failures.append(f"c and m must be coprime, but {reason}")
    if missing := sorted(prime for prime in cycles.prime_factors(m) if (a - 1) % prime):
        failures.append(f"every prime factor of m must divide a - 1, but {missing[0]} does not")
    if m % 4 == 0 and (a - 1) % 4:
        failures.append("4 divides m, so it must divide a - 1, but does not")
    return HullDobell(not failures, tuple(failures))
