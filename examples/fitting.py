"""Fitting an epidemic's two rates to weekly counts by gradient, through its binomial draws."""

import jax
import jax.numpy as jnp
import numpy as np
from _common import save, size
from matplotlib.figure import Figure
from scipy.optimize import minimize

import jaxsim as js

PEOPLE, FIRST_CASES, WEEKS = 100_000, 1000, 12
TRUTH = {"infection": 0.3, "recovery": 0.15}


def start(state, params):
    return state, (PEOPLE - FIRST_CASES, FIRST_CASES)


def day(state, x, params):
    susceptible, infected = x
    pressure = params["infection"] * infected.astype(float) / PEOPLE
    state, cases = js.binomial(state, susceptible, -jnp.expm1(-pressure))
    state, recoveries = js.binomial(state, infected, -jnp.expm1(-params["recovery"]))
    return state, (susceptible - cases, infected + cases - recoveries)


def weekly(seed, params, replicas, **options):
    options |= {"steps": 7 * WEEKS, "snapshots": WEEKS, "observe": lambda x, params: x[1]}
    return js.simulate(js.seed(seed), start, day, replicas, params=params, **options)[1].mean


data = weekly(1, TRUTH, 1)


@jax.jit
@jax.value_and_grad
def loss(log_rates):
    # With `derivatives`, jax.grad uses differences on common random numbers for these names.
    params = dict(zip(TRUTH, jnp.exp(log_rates), strict=True))
    mean = weekly(0, params, size(2000, 100), derivatives=list(TRUTH))
    return jnp.mean((jnp.log1p(mean) - np.log1p(data)) ** 2)


guess = np.log([0.4, 0.1])
found = np.exp(minimize(lambda x: jax.device_get(loss(x)), guess, jac=True, method="BFGS").x)
for (name, truth), rate in zip(TRUTH.items(), found, strict=True):
    print(f"{name}: fitted {rate:.4f}, true {truth}")

figure = Figure(layout="constrained")
panel, weeks = figure.add_subplot(xlabel="week", ylabel="infected"), np.arange(1, WEEKS + 1)
panel.plot(weeks, data, "ko", label="data")
for label, rates in {"first guess": np.exp(guess), "fit": found}.items():
    panel.plot(weeks, weekly(0, dict(zip(TRUTH, rates, strict=True)), 100), label=label)
panel.legend(frameon=False)
save(figure, "fitting")
