"""A particle filter on a linear model, checked against the Kalman filter."""

import numpy as np
from _common import save, size
from jax.scipy.stats import norm

import jaxsim as js

DECAY, NOISE, ROWS = 0.9, 0.5, 50


def start(state):
    return state, 0.0


def step(state, x):
    return js.normal(state, DECAY * x)


def kalman(observations):
    """The filtered means and the log likelihood."""
    mean, variance, means, total = 0.0, 0.0, [], 0.0
    for y in observations:
        mean, variance = DECAY * mean, DECAY**2 * variance + 1
        total += norm.logpdf(y, mean, np.sqrt(variance + NOISE**2))
        gain = variance / (variance + NOISE**2)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        means.append(mean)
    return means, total


state, path = js.simulate(js.seed(1), start, step, 1, steps=ROWS, snapshots=ROWS)
state, observations = js.normal(state, path.mean, NOISE)
state, fit = js.particle_filter(
    state,
    start,
    step,
    lambda x, y: norm.logpdf(y, x, NOISE),
    size(100_000, 5000),
    data=observations,
)
means, exact = kalman(observations.tolist())
print(fit)
print(f"mean gap to the Kalman filter {abs(fit.mean - means).mean():.4f}")
print(f"log likelihood {fit.log_likelihood:.2f}, exact {exact:.2f}")
save(js.plot.filtered(fit, observations), "particle_filter")
