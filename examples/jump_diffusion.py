"""Price a call under Merton's jump diffusion by `simulate`, with sensitivities by `jax.grad`."""

import jax
import jax.numpy as jnp
import numpy as np
from _common import size
from scipy import stats

import jaxsim as js

PATHS, STEPS = size(400_000, 40_000), size(50, 5)
STRIKE, INTEREST = 100.0, 0.05
INTENSITY, JUMP_MEAN, JUMP_DEVIATION = 1.0, -0.1, 0.15
GROWTH = np.exp(JUMP_MEAN + JUMP_DEVIATION**2 / 2).item()  # the mean factor of one jump


def price(spot, volatility, state):
    dt = 1 / STEPS
    drift = (INTEREST - INTENSITY * (GROWTH - 1) - volatility**2 / 2) * dt

    def step(state, log_price):
        state, jumps = js.poisson(state, INTENSITY * dt)
        jumps = jumps.astype(float)
        deviation = jnp.sqrt(volatility**2 * dt + jumps * JUMP_DEVIATION**2)
        return js.normal(state, log_price + drift + jumps * JUMP_MEAN, deviation)

    def payoff(log_price):
        return jnp.exp(-INTEREST) * jnp.maximum(jnp.exp(log_price) - STRIKE, 0)

    def start(state):
        return state, jnp.log(spot)

    return js.simulate(state, start, step, PATHS, steps=STEPS, observe=payoff)[1].mean


def exact(spot, volatility):
    """Given the number of jumps the price is lognormal, as in Black and Scholes."""
    jumps = np.arange(30)
    forward = spot * np.exp(INTEREST - INTENSITY * (GROWTH - 1)) * GROWTH**jumps
    deviation = np.sqrt(volatility**2 + jumps * JUMP_DEVIATION**2)
    d = np.log(forward / STRIKE) / deviation + deviation / 2
    calls = forward * stats.norm.cdf(d) - STRIKE * stats.norm.cdf(d - deviation)
    return np.exp(-INTEREST) * stats.poisson(INTENSITY).pmf(jumps) @ calls


value, (delta, vega) = jax.jit(jax.value_and_grad(price, (0, 1)))(100.0, 0.2, js.seed(0))
known = exact(100, 0.2)
print(f"price {value:.3f}, exact {known:.3f}")
print(f"delta {delta:.3f}, exact {(exact(100 + 1e-6, 0.2) - known) / 1e-6:.3f}")
print(f"vega {vega:.3f}, exact {(exact(100, 0.2 + 1e-6) - known) / 1e-6:.3f}")
