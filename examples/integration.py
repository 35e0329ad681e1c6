"""Monte Carlo integrals with known values, and how each method's error falls."""

import math

import jax.numpy as jnp
from _common import save, size

import jaxsim as js
from jaxsim.experiments import integrate

BELL = 0.7468241328124271


def bell(x):
    return jnp.exp(-(x[0] ** 2))


state = js.seed(0)
for name, f, upper, exact in [
    ("exp(-x^2) on [0, 1]", bell, 1, BELL),
    ("y^x on the unit square", lambda x: x[1] ** x[0], [1, 1], math.log(2)),
    ("a cube of side 1/2", lambda x: (x < 0.5).all(), [1, 1, 1], 0.125),
]:
    state, result = integrate(state, f, 0, upper, n=size(2 * 10**7, 10**5))
    print(f"{name:23} {result.value:.6f} +- {result.stderr:.6f}, exact {exact:.6f}")

results = []
for method in ("plain", "antithetic", "sobol"):
    for power in range(10, size(21, 16), 5):
        state, result = integrate(state, bell, 0, 1, n=2**power, method=method)
        results.append(result)
save(js.plot.convergence(results, exact=BELL), "convergence")
