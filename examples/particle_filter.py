"""A bootstrap particle filter that starts from a JAX key, checked against the Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
from _common import size
from jax import lax

import jaxsim as js

PARTICLES, DECAY, NOISE = size(100_000, 5000), 0.9, 0.5


def simulate(state, length):
    def step(carry, _):
        state, x = js.normal(carry[0], DECAY * carry[1])
        state, y = js.normal(state, x, NOISE)
        return (state, x), y

    return lax.scan(step, (state, 0.0), length=length)[1]


@jax.jit
def filtered_means(key, observations):
    def step(carry, y):
        state, particles = js.normal(carry[0], DECAY * carry[1])
        log_weights = -(((y - particles) / NOISE) ** 2) / 2
        state, survivors = js.resample(state, logits=log_weights)
        particles = particles[survivors]
        return (state, particles), particles.mean()

    return lax.scan(step, (js.from_key(key), jnp.zeros(PARTICLES)), observations)[1]


def kalman_means(observations):
    mean = variance = 0.0
    for y in observations:
        mean, variance = DECAY * mean, DECAY**2 * variance + 1
        gain = variance / (variance + NOISE**2)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        yield mean


observations = simulate(js.seed(1), 50)
gaps = np.subtract(
    filtered_means(jax.random.key(0), observations), [*kalman_means(observations.tolist())]
)
print(f"mean gap to the Kalman filter {abs(gaps).mean():.4f}")
