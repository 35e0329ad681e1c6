"""Stepped models, and the plain loop that says what `simulate` must give."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxsim as js


def founders(state):
    """Some populations are extinct from the start."""
    state, size = js.integers(state, 0, 4)
    return state, {"size": size, "time": 0, "events": jnp.zeros(2, int)}


def birth_or_death(state, x, chance=0.45):
    state, wait = js.exponential(state, rate=jnp.maximum(x["size"], 1).astype(float))
    state, birth = js.bernoulli(state, chance)
    events = x["events"] + jnp.stack([birth, ~birth]).astype(int)
    return state, {
        "size": x["size"] + jnp.where(birth, 1, -1),
        "time": x["time"] + wait,
        "events": events,
    }


def extinct(x):
    return x["size"] == 0


def every_step(start, step, steps, until=None):
    """A function for `replicate`: x before each step and after the last, on a first axis."""

    def run(state):
        def one(at, _):
            over = False if until is None else until(at[1])
            at = lax.cond(over, lambda: at, lambda: step(*at))
            return at, at[1]

        state, x = start(state)
        like = jax.eval_shape(step, state, x)[1]
        x = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), x, like)
        later = lax.scan(one, (state, x), length=steps)[1]
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), x, later)

    return run


def at_times(paths, times):
    return jax.tree.map(lambda x: np.asarray(x)[:, times], paths)


def origin(state):
    return state, (0, 0)


def wander(state, x):
    state, move = js.rademacher(state)
    return state, (x[0] + move, jnp.maximum(x[1], x[0] + move))
