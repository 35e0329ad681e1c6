"""Draws inside a replica, beside the same work done in bulk: all the draws, and then their use."""

import jax
import jax.numpy as jnp
import numpy as np
from timing import OURS, Row, jitted

import jaxsim as js

DATA = np.linspace(0, 1, 1000)


def neighbours(u):
    return sum(jnp.roll(u, shift, axis) for axis in (0, 1) for shift in (1, -1)).max()


# The sampler, the shape of one replica's draws, and what is done with them.
USES = {
    "20 exponentials, summed": (js.exponential, (20,), jnp.sum),
    "uniforms read by a stencil": (js.uniform, (32, 32), neighbours),
    "integers used as indices": (
        lambda state, shape: js.integers(state, 0, len(DATA), shape=shape),
        (1000,),
        lambda index: jnp.asarray(DATA)[index].sum(),
    ),
}


def rows(n):
    def row(name, sampler, shape, use):
        replicas = max(4 * n // int(np.prod(shape)), 2)

        def inside(state):
            return js.replicate(state, lambda s: use(sampler(s, shape=shape)[1]), replicas)[1].mean

        def contenders():
            draw = jitted(lambda s: sampler(s, shape=(replicas, *shape))[1], js.seed(0))
            read = jax.jit(lambda draws: jax.vmap(use)(draws).mean())
            return {OURS: jitted(inside, js.seed(0)), "in bulk": lambda: read(draw())}

        return Row(f"in a replica: {name}", replicas * int(np.prod(shape)), contenders)

    return [row(name, *use) for name, use in USES.items()]
