"""A linear model with Kalman's exact answers. One compiled program serves all its forms.

x moves to `decay * x + drift + z`, and is seen with noise. The weights in the params choose how the
two free parameters, a and b, make up the decay and the drift.
"""

import numpy as np
from jax.scipy.stats import norm
from scipy import optimize

import jaxsim as js

ROWS, NOISE = 16, 1.5
FORMS = {
    "plain": [1, 0, 0, 1, 0],
    "ridge": [0, 0, 1, 0, 0.5],
    "two modes": [0, 1, 0, 1, 0],
}
BOUNDS = {"a": (-5, 5), "b": (-1, 1)}


def params(a=1.0, b=0.5, form="plain"):
    return {"a": a, "b": b, "weights": np.array(FORMS[form], float)}


def drift_and_decay(p):
    a, b, w = p["a"], p["b"], p["weights"]
    return w[0] * a + w[1] * a * a + w[2] * a * b, w[3] * b + w[4]


def start(state, p):
    return js.normal(state)


def step(state, x, p):
    drift, decay = drift_and_decay(p)
    return js.normal(state, decay * x + drift)


def score(x, row, p):
    return norm.logpdf(row, x, NOISE)


def model(data):
    return js.StateSpaceModel(start, step, score, data=data)


def data_of(p, seed=0):
    rng, (drift, decay) = np.random.default_rng(seed), drift_and_decay(p)
    x, found = rng.normal(), []
    for _ in range(ROWS):
        x = rng.normal(decay * x + drift)
        found.append(rng.normal(x, NOISE))
    return np.array(found)


def kalman(data, p):
    """The log likelihood, and the filtered means and variances. a and b may be arrays."""
    (drift, decay), mean, variance, total, filtered = drift_and_decay(p), 0.0, 1.0, 0.0, []
    for row in data:
        mean, variance = decay * mean + drift, decay**2 * variance + 1
        if not np.isnan(row):
            whole = variance + NOISE**2
            total = total - (np.log(2 * np.pi * whole) + (row - mean) ** 2 / whole) / 2
            mean, variance = mean + variance / whole * (row - mean), variance * NOISE**2 / whole
        filtered.append((mean, variance))
    return total, filtered


def smoothed(data, p):
    """The means and the variances given all the data, by Rauch, Tung and Striebel's recursion."""
    (drift, decay), filtered = drift_and_decay(p), kalman(data, p)[1]
    found = [filtered[-1]]
    for mean, variance in filtered[-2::-1]:
        ahead, (later, spread) = decay**2 * variance + 1, found[-1]
        gain = decay * variance / ahead
        found.append(
            (mean + gain * (later - decay * mean - drift), variance + gain**2 * (spread - ahead))
        )
    return np.transpose(found[::-1])


def highest(data, form="plain", bounds=BOUNDS, **held):
    """The greatest log likelihood over the parameters that are not `held`."""
    names = [x for x in bounds if x not in held]

    def loss(values):
        return -kalman(data, params(form=form, **held, **dict(zip(names, values, strict=True))))[0]

    ranges = [bounds[x] for x in names]
    return -optimize.minimize(loss, np.mean(ranges, 1) + 0.1, bounds=ranges).fun


def on_a_grid(data, form="plain", log_prior=lambda p: 0):
    """The exact posterior within `BOUNDS`: the values of a and of b, and their chances."""
    a, b = np.meshgrid(*(np.linspace(*x, 801)[1::2] for x in BOUNDS.values()), indexing="ij")
    logs = kalman(data, params(a, b, form))[0] + log_prior({"a": a, "b": b})
    return a, b, (weights := np.exp(logs - logs.max())) / weights.sum()
