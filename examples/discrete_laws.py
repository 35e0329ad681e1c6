"""Discrete laws from uniforms, by the constructions of a first course."""

import jax.numpy as jnp
import numpy as np
from _common import save, size
from jax.scipy.stats import poisson
from matplotlib.figure import Figure
from scipy import stats

import jaxsim as js
from jaxsim import transforms

n = size(100_000, 5_000)
state, u = js.uniform(js.seed(0), shape=n)
state, rows = js.uniform(state, shape=(n, 128))  # for draws that take several uniforms
values, weights, p = [1, 2, 3, 4], [0.35, 0.15, 0.4, 0.1], 0.16
finite, waits = transforms.discrete(u, weights, values), transforms.geometric(u, p)

for name, draws, law in [
    ("1 to 10", transforms.integers(u, 1, 11), stats.randint(1, 11)),
    ("a die", transforms.integers(u, 1, 7), stats.randint(1, 7)),
    ("a coin", transforms.bernoulli(u), stats.bernoulli(0.5)),
    ("finite inversion", finite, stats.rv_discrete(values=(values, weights))),
    (
        "Poisson from its pmf",
        transforms.discrete_from_pmf(u, lambda k: poisson.pmf(k, 5.0)),
        stats.poisson(5),
    ),
    (
        "Poisson from a ratio",
        transforms.discrete_from_ratio(u, -5.0, lambda k: 5 / (k + 1)),
        stats.poisson(5),
    ),
    ("binomial by trials", transforms.binomial_by_trials(rows[:, :5], 0.25), stats.binom(5, 0.25)),
    ("binomial by recursion", transforms.binomial_by_recursion(u, 5, 0.25), stats.binom(5, 0.25)),
    ("geometric by trials", transforms.geometric_by_trials(rows, p), stats.geom(p)),
    ("geometric in closed form", waits, stats.geom(p)),
    (
        "ceiling of an exponential",
        jnp.ceil(transforms.exponential(u, rate=-np.log1p(-p))),
        stats.geom(p),
    ),
    ("a wait past 3, less 3", waits[waits > 3] - 3, stats.geom(p)),
    (
        "sum of 4 geometrics",
        transforms.negative_binomial_by_sum(rows[:, :4], p),
        stats.nbinom(4, p, loc=4),
    ),
]:
    fit = js.diagnostics.goodness_of_fit(draws, pmf=law.pmf)
    print(f"{name:26} mean {np.mean(draws):6.3f}, theory {law.mean():6.3f}, p = {fit.p_value:.3g}")

print("counts by inversion: ", np.bincount(finite)[1:])
print("one multinomial draw:", js.multinomial(state, n, weights)[1])
print("positive among 100 signs:", (transforms.rademacher(u[:100]) > 0).sum())

figure, tosses = Figure(layout="constrained"), np.arange(1, n + 1)
panel = figure.add_subplot(
    title="The law of large numbers", xlabel="tosses", ylabel="share of heads"
)
panel.semilogx(tosses, np.cumsum(transforms.bernoulli(u)) / tosses)
panel.axhline(0.5, color="grey", linestyle="--")
save(figure, "coin")
