"""A tau-leaping SIR epidemic, run many times by `replicate`."""

import jax.numpy as jnp
import numpy as np
from _common import save, size
from jax import lax
from matplotlib.figure import Figure

import jaxsim as js

PEOPLE, FIRST_CASES = 10_000, 2
CONTACT, RECOVERY = 0.4, 0.2  # per day
DAYS, TAU = 150, size(0.1, 0.25)


def outbreak(state):
    def leap(carry, _):
        state, susceptible, infected = carry
        pressure = CONTACT * infected.astype(float) / PEOPLE
        # Binomial leaps cannot take more people than there are.
        state, cases = js.binomial(state, susceptible, -jnp.expm1(-pressure * TAU))
        state, recoveries = js.binomial(state, infected, -np.expm1(-RECOVERY * TAU))
        return (state, susceptible - cases, infected + cases - recoveries), infected

    start = (state, PEOPLE - FIRST_CASES, FIRST_CASES)
    (_, susceptible, _), infected = lax.scan(leap, start, length=round(DAYS / TAU))
    total = PEOPLE - susceptible
    return {"total": total, "died out": total < 200, "infected": infected}


edges = np.linspace(0, PEOPLE, 101)
bins = {"total": edges, "died out": None, "infected": None}
_, summary = js.replicate(js.seed(0), outbreak, size(20_000, 2000), histogram=bins)
chance, error = summary.mean["died out"], summary.stderr["died out"]
theory = (RECOVERY / CONTACT) ** FIRST_CASES
print(f"dies out {chance:.3f} +- {error:.3f}, branching theory {theory:.3f}")

figure = Figure((9, 3.6), layout="constrained")
curve, sizes = figure.subplots(1, 2)
curve.plot(np.arange(0, DAYS, TAU), summary.mean["infected"])
curve.set(xlabel="day", ylabel="mean number infected")
sizes.stairs(summary.histogram["total"], edges, fill=True)
sizes.set(xlabel="people ever infected", ylabel="outbreaks")
save(figure, "epidemic")
