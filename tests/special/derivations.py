"""Where the polynomial tables in the source come from. Tests compare the two."""

import math
from collections import defaultdict
from fractions import Fraction

import mpmath


def rational_fit(points, degree):
    """Numerator and denominator, lowest power first, of least relative error on (x, f(x))."""
    below = [1] * len(points)
    for _ in range(6):  # linear least squares, reweighted by the last denominator
        rows = [
            [x**k / (f * q) for k in range(degree + 1)]
            + [-(x**k) / q for k in range(1, degree + 1)]
            for (x, f), q in zip(points, below, strict=True)
        ]
        matrix, target = mpmath.matrix(rows), mpmath.matrix([1 / mpmath.mpf(q) for q in below])
        solution = list(mpmath.lu_solve(matrix.T * matrix, matrix.T * target))
        numerator, denominator = solution[: degree + 1], [1, *solution[degree + 1 :]]
        below = [sum(c * x**k for k, c in enumerate(denominator)) for x, _ in points]
    return [float(c) for c in numerator], [float(c) for c in denominator]


def _nodes(low, high, count=80):
    angles = [mpmath.pi * (2 * i + 1) / (4 * count) for i in range(count)]
    return [low + (high - low) * mpmath.sin(angle) ** 2 for angle in angles]


def normal_fit(degree, largest):
    """z / y against sqrt(w + 4) - 2, for y = 1 - 2p and w = -log(4p(1 - p)), up to z = largest."""
    with mpmath.workdps(120):
        points = []
        for node in _nodes(0, mpmath.log(1 + largest**2 / mpmath.mpf(16))):
            z = 4 * mpmath.sqrt(mpmath.expm1(node))
            p = mpmath.ncdf(-z)
            points.append((mpmath.sqrt(4 - mpmath.log(4 * p * (1 - p))) - 2, z / (1 - 2 * p)))
        return rational_fit(points, degree)


def mills_fit(degree):
    """The Mills ratio at x, divided by t, against t = 1 / (1 + x)."""
    with mpmath.workdps(120):
        pairs = [(t, 1 / t - 1) for t in _nodes(0, 1)]
        return rational_fit([(t, mpmath.ncdf(-x) / mpmath.npdf(x) / t) for t, x in pairs], degree)


def log_fit(degree):
    """(log(1 + f) - f) / f**2 for 1 + f from sqrt(1/2) to sqrt(2), by Chebyshev interpolation."""
    with mpmath.workdps(60):
        ends = [mpmath.sqrt(0.5) - 1, mpmath.sqrt(2) - 1]
        fit = mpmath.chebyfit(lambda f: (mpmath.log1p(f) - f) / f**2, ends, degree + 1, asc=True)
        return [float(c) for c in fit]


def count_series(order):
    """Cornish-Fisher terms of a binomial with Sheppard's correction, in exact fractions.

    The result maps (power of 1/sigma, power of z, power of d = 1 - 2p) to a coefficient of
    (x - mean - 1/2) / sigma - z.
    """

    def add(*terms):
        total = defaultdict(Fraction)
        for term in terms:
            for key, value in term.items():
                total[key] += value
        return {key: value for key, value in total.items() if value}

    def times(f, g, factor=1):
        total = defaultdict(Fraction)
        for (a, b, c), x in f.items():
            for (i, j, k), y in g.items():
                if a + i <= order:
                    total[a + i, b + j, c + k] += x * y * factor
        return add(total)

    def derive(f):
        """g such that (f phi)' = g phi."""
        slope = {(a, b - 1, c): b * x for (a, b, c), x in f.items() if b}
        return add(slope, times(f, {(0, 1, 0): -1}))

    one = {(0, 0, 0): Fraction(1)}
    # The logarithm of the operator that turns the normal law into ours; slot 1 counts derivatives.
    exponent, cumulant = {}, {(0, 0, 0): Fraction(1), (0, 0, 2): Fraction(-1)}
    relative = one
    for r in range(3, order + 3):
        # kappa_{r} = pq d(kappa_{r-1})/dp, kept divided by the variance.
        whole = times(relative, cumulant)
        relative = {(0, 0, c - 1): -c * x / 2 for (_, _, c), x in whole.items() if c}
        weight = Fraction((-1) ** r, math.factorial(r))
        exponent = add(exponent, times(relative, {(r - 2, r, 0): weight}))
    for r in range(2, order + 1, 2):
        sheppard = Fraction(*map(int, mpmath.bernfrac(r))) / (r * math.factorial(r))
        exponent = add(exponent, {(r, r, 0): -sheppard})
    operator, power = {}, one
    for k in range(1, order + 1):
        power = times(power, exponent, Fraction(1, k))
        operator = add(operator, power)
    hermite = [one]
    for _ in range(3 * order):
        hermite.append(derive(hermite[-1]))
    excess = add(*(times(hermite[b - 1], {(a, 0, c): x}) for (a, b, c), x in operator.items()))

    # Solve F(z + shift) = Phi(z) by Taylor's theorem, one more order on each pass.
    shift = {}
    for _ in range(order):
        residual, slope, power = excess, add(one, derive(excess)), one
        for k in range(1, order + 1):
            power = times(power, shift, Fraction(1, k))
            residual, slope = add(residual, times(power, slope)), derive(slope)
        shift = add(shift, times(residual, one, -1))
    return shift
