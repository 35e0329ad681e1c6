"""Two models whose likelihoods are known exactly."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import jaxsim as js

LINEAR = {"decay": 0.8, "noise": 0.7}


def start(state, params):
    return js.normal(state)


def step(state, x, params):
    return js.normal(state, params["decay"] * x)


def score(x, row, params):
    return norm.logpdf(row, x, params["noise"])


def linear_filter(state, particles, data, params=LINEAR, **options):
    return js.particle_filter(
        state, start, step, score, particles, data=data, params=params, **options
    )[1]


def linear_data(rows, seed=0):
    rng, x, found = np.random.default_rng(seed), 0.0, []
    for _ in range(rows):
        x = rng.normal(LINEAR["decay"] * x)
        found.append(rng.normal(x, LINEAR["noise"]))
    return np.array(found)


def kalman(data, times=None, pushes=None, decay=LINEAR["decay"], noise=LINEAR["noise"]):
    """The terms of the log likelihood, the filtered means, and the last variance."""
    times = np.arange(1, len(data) + 1) if times is None else times
    pushes = np.zeros(times[-1]) if pushes is None else pushes
    mean, variance, terms, means = 0.0, 1.0, [], []
    for row, begin, end in zip(data, [0, *times], times, strict=False):
        for push in pushes[begin:end]:
            mean, variance = decay * mean + push, decay**2 * variance + 1
        terms.append(
            0 if np.isnan(row) else stats.norm.logpdf(row, mean, (variance + noise**2) ** 0.5)
        )
        gain = 0 if np.isnan(row) else variance / (variance + noise**2)
        mean, variance = mean + gain * np.nan_to_num(row - mean), (1 - gain) * variance
        means.append(mean)
    return np.array(terms), np.array(means), variance


# A hidden Markov model. No symbol 2 comes from state 0, so some filters lose all their particles.
MOVES = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.3, 0.1, 0.6]])
EMISSIONS = np.array([[0.8, 0.2, 0.0], [0.2, 0.5, 0.3], [0.1, 0.2, 0.7]])
SYMBOLS = np.array([0, 1, 2, 2, 0, 0])


def markov_filter(state, particles, **options):
    return js.particle_filter(
        state,
        lambda state: js.integers(state, 0, 3),
        lambda state, x: js.categorical(state, jnp.asarray(MOVES)[x]),
        lambda x, symbol: jnp.log(jnp.asarray(EMISSIONS)[x, symbol]),
        particles,
        data=SYMBOLS,
        **options,
    )[1]


def forward():
    """The joint chance of all the symbols and each last state."""
    chances = np.full(3, 1 / 3)
    for symbol in SYMBOLS:
        chances = chances @ MOVES * EMISSIONS[:, symbol]
    return chances
