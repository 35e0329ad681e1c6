"""An epidemic in three age groups with a seasonal contact rate, swept over school closures."""

import jax.numpy as jnp
import numpy as np
from _common import save, size

import jaxsim as js

PEOPLE, FIRST_CASES = np.array([20_000, 60_000, 20_000]), np.array([20, 60, 20])
CONTACTS = np.array([[9.0, 6.0, 1.0], [2.0, 8.0, 1.0], [1.0, 3.0, 3.0]])  # a day, by age group
DAYS = 120
SEASON = 1 + 0.2 * np.cos(2 * np.pi * np.arange(DAYS) / 365)


def start(state, params):
    return state, {"susceptible": PEOPLE - FIRST_CASES, "infected": FIRST_CASES}


def day(state, x, season, params):
    contacts = jnp.asarray(CONTACTS).at[0, 0].multiply(1 - params["closed"])
    pressure = season * params["risk"] * contacts @ (x["infected"].astype(float) / (1.0 * PEOPLE))
    state, cases = js.binomial(state, x["susceptible"], -jnp.expm1(-pressure))
    state, recoveries = js.binomial(state, x["infected"], params["recovery"])
    infected = x["infected"] + cases - recoveries
    return state, {"susceptible": x["susceptible"] - cases, "infected": infected}


def observe(x, params):
    return {"infected": x["infected"].sum(), "elderly cases": PEOPLE[2] - x["susceptible"][2]}


def without_chance(closed, risk, recovery):
    """The elderly cases if every draw were its mean, which a large epidemic stays close to."""
    susceptible, infected, contacts = PEOPLE - FIRST_CASES, FIRST_CASES, CONTACTS.copy()
    contacts[0, 0] *= 1 - closed
    for season in SEASON:
        cases = susceptible * -np.expm1(-season * risk * contacts @ (infected / PEOPLE))
        susceptible, infected = susceptible - cases, infected * (1 - recovery) + cases
    return PEOPLE[2] - susceptible[2]


params, closures = {"risk": 0.025, "recovery": 0.2}, [0.0, 0.25, 0.5, 1.0]
_, result = js.simulate(
    js.seed(0),
    start,
    day,
    size(5000, 200),
    inputs=SEASON,
    params=params,
    sweep={"closed": closures},
    observe=observe,
    snapshots=range(0, DAYS + 1, 2),
    quantiles=[0.05, 0.95],
)
print(result)
for closed, cases in zip(closures, result.mean["elderly cases"][:, -1], strict=True):
    theory = without_chance(closed, **params)
    print(f"{closed:.0%} of schools closed: elderly cases {cases:.0f}, theory {theory:.0f}")
save(js.plot.trajectories(result), "epidemic")
save(js.plot.sweep(result, estimate="difference"), "epidemic_closures")
