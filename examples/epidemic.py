"""A tau-leaping SIR epidemic, run many times by `simulate` until no one is infected."""

import jax.numpy as jnp
import numpy as np
from _common import save, size

import jaxsim as js

PEOPLE, FIRST_CASES = 10_000, 2
CONTACT, RECOVERY = 0.4, 0.2  # per day
DAYS, LEAPS_A_DAY = 150, size(10, 4)


def start(state):
    return state, (PEOPLE - FIRST_CASES, FIRST_CASES)


def leap(state, x):
    susceptible, infected = x
    pressure = CONTACT * infected.astype(float) / PEOPLE
    # Binomial leaps cannot take more people than there are.
    state, cases = js.binomial(state, susceptible, -jnp.expm1(-pressure / LEAPS_A_DAY))
    state, recoveries = js.binomial(state, infected, -np.expm1(-RECOVERY / LEAPS_A_DAY))
    return state, (susceptible - cases, infected + cases - recoveries)


def observe(x):
    total = PEOPLE - x[0]
    return {"infected": x[1], "ever infected": total, "fewer than 200 cases": total < 200}


_, result = js.simulate(
    js.seed(0),
    start,
    leap,
    size(20_000, 2000),
    steps=10**6,
    until=lambda x: x[1] == 0,
    observe=observe,
    snapshots=range(0, DAYS * LEAPS_A_DAY + 1, 2 * LEAPS_A_DAY),
    keep=True,
)
chance, error = (x["fewer than 200 cases"][-1] for x in (result.mean, result.stderr))
theory = (RECOVERY / CONTACT) ** FIRST_CASES
print(f"dies out {chance:.3f} +- {error:.3f}, branching theory {theory:.3f}")
save(js.plot.trajectories(result), "epidemic")
