"""Exact tails and cycle lengths of generators, in Python integers."""

import functools
import itertools
import math
from collections.abc import Callable

# Miller-Rabin on these bases has no false positive below 2**64.
_SMALL_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)


def _is_prime(n: int) -> bool:
    """Whether n is prime, for n above 1 with no factor among the small primes."""
    twos = ((n - 1) & (1 - n)).bit_length() - 1
    odd = (n - 1) >> twos
    return all(
        pow(base, odd, n) == 1 or any(pow(base, odd << i, n) == n - 1 for i in range(twos))
        for base in _SMALL_PRIMES
    )


def _divisor(n: int) -> int:
    """A proper divisor of a composite, by Pollard's rho."""
    for shift in itertools.count(1):
        slow, fast, divisor = 2, 2, 1
        while divisor == 1:
            slow = (slow * slow + shift) % n
            fast = ((fast * fast + shift) ** 2 + shift) % n
            divisor = math.gcd(slow - fast, n)
        if divisor != n:
            break
    return divisor


@functools.lru_cache(maxsize=256)
def prime_factors(n: int) -> frozenset[int]:
    """The distinct primes that divide n, for 1 <= n <= 2**64."""
    if n == 1:
        return frozenset()
    for prime in _SMALL_PRIMES:
        if n % prime == 0:
            return prime_factors(n // prime) | {prime}
    if _is_prime(n):
        return frozenset({n})
    divisor = _divisor(n)
    return prime_factors(divisor) | prime_factors(n // divisor)


def congruential(a: int, c: int, m: int, seed: int) -> tuple[int, int]:
    """The tail and cycle length of x -> (a x + c) mod m from `seed`."""

    def after(x: int, steps: int) -> int:
        if a <= 1:
            return (x + steps * c) % m if a else c
        power = pow(a, steps, m * (a - 1))
        return (power * x + c * ((power - 1) // (a - 1))) % m

    # Modulo p**e the cycle divides p**e (p - 1) and the tail is at most e <= 64.
    start = after(seed, 64)
    primes = prime_factors(m)
    cycle = m * math.prod(p - 1 for p in primes)
    for prime in primes.union(*(prime_factors(p - 1) for p in primes)):
        while cycle % prime == 0 and after(start, cycle // prime) == start:
            cycle //= prime
    tail = 0
    while after(seed, cycle) != seed:
        seed, tail = (a * seed + c) % m, tail + 1
    return tail, cycle


def search(step: Callable[[int], int], seed: int, limit: int) -> tuple[int, int] | None:
    """The tail and cycle length of `step` by Brent's method.

    None means that the first `limit` states are all different.
    """
    anchor, x, cycle, window = seed, step(seed), 1, 1
    while x != anchor:
        if cycle == window:
            if window >= limit:
                return None
            anchor, cycle, window = x, 0, 2 * window
        x, cycle = step(x), cycle + 1
    ahead, tail = seed, 0
    for _ in range(cycle):
        ahead = step(ahead)
    while seed != ahead:
        seed, ahead, tail = step(seed), step(ahead), tail + 1
    return tail, cycle
