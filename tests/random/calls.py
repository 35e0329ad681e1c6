"""Arguments for each function that `jaxsim.random` replaces, for n draws."""

import numpy as np
from scipy import stats

P = np.float32([0.2, 0, 0.3, 0.5])


def shaped(**arguments):
    return lambda n: {**arguments, "shape": (n,)}


SAME_BITS = {
    "split": lambda n: {"num": (n, 2)},
    "fold_in": lambda n: {"data": 2**31 - 1},
    "bits": shaped(),
}
TO_ROUNDING = {
    **dict.fromkeys(["normal", "exponential", "gumbel", "laplace", "logistic", "cauchy"], shaped()),
    "uniform": shaped(minval=-1.0, maxval=3),
    "lognormal": shaped(sigma=0.5),
    "pareto": shaped(b=3.0),
    "rayleigh": shaped(scale=2.0),
    "weibull_min": shaped(scale=2.0, concentration=1.5),
    "triangular": shaped(left=0.0, mode=1.0, right=4.0),
    "truncated_normal": shaped(lower=-0.5, upper=2.0),
    "multivariate_normal": shaped(mean=np.float32([1, 2]), cov=np.float32([[2, 1], [1, 3]])),
    "orthogonal": shaped(n=2, m=3),
    "bernoulli": shaped(p=0.3),
    "rademacher": shaped(),
    "geometric": shaped(p=0.2),
}
# The arguments, a number made from each draw, and its law.
SAME_LAW = {
    "gamma": (shaped(a=0.7), None, stats.gamma(0.7)),
    "loggamma": (shaped(a=0.01), None, stats.loggamma(0.01)),
    "chisquare": (shaped(df=3.0), None, stats.chi2(3)),
    "beta": (shaped(a=0.5, b=2.0), None, stats.beta(0.5, 2)),
    "dirichlet": (shaped(alpha=10 * P), lambda x: x[:, 0], stats.beta(2, 8)),
    "t": (shaped(df=3.0), None, stats.t(3)),
    "f": (shaped(dfnum=3.0, dfden=5.0), None, stats.f(3, 5)),
    "wald": (shaped(mean=2.0), None, stats.invgauss(2)),
    "generalized_normal": (shaped(p=3.0), None, stats.gennorm(3)),
    "ball": (shaped(d=2), lambda x: (x * x).sum(1), stats.uniform()),
    "maxwell": (shaped(), None, stats.maxwell()),
    "double_sided_maxwell": (
        shaped(loc=1.0, scale=2.0),
        lambda x: (x - 1) * abs(x - 1),
        stats.dgamma(1.5, 0, 8),
    ),
    "randint": (shaped(minval=-3, maxval=9), None, stats.randint(-3, 9)),
    "poisson": (shaped(lam=5.0), None, stats.poisson(5)),
    "binomial": (shaped(n=100, p=0.8), None, stats.binom(100, 0.8)),
    "multinomial": (
        lambda n: {"n": 50, "p": np.tile(P, (n, 1))},  # `shape` differs between versions of JAX
        lambda x: x[:, 1:3].sum(1),
        stats.binom(50, 0.3),
    ),
    "categorical": (shaped(logits=np.log(np.float32([1, 3, 3, 1]))), None, stats.binom(3, 0.5)),
    "choice": (shaped(a=np.arange(4), p=np.float32([1, 3, 3, 1])), None, stats.binom(3, 0.5)),
    "permutation": (
        lambda n: {"x": np.tile(np.arange(5), (n, 1)), "axis": 1, "independent": True},
        lambda x: x[:, 2],
        stats.randint(0, 5),
    ),
}
CALLS = SAME_BITS | TO_ROUNDING | {name: row[0] for name, row in SAME_LAW.items()}
