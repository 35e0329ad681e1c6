"""The spectral test, in exact arithmetic."""

import math
from fractions import Fraction
from typing import NamedTuple

from .._core import checks

# Hermite's constant to the power of the dimension: the densest lattices there are.
_HERMITE = {2: 4 / 3, 3: 2, 4: 4, 5: 8, 6: 64 / 3, 7: 64, 8: 256}

Basis = list[list[int]]


class Spectral(NamedTuple):
    """What `spectral` returns. Successive outputs lie on parallel planes, `1 / nu` apart.

    Attributes:
        nu_squared: The squared length of `vector`.
        merit: nu over the most that any lattice of the same density reaches, so at most 1.
        vector: The integer vector that is normal to the planes.

    Examples:
        >>> import jaxsim as js
        >>> js.diagnostics.spectral(65539, 2**31, 3).nu_squared
        118
    """

    nu_squared: int
    merit: float
    vector: tuple[int, ...]


def _dot(x: list[int], y: list[int]) -> int:
    return sum(a * b for a, b in zip(x, y, strict=True))


def _orthogonalise(basis: Basis) -> tuple[list[list[Fraction]], list[Fraction]]:
    """The Gram-Schmidt coefficients and squared lengths."""
    mu: list[list[Fraction]] = []
    lengths: list[Fraction] = []
    for i, row in enumerate(basis):
        mu.append([])
        for j in range(i + 1):
            rest = Fraction(_dot(row, basis[j]))
            rest -= sum(mu[i][k] * mu[j][k] * lengths[k] for k in range(j))
            if j < i:
                mu[i].append(rest / lengths[j])
        lengths.append(rest)
    return mu, lengths


def _reduce(basis: Basis) -> None:
    """Make the basis nearly orthogonal (Lenstra, Lenstra and Lovasz), so the search is short."""
    k = 1
    while k < len(basis):
        mu, lengths = _orthogonalise(basis[: k + 1])
        for j in reversed(range(k)):
            times = round(mu[k][j])
            basis[k] = [a - times * b for a, b in zip(basis[k], basis[j], strict=True)]
            for i, coefficient in enumerate([*mu[j], Fraction(1)]):
                mu[k][i] -= times * coefficient
        if lengths[k] >= (Fraction(3, 4) - mu[k][k - 1] ** 2) * lengths[k - 1]:
            k += 1
        else:
            basis[k - 1], basis[k], k = basis[k], basis[k - 1], max(k - 1, 1)


def _shortest(basis: Basis) -> list[int]:
    """Try every combination that could beat the best so far, last coefficient first."""
    mu, lengths = _orthogonalise(basis)
    best = min(basis, key=lambda row: _dot(row, row))

    def search(chosen: dict[int, int], used: Fraction) -> None:
        nonlocal best
        level = len(basis) - len(chosen) - 1
        if level < 0:
            if used:
                best = [sum(x * basis[i][j] for i, x in chosen.items()) for j in range(len(basis))]
            return
        centre = -sum(x * mu[i][level] for i, x in chosen.items())
        for x, step in ((math.floor(centre), -1), (math.floor(centre) + 1, 1)):
            while (length := used + (x - centre) ** 2 * lengths[level]) < _dot(best, best):
                search({**chosen, level: x}, length)
                x += step

    search({}, Fraction(0))
    return best


def spectral(a: int, m: int, dim: int) -> Spectral:
    """Run the spectral test on a linear congruential generator.

    It finds the shortest integer vector h, other than 0, for which `h[0] + h[1] * a + h[2] * a**2 +
    ...` is a multiple of m.

    Args:
        a: The multiplier, below `m`.
        m: The modulus, from 2 to `2**64`.
        dim: How many successive outputs make a point, from 2 to 8.

    Returns:
        A `Spectral`.

    Raises:
        ValueError: If an argument is outside its range.

    Examples:
        >>> import jaxsim as js
        >>> js.diagnostics.spectral(65539, 2**31, 3).vector
        (9, -6, 1)
    """
    m = checks.integer("m", m, 2, 2**64)
    a, dim = checks.integer("a", a, 0, m - 1), checks.integer("dim", dim, 2, 8)
    basis = [[m]]
    for power in range(1, dim):
        basis = [[*row, 0] for row in basis] + [[-pow(a, power, m), *[0] * (power - 1), 1]]
        _reduce(basis)
    vector = _shortest(basis)
    sign = 1 if next(x for x in vector if x) > 0 else -1
    nu_squared = _dot(vector, vector)
    merit = math.sqrt(nu_squared / (_HERMITE[dim] * m * m) ** (1 / dim))
    return Spectral(nu_squared, merit, tuple(sign * x for x in vector))
