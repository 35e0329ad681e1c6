"""How soon a generator repeats."""

import math
from typing import NamedTuple

from .._core import checks, cycles
from ..generators._state import State
from ._concrete import check_concrete


class Cycle(NamedTuple):
    """`tail` outputs that never come back, then `period` outputs over and over."""

    tail: int
    period: int


class HullDobell(NamedTuple):
    """`failures` describes each condition that does not hold."""

    satisfied: bool
    failures: tuple[str, ...]


def cycle(state: State) -> Cycle:
    """Exact: by number theory for a congruential generator, by stepping for middle-square."""
    check_concrete(state)
    return Cycle(*state.cycle())


def period(state: State) -> int:
    """The length of the cycle that this state falls into.

    >>> import jaxsim as js
    >>> js.diagnostics.period(js.generators.lcg(1203, 0, 2048, seed=1))
    512
    """
    return cycle(state).period


def hull_dobell(a: int, c: int, m: int) -> HullDobell:
    """The three conditions under which x -> (a x + c) mod m has period m, and only then."""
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
